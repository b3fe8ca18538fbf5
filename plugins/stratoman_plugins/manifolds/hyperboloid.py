"""Hyperbolic space."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

import stratoman as sm


class Hyperboloid(sm.Manifold):
    """The points (x₀, y) with x₀ = √(1 + |y|²). The metric −dx₀² + |dy|² has the curvature −1."""

    compact, connected = False, True
    geomstats_class = "Hyperboloid"

    def __init__(self, dim: int = 2) -> None:
        self.shape = (sm.check.integer(dim, "dim", at_least=1) + 1,)

    def constraint(self, point: NDArray) -> Any:
        return point[1:] @ point[1:] - point[0] ** 2 + 1

    def metric_matrix(self, point: NDArray) -> Any:
        return np.diag([-1] + [1] * self.dim)

    def volume_density(self, point: NDArray) -> Any:
        return 1 / np.linalg.norm(point)

    def project(self, point: Any) -> NDArray:
        """Keep y, and set x₀."""
        y = self.as_points(point)[..., 1:]
        return np.concatenate([np.sqrt(1 + np.sum(y * y, axis=-1, keepdims=True)), y], axis=-1)

    def scatter(self, n: int, rng: np.random.Generator) -> NDArray:
        return self.project(rng.normal(size=(n, *self.shape)))

    def laplacian(self) -> tuple[Any, list[Any]]:
        """The axes at y = 0, carried along geodesics, have div E_i = (n − 1) y_i/(1 + x₀)."""
        axes = np.eye(self.size, dtype=int)

        def carried(i: int) -> Callable[[NDArray], NDArray]:
            return lambda x: axes[i] + x[i] / (1 + x[0]) * (x + axes[0])

        def drift(x: NDArray) -> NDArray:
            return (self.dim - 1) / (1 + x[0]) * (x[0] * x - axes[0])

        return drift, [carried(i) for i in range(1, self.size)]

    def to_drawing(self, point: Any) -> NDArray:
        """The Poincaré ball."""
        point = self.as_points(point)
        inside = point[..., 1:] / (1 + point[..., :1])
        return np.concatenate([inside, 0 * inside, 0 * inside], axis=-1)[..., :3]

    @cached_property
    def space(self) -> Any:
        return sm.import_geomstats("hyperboloid").Hyperboloid(self.dim)

    def dist(self, point_a: Any, point_b: Any) -> NDArray:
        # geomstats takes arcosh, which rounds small distances to zero. The chord of the Poincaré
        # ball cancels nothing, near or far.
        a, b = self.as_points(point_a), self.as_points(point_b)
        chord = a[..., 1:] / (1 + a[..., :1]) - b[..., 1:] / (1 + b[..., :1])
        stretch = np.sqrt((1 + a[..., 0]) * (1 + b[..., 0])) / 2
        return 2 * np.arcsinh(stretch * np.linalg.norm(chord, axis=-1))
