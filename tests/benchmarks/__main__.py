"""Print the tables of docs/performance.md: `python tests/benchmarks [SECTION ...]`."""

import sys
import tempfile

import numpy as np
from cases import Z0, cases
from timing import in_new_process, medians, reporting_steal, table

import stratoman as sm


def ours(case, n_steps, sde=None, **options):
    sde = sde or case.model or case.as_lambdas()
    options = {"n_paths": case.n_paths, "seed": 1, "progress": False} | options
    return lambda: sm.simulate(sde, case.x0, t_end=n_steps * case.dt, dt=case.dt, **options)


def throughput(names=None):
    """Whole calls of `simulate`, tracing and checks included, against peers that are compiled."""
    import peers

    rows = []
    for name, case in cases().items():
        if names and name not in names:
            continue
        # On the paper's two equations diffrax takes as many steps. Elsewhere it gets fewer.
        n_steps, fewer = 6000, 200
        steps = {
            "stratoman": n_steps,
            "noise": n_steps,
            "diffrax": n_steps if name in ("llg", "geodesic") else fewer,
            "jax": fewer,
            "sdeint": 1000,
        }
        makers = {
            "stratoman": ours,
            "noise": peers.noise_alone,
            "diffrax": peers.with_diffrax,
            "jax": peers.with_jax,
            "sdeint": peers.with_sdeint,
        }
        if case.model is not None:
            steps["lambdas"], makers["lambdas"] = n_steps, lambda c, n: ours(c, n, c.as_lambdas())
        if name == "llg":
            steps["numpy"], makers["numpy"] = n_steps, peers.with_numpy
        seconds = medians({who: make(case, steps[who]) for who, make in makers.items()})
        ns = {
            who: s / steps[who] / (1 if who == "sdeint" else case.n_paths) * 1e9
            for who, s in seconds.items()
        }
        cells = [f"{ns[who]:.2f}" if who in ns else "" for who in ("stratoman", "lambdas", "noise")]
        cells += [
            f"{ns[who] / ns['stratoman']:,.0f}×" if who in ns else ""
            for who in ("diffrax", "jax", "numpy", "sdeint")
        ]
        rows.append([name, *cells])
    header = [
        "case",
        "ns",
        "ns, as lambdas",
        "ns, noise alone",
        "diffrax",
        "JAX",
        "NumPy",
        "sdeint",
    ]
    table("Wall time per path and step, and how many times longer the peers take", header, rows)


def scaling():
    import peers

    llg, rows = cases()["llg"], []
    observed = {"observe": {"z": lambda z: z}, "observe_at": np.linspace(0, 60, 200)}
    s = medians(
        {
            "base": ours(llg, 6000),
            "one thread": ours(llg, 6000, threads=1),
            "observed": ours(llg, 6000, **observed),
            "noise": peers.noise_alone(llg, 6000),
            "noise, one thread": peers.noise_alone(llg, 6000, threads=1),
        },
        rounds=101,
    )
    rows += [["gain from the second core", f"{s['one thread'] / s['base']:.2f}×"]]
    rows += [["the same, for the noise alone", f"{s['noise, one thread'] / s['noise']:.2f}×"]]
    rows += [["cost of 200 observation times", f"{s['observed'] / s['base'] - 1:+.0%}"]]
    s = medians(
        {
            "base": ours(llg, 6000),
            "paths": ours(llg, 6000, n_paths=200_000),
            "steps": ours(llg, 60_000),
            "one thread": ours(llg, 60_000, threads=1),
        }
    )
    rows.insert(1, ["the same, at ten times the steps", f"{s['one thread'] / s['steps']:.2f}×"])
    rows += [
        [f"time at ten times the {what}", f"{s[what] / s['base']:.1f}×"]
        for what in ("paths", "steps")
    ]
    s = medians({"one": ours(llg, 10**7, n_paths=1), "sdeint": peers.with_sdeint(llg, 10**4)})
    rows += [
        [
            "one path of 10⁷ steps",
            f"{s['one'] * 100:.0f} ns a step; sdeint {1000 * s['sdeint'] / s['one']:,.0f}×",
        ]
    ]
    table("Scaling, on the LLG case", ["what", "measured"], rows)


def level_set():
    """What it costs to know the sphere only by its equation."""
    spheres = [sm.manifold("sphere"), sm.LevelSet(lambda z: z @ z - 1, shape=(3,))]
    llg, rows = cases()["llg"], []
    equations = {
        "llg": (llg.model.on, None),
        "llg, heun": (llg.model.on, "heun"),
        "brownian": (lambda m: sm.model("brownian", m), None),
        "langevin, V = −z₃²": (lambda m: sm.model("langevin", m, lambda z: -(z[2] ** 2)), None),
    }
    for name, (on, integrator) in equations.items():
        runs = {k: ours(llg, 2000, on(m), integrator=integrator) for k, m in enumerate(spheres)}
        built_in, bare = (s / 2000 / llg.n_paths * 1e9 for s in medians(runs, rounds=11).values())
        rows.append([name, f"{built_in:.1f}", f"{bare:.1f}", f"{bare / built_in:.1f}×"])
    table("The sphere as a LevelSet", ["model", "ns, built in", "ns, LevelSet", "ratio"], rows)


def accuracy():
    """The time to bring the bias of E z(1) below a target of six standard errors."""
    import diffrax
    import peers

    llg, target, n = cases()["llg"], 3e-3, 1_000_000
    exact = sm.expectation(llg.model, lambda z: z, Z0, 1)

    def by_stratoman(name):
        return lambda steps, n_paths: (
            lambda: (
                sm.simulate(
                    llg.model, Z0, t_end=1, dt=1 / steps, n_paths=n_paths, seed=1, integrator=name
                ).final
            )
        )

    def by_diffrax(solver, area=diffrax.SpaceTimeLevyArea):
        return lambda steps, n_paths: peers.with_diffrax(
            llg, steps, solver, 1 / steps, n_paths, area
        )

    schemes = {
        f"stratoman {name}": by_stratoman(name)
        for name in ("algorithm_a", "exponential", "ninomiya_victoir")
    }
    schemes["diffrax Heun"] = by_diffrax(diffrax.Heun(), diffrax.BrownianIncrement)
    schemes |= {
        f"diffrax {type(s).__name__}": by_diffrax(s)
        for s in (diffrax.SPaRK(), diffrax.GeneralShARK(), diffrax.SlowRK())
    }
    found = {}
    for name, make in schemes.items():
        for steps in (3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512):
            if np.abs(make(steps, n)().mean(axis=0) - exact).max() < target:
                break
        else:
            raise RuntimeError(f"{name} does not reach the target")
        found[name] = steps
    seconds = medians({name: schemes[name](steps, n) for name, steps in found.items()}, rounds=3)
    rows = [[name, found[name], f"{seconds[name]:.2f}"] for name in schemes]
    table(
        f"Time until E z(1) of the LLG case is within {target:g}, with {n:,} paths",
        ["scheme", "steps", "seconds"],
        rows,
    )


def waiting():
    first = (
        "import stratoman as sm; sm.simulate(sm.model('{}'), {}, t_end={}, dt={}, n_paths={}, {})"
    )
    small, geodesic = ("llg", [0, 0, 1], 1, 0.01), ("geodesic", [[0, 1, 0], [1, 0, 0]], 60, 0.001)
    with tempfile.TemporaryDirectory() as cache:
        jobs = {
            "first result, empty cache": ["-c", first.format(*small, 100, "")],
            "first result, warm cache": ["-c", first.format(*small, 100, "")],
            "import stratoman": ["-c", "import stratoman"],
            "stratoman --help": ["-m", "stratoman", "--help"],
            "stratoman run llg": ["-m", "stratoman", "run", "llg"],
            "stratoman run geodesic": ["-m", "stratoman", "run", "geodesic"],
            "geodesic, 6,000 steps": ["-c", first.format(*geodesic[:2], 6, 0.001, 20_000, "")],
            "geodesic, 60,000 steps": ["-c", first.format(*geodesic, 20_000, "")],
            "llg, 10⁶ paths, keep_final=False": [
                "-c",
                first.format(*small, 10**6, "keep_final=False"),
            ],
            "llg, 10⁷ paths, keep_final=False": [
                "-c",
                first.format(*small, 10**7, "keep_final=False"),
            ],
        }
        results = {
            name: in_new_process(*job, STRATOMAN_CACHE_DIR=cache) for name, job in jobs.items()
        }
    rows = [
        [name, f"{seconds:.2f}", f"{megabytes:.0f}"]
        for name, (seconds, megabytes, _) in results.items()
    ]
    table("A new process", ["job", "seconds", "peak MB"], rows)


def analysis():
    setup = """
import time, numpy as np, stratoman as sm
M = np.random.default_rng(0).normal(size=(2, 10, 10))
M = M - M.swapaxes(1, 2)
def so(n, A, B):
    return sm.model("linear", sm.manifold("special_orthogonal", n), A[:n, :n], [B[:n, :n]])
sm.analyze
start = time.perf_counter()
{}
print(time.perf_counter() - start)
"""
    jobs = {
        "LLG, [A, B] ≠ 0": "sm.analyze(sm.model('llg'))",
        "LLG, [A, B] = 0": "sm.analyze(sm.model('llg', h_perp=(0, 0, 0)))",
        "SO(3), [A, B] ≠ 0": "sm.analyze(so(3, *M))",
        "SO(3), [A, B] = 0": "sm.analyze(so(3, 0.3 * M[0], M[0]))",
        "geodesic on M₁": "sm.analyze(sm.model('geodesic', r=1))",
        "geodesic on TS²": "sm.analyze(sm.model('geodesic'))",
        "SO(10), dense A and B": "sm.analyze(so(10, *M))",
        "spectrum of LLG to degree 30": "sm.spectrum(sm.model('llg'), 30)",
    }
    rows = []
    for name, job in jobs.items():
        seconds = [float(in_new_process("-c", setup.format(job))[2]) for _ in range(3)]
        rows.append([name, f"{np.median(seconds):.2f}"])
    table("The analysis, as the first call after the import", ["equation", "seconds"], rows)


def reproduction():
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name in ("--quick, empty cache", "--quick", "full size"):
            command = ["-m", "stratoman", "reproduce", "--out", f"{folder}/{len(rows)}"]
            command += ["--quick"] if "--quick" in name else []
            seconds, megabytes, _ = in_new_process(*command, STRATOMAN_CACHE_DIR=folder)
            rows.append([name, f"{seconds:.0f}", f"{megabytes:.0f}"])
    table("stratoman reproduce", ["size", "seconds", "peak MB"], rows)


def magnet():
    from macrospin import compare

    compare()


SECTIONS = {
    f.__name__: f
    for f in (waiting, analysis, reproduction, throughput, scaling, level_set, accuracy, magnet)
}

if __name__ == "__main__":
    for request in sys.argv[1:] or SECTIONS:
        section, _, names = request.partition(":")
        if section not in SECTIONS:
            sys.exit(f"The sections are {', '.join(SECTIONS)}. Cases go as in throughput:llg,so3.")
        with reporting_steal():
            SECTIONS[section](*([names.split(",")] if names else []))
