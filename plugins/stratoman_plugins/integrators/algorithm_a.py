"""Algorithm A of the paper."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

import stratoman as sm


class AlgorithmA(sm.Integrator):
    """The implicit midpoint rule Z' = Z + F(Z½) dt + Σ G_k(Z½) ΔW_k, with Z½ = ½(Z + Z').

    For antisymmetric linear fields that is the Cayley transform, which needs no iteration.
    Other fields are iterated to rounding and the result is projected, which changes nothing
    where the rule keeps the constraint by itself.
    """

    def stepper(self, sde: sm.StratonovichSDE) -> sm.Step:
        action = sde.linear_action()
        if action is None or not action.antisymmetric:
            return _iterated(sde)

        def step(point: NDArray, t: Any, dt: Any, dw: NDArray) -> NDArray:
            half = action.combination(t + dt / 2, dt / 2, dw / 2)
            return action.apply(lambda columns: cayley(half, columns), point)

        if action.keeps(sde.manifold, cayley):
            return step
        return lambda *arguments: sde.manifold.project(step(*arguments))

    def preference(self, sde: sm.StratonovichSDE) -> int:
        action = sde.linear_action()
        return 2 if action is not None and action.antisymmetric else 0


def cayley(half: NDArray, columns: NDArray) -> NDArray:
    """Return (I − H)⁻¹(I + H) Z for an antisymmetric H.

    It is computed as Z plus a small change, so that rounding errors do not add up in one
    direction over millions of steps.
    """
    if len(half) == 3:  # H³ = −ρ²H
        factor = 2 / (1 + half[0, 1] ** 2 + half[0, 2] ** 2 + half[1, 2] ** 2)
        ahead = sum((half[:, [j]] * columns[j] for j in range(3)), start=columns)  # Z + HZ
        return columns + factor * (half @ ahead)
    return columns + 2 * sm.solve_definite(np.eye(len(half), dtype=int) - half, half @ columns)


def _iterated(sde: sm.StratonovichSDE) -> sm.Step:
    def step(point: NDArray, t: Any, dt: Any, dw: NDArray) -> NDArray:
        midpoint = sm.fixed_point(
            lambda middle: point + sde.increment(middle, t + dt / 2, dt, dw) / 2,
            point,
            failure="The midpoint iteration of Algorithm A did not converge",
        )
        return sde.manifold.project(2 * midpoint - point)

    return step
