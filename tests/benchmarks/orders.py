"""Print the measured orders of every installed integrator, as a Markdown table.

Usage: python tests/benchmarks/orders.py [paths]
"""

import sys

import numpy as np

import stratoman as sm


def rotation(*axis):
    return lambda z: np.cross(axis, z)


SPHERE = sm.manifold("sphere")
DRIFT, NOISES = rotation(0, 0, 3), [rotation(0, 1, 1), rotation(0.5, 0, 0), rotation(0, 0.3, -0.3)]
CASES = [
    ("S², one noise", sm.SDE(SPHERE, DRIFT, NOISES[:1]), [1, 0, 0]),
    ("S², three noises", sm.SDE(SPHERE, DRIFT, NOISES), [1, 0, 0]),
    ("geodesic, one noise", sm.model("geodesic", D=0.7, r=1.5), [[0, 1, 0], [1.5, 0, 0]]),
]


def rows(n_paths):
    for case, sde, x0 in CASES:
        for entry in sm.plugins("integrator"):
            scheme = entry.factory()
            if scheme.why_not(sde) is not None:
                continue
            options = {"t_end": 1, "integrator": scheme, "seed": 1}
            fine = sm.convergence(sde, x0, dt=1 / 32, levels=4, n_paths=n_paths // 50, **options)
            # An error of second order sinks into the sampling noise unless the steps are large.
            dt = 1 / 16 if scheme.weak_order < 2 else 1 / 2
            paths = n_paths if scheme.weak_order < 2 else 8 * n_paths
            coarse = sm.convergence(sde, x0, dt=dt, levels=3, n_paths=paths, refine=8, **options)
            yield case, f"`{entry.name}`", fine.strong, coarse.weak


if __name__ == "__main__":
    print("| equation | integrator | strong order | weak order |\n|---|---|---|---|")
    for row in rows(int(sys.argv[1]) if len(sys.argv) > 1 else 200_000):
        print("|", " | ".join(map(str, row)), "|", flush=True)
