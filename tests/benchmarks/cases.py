"""The equations of the benchmark, each written once for any array library."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import stratoman as sm

H, B = np.array([0.0, 0, 1]), np.array([0.0, 1, 1])
Z0, AXES = np.array([0, 1, 1]) / np.sqrt(2), np.array([1.0, 1.5, 2])
ROTATIONS = np.cross(np.eye(3)[:, None], np.eye(3))
LARGE = np.random.default_rng(0).normal(size=(3, 10, 10)) / 10
LARGE = LARGE - LARGE.swapaxes(1, 2)


class Case(NamedTuple):
    """`drift(xp, x)` and `noises(xp, x)`, a list, take the module to compute with."""

    manifold: sm.Manifold
    x0: Any
    drift: Callable
    noises: Callable
    dt: float = 0.01
    n_paths: int = 20_000
    model: Any = None

    @property
    def n_noises(self):
        return len(self.noises(np, self.x0))

    def as_lambdas(self):
        noises = [lambda x, k=k: self.noises(np, x)[k] for k in range(self.n_noises)]
        return sm.SDE(self.manifold, lambda x: self.drift(np, x), noises)


def _gilbert(xp, m, field):
    precession = xp.cross(field, m) / (1 + 0.1**2)
    return precession + 0.1 * xp.cross(m, precession)


def _along_ellipsoid(xp, x, vector):
    normal = x / AXES**2
    return vector - normal * (normal @ vector) / (normal @ normal)


def cases():
    sphere = sm.manifold("sphere")
    return {
        "llg": Case(
            sphere,
            Z0,
            lambda xp, z: xp.cross(H, z),
            lambda xp, z: [xp.cross(B, z)],
            model=sm.model("llg"),
        ),
        "geodesic": Case(
            sm.manifold("tangent_sphere"),
            np.array([[0.0, 1, 0], [1, 0, 0]]),
            lambda xp, z: xp.stack([z[1], -(z[1] @ z[1]) * z[0]]),
            lambda xp, z: [xp.stack([0 * z[0], xp.cross(z[0], z[1])])],
            dt=0.001,
            model=sm.model("geodesic"),
        ),
        "so3": Case(
            sm.manifold("special_orthogonal", n=3),
            np.eye(3),
            lambda xp, R: R @ ROTATIONS[2],
            lambda xp, R: [R @ E for E in ROTATIONS],
        ),
        "so10": Case(
            sm.manifold("special_orthogonal", n=10),
            np.eye(10),
            lambda xp, R: LARGE[0] @ R,
            lambda xp, R: [M @ R for M in LARGE[1:]],
            n_paths=2000,
        ),
        "thermal_llg": Case(
            sphere,
            Z0,
            lambda xp, m: _gilbert(xp, m, (0.5 + 2 * m[2]) * H),
            lambda xp, m: [_gilbert(xp, m, np.sqrt(2 * 0.1 * 0.5) * e) for e in np.eye(3)],
            model=sm.model(
                "thermal_llg", field=0.5 * H, anisotropy=1, damping=0.1, temperature=0.5
            ),
        ),
        "level_set": Case(
            sm.LevelSet(lambda x: np.sum((x / AXES) ** 2) - 1, shape=(3,)),
            Z0 * AXES,
            lambda xp, x: _along_ellipsoid(xp, x, H),
            lambda xp, x: [_along_ellipsoid(xp, x, e) for e in np.eye(3)],
        ),
        "sin_exp": Case(
            sphere,
            Z0,
            lambda xp, z: xp.sin(3 * z[0]) * xp.cross(H, z),
            lambda xp, z: [xp.exp(-z[2] / 2) * xp.cross(B, z)],
        ),
    }
