"""The tangent bundle of the sphere."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

import stratoman as sm


class TangentSphere(sm.Manifold):
    """TS² = {(p, ξ): |p| = 1, p·ξ = 0}, with the metric of R⁶. A point has the rows p and ξ."""

    shape = (2, 3)
    compact, connected = False, True

    def constraint(self, point: NDArray) -> Any:
        p, xi = point
        return [p @ p - 1, p @ xi]

    def project(self, point: Any) -> NDArray:
        """Normalise p, then remove from ξ its part along p."""
        p, xi = np.moveaxis(self.as_points(point), -2, 0)
        p = p / np.linalg.norm(p, axis=-1, keepdims=True)
        return np.stack([p, xi - np.sum(xi * p, axis=-1, keepdims=True) * p], axis=-2)

    def scatter(self, n: int, rng: np.random.Generator) -> NDArray:
        return self.project(rng.normal(size=(n, *self.shape)))

    def cone(self) -> tuple[sm.Manifold, NDArray]:
        from stratoman_plugins.manifolds.speed_level_set import SpeedLevelSet

        return SpeedLevelSet(1), np.array([[False] * 3, [True] * 3])

    @cached_property
    def coordinates(self) -> NDArray:
        import sympy

        return np.reshape(sympy.symbols("p0:3 xi0:3", real=True), self.shape)
