"""The unit sphere."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

import stratoman as sm


class Sphere(sm.Manifold):
    """The unit sphere in R^(dim+1), with the round metric."""

    compact = connected = True
    geomstats_class = "Hypersphere"

    def __init__(self, dim: int = 2) -> None:
        self.shape = (sm.check.integer(dim, "dim", at_least=1) + 1,)

    def constraint(self, point: NDArray) -> Any:
        return point @ point - 1

    def project(self, point: Any) -> NDArray:
        point = self.as_points(point)
        return point / np.linalg.norm(point, axis=-1, keepdims=True)

    def to_tangent(self, vector: Any, base_point: Any) -> NDArray:
        vector, base_point = self.as_points(vector, "vector"), self.as_points(base_point)
        return vector - np.sum(vector * base_point, axis=-1, keepdims=True) * base_point

    def sample_volume(self, n: int, rng: np.random.Generator) -> NDArray:
        return self.project(rng.normal(size=(n, *self.shape)))

    scatter = sample_volume

    def symmetries(self) -> NDArray | None:
        return plane_rotations(self.size) if self.size <= 60 else None

    def quadrature(self, degree: int) -> tuple[NDArray, NDArray] | None:
        """Equal angles on the circle, then Gauss-Gegenbauer in each further height."""
        from scipy.special import roots_gegenbauer

        n_heights = degree // 2 + 1
        if (degree + 1) * n_heights ** (self.dim - 1) > 10**6:
            return None
        angles = 2 * np.pi * (np.arange(degree + 1) + 0.37) / (degree + 1)
        points, weights = np.c_[np.cos(angles), np.sin(angles)], np.ones(degree + 1)
        for dim in range(2, self.dim + 1):
            heights, shares = roots_gegenbauer(n_heights, (dim - 1) / 2)
            rings = np.kron(np.sqrt(1 - heights**2)[:, None], points)
            points = np.c_[rings, np.repeat(heights, len(points))]
            weights = np.kron(shares, weights)
        return points, weights / weights.sum()

    @cached_property
    def space(self) -> Any:
        return sm.import_geomstats("hypersphere").Hypersphere(self.dim)

    def dist(self, point_a: Any, point_b: Any) -> NDArray:
        # geomstats takes arccos(a·b), which rounds angles below 1e-8 to zero.
        a, b = self.as_points(point_a), self.as_points(point_b)
        return 2 * np.arctan2(np.linalg.norm(a - b, axis=-1), np.linalg.norm(a + b, axis=-1))

    def log(self, point: Any, base_point: Any) -> NDArray:
        # geomstats divides by sin(angle), which fails near the antipode.
        point, base_point = np.broadcast_arrays(self.as_points(point), self.as_points(base_point))
        angle = self.dist(point, base_point)[..., None]
        chord = np.where(angle < np.pi / 2, point - base_point, point + base_point)
        # At the antipode every direction is shortest, so take that of the least aligned axis.
        axis = np.eye(self.size)[np.abs(base_point).argmin(axis=-1)]
        direction = self.to_tangent(np.where(np.pi - angle < 1e-15, axis, chord), base_point)
        length = np.linalg.norm(direction, axis=-1, keepdims=True)
        return angle * direction / np.where(length > 0, length, 1)


def plane_rotations(n: int) -> NDArray:
    """Return the usual basis of the antisymmetric n × n matrices."""
    rows, columns = np.triu_indices(n, 1)
    upper = np.zeros((len(rows), n, n), dtype=int)
    upper[np.arange(len(rows)), rows, columns] = 1
    return upper.swapaxes(1, 2) - upper
