"""One macrospin problem in SI units, solved by stratoman and by cmtj."""

import multiprocessing
import time

import cmtj
import numpy as np
from scipy.constants import mu_0
from timing import table

import stratoman as sm

SATURATION, THICKNESS, AREA, ANISOTROPY = 8e5, 2e-9, 1e-16, 4e4
FIELD, DAMPING, TEMPERATURE, T_END, DT = 0.05, 0.1, 300, 5e-10, 1e-13


def one_path(seed):
    """cmtj takes μ₀M_s in tesla and H in A/m."""
    zero = cmtj.CVector(0, 0, 0)
    layer = cmtj.Layer(
        "m",
        cmtj.CVector(1, 0, 0),
        cmtj.CVector(0, 0, 1),
        mu_0 * SATURATION,
        THICKNESS,
        AREA,
        [zero] * 3,
        DAMPING,
    )
    layer.setAnisotropyDriver(cmtj.constantDriver(ANISOTROPY))
    layer.setExternalFieldDriver(cmtj.AxialDriver(0, 0, FIELD / mu_0))
    layer.setTemperatureDriver(cmtj.constantDriver(TEMPERATURE))
    junction = cmtj.Junction([layer])
    junction.setLayerSeed("m", seed)
    junction.runSimulation(T_END, DT, T_END, solverMode=cmtj.SolverMode.Heun)
    m = junction.getLayerMagnetisation("m")
    return m.x, m.y, m.z


def compare():
    gamma = cmtj.constants.PhysicalConstants.gyromagnetic_ratio() / mu_0
    sde = sm.model(
        "thermal_llg_si",
        saturation=SATURATION,
        volume=THICKNESS * AREA,
        anisotropy=ANISOTROPY,
        field=(0, 0, FIELD),
        damping=DAMPING,
        temperature=TEMPERATURE,
        gyromagnetic_ratio=gamma,
    )

    def row(name, simulate):
        start = time.perf_counter()
        m = np.array(simulate())
        ns = (time.perf_counter() - start) / len(m) / round(T_END / DT) * 1e9
        means = (
            f"{v.mean():.4f} ± {v.std() / np.sqrt(len(v)):.4f}"
            for v in (m[:, 0], m[:, 2], m[:, 2] ** 2)
        )
        return [name, *means, f"{ns:.1f}"]

    ours = lambda n: (
        sm.simulate(sde, [1, 0, 0], t_end=T_END, dt=DT, n_paths=n, seed=1, threads=2).final
    )
    ours(100)
    exact = sm.expectation(sde, lambda m: [m[0], m[2], m[2] ** 2], [1, 0, 0], T_END)
    rows = [
        ["sm.expectation", *(f"{v:.4f}" for v in exact), ""],
        row("sm.simulate", lambda: ours(20_000)),
    ]
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        pool.map(one_path, range(64))
        rows.append(row("cmtj, Heun, two processes", lambda: pool.map(one_path, range(20_000))))
    table(
        "A macrospin at 300 K, after 0.5 ns",
        ["method", "E m_x", "E m_z", "E m_z²", "ns per path and step"],
        rows,
    )
