"""Orthonormal frames."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

import stratoman as sm
from stratoman_plugins.manifolds.sphere import Sphere


class Stiefel(sm.Manifold):
    """The n × p matrices with orthonormal columns, for p < n.

    The metric is the canonical one, ⟨A, B⟩ = tr Aᵀ(I − ½XXᵀ)B, as in geomstats. It has the same
    normalised volume as the Frobenius metric, but another Brownian motion.
    """

    compact = connected = True
    geomstats_class = "Stiefel"

    def __init__(self, n: int = 3, p: int = 2) -> None:
        self.n = sm.check.integer(n, "n", at_least=2)
        self.p = sm.check.integer(p, "p", at_least=1, at_most=self.n - 1)
        self.shape = (self.n, self.p)
        self.dim = self.n * self.p - self.p * (self.p + 1) // 2

    def constraint(self, point: NDArray) -> Any:
        return (point.T @ point - np.eye(self.p, dtype=int))[np.triu_indices(self.p)]

    def metric_matrix(self, point: NDArray) -> Any:
        return np.kron(np.eye(self.n, dtype=int) - point @ point.T / 2, np.eye(self.p, dtype=int))

    def volume_density(self, point: NDArray) -> Any:
        return 1

    def project(self, point: Any) -> NDArray:
        point = self.as_points(point)
        if sm.is_traced(point):
            return polar_factor(point, self)
        u, _, vt = np.linalg.svd(point, full_matrices=False)
        return u @ vt

    def to_tangent(self, vector: Any, base_point: Any) -> NDArray:
        vector, base_point = self.as_points(vector, "vector"), self.as_points(base_point)
        overlap = base_point.mT @ vector
        return vector - base_point @ (overlap + overlap.mT) / 2

    def sample_volume(self, n: int, rng: np.random.Generator) -> NDArray:
        return self.project(rng.normal(size=(n, *self.shape)))

    scatter = sample_volume

    def symmetries(self) -> NDArray | None:
        return Sphere(self.n - 1).symmetries()

    def quadrature(self, degree: int) -> tuple[NDArray, NDArray] | None:
        return frame_quadrature(self.n, self.p, degree)

    @cached_property
    def space(self) -> Any:
        return sm.import_geomstats("stiefel").Stiefel(self.n, self.p)

    def log(self, point: Any, base_point: Any) -> NDArray:
        # geomstats iterates, and far from the base it can return a wrong vector with no error.
        vector = super().log(point, base_point)
        if not np.allclose(self.exp(vector, base_point), point, rtol=0, atol=1e-6):
            raise sm.ConvergenceError(f"The points are too far apart for the log of {self}.")
        return vector


def polar_factor(point: NDArray, manifold: sm.Manifold) -> NDArray:
    """The Newton-Schulz iteration, which needs no SVD. Singular values must be in (0, √3)."""
    identity = np.eye(point.shape[1], dtype=int)
    defect = np.linalg.norm(point.T @ point - identity)
    return sm.fixed_point(
        lambda x: x + x @ (identity - x.T @ x) / 2,
        point * sm.where(defect < 1, 1, 1 / np.sqrt(1 + defect)),
        tolerance=1e-9,
        failure=f"The projection onto {manifold} did not converge",
    )


def frame_quadrature(n: int, p: int, degree: int) -> tuple[NDArray, NDArray] | None:
    """Choose the first column on a sphere, and the rest as a frame in its complement."""
    if p == 0:
        return np.ones((1, n, 0)), np.ones(1)
    first = Sphere(n - 1).quadrature(degree)
    rest = first and frame_quadrature(n - 1, p - 1, degree)
    if first is None or rest is None or len(first[1]) * len(rest[1]) > 10**6:
        return None
    bases = np.linalg.qr(first[0][..., None], mode="complete")[0]
    bases[..., 0] = first[0]
    blocks = np.pad(rest[0], ((0, 0), (1, 0), (1, 0)))
    blocks[:, 0, 0] = 1
    return (bases[:, None] @ blocks).reshape(-1, n, p), np.kron(first[1], rest[1])
