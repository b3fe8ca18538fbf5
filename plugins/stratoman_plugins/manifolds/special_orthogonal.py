"""The group of rotations."""

from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

import stratoman as sm


class SpecialOrthogonal(sm.Manifold):
    """The rotations SO(n), with the bi-invariant metric ⟨A, B⟩ = ½ tr(AᵀB).

    That is the metric of geomstats and half the Frobenius one: a rotation by the angle θ in one
    plane is at the distance θ from the identity.
    """

    compact = connected = True

    def __init__(self, n: int = 3) -> None:
        self.n = sm.check.integer(n, "n", at_least=2)
        self.shape = (self.n, self.n)
        self.dim = self.n * (self.n - 1) // 2

    def constraint(self, point: NDArray) -> Any:
        return (point.T @ point - np.eye(self.n, dtype=int))[np.triu_indices(self.n)]

    def metric_matrix(self, point: NDArray) -> Any:
        return Fraction(1, 2)

    def project(self, point: Any) -> NDArray:
        point = self.as_points(point)
        if sm.is_traced(point):
            return self._newton_schulz(point)
        u, _, vt = np.linalg.svd(point)
        u[..., -1] *= np.sign(np.linalg.det(u @ vt))[..., None]
        return u @ vt

    def _newton_schulz(self, point: NDArray) -> NDArray:
        """The polar factor without an SVD. It converges for singular values in (0, √3)."""
        identity = np.eye(self.n, dtype=int)
        defect = np.linalg.norm(point.T @ point - identity)
        return sm.fixed_point(
            lambda x: x + x @ (identity - x.T @ x) / 2,
            point * sm.where(defect < 1, 1, 1 / np.sqrt(1 + defect)),
            tolerance=1e-9,
            failure=f"The projection onto {self} did not converge",
        )

    def to_tangent(self, vector: Any, base_point: Any) -> NDArray:
        vector, base_point = self.as_points(vector, "vector"), self.as_points(base_point)
        return (vector - base_point @ np.swapaxes(vector, -1, -2) @ base_point) / 2

    def sample_volume(self, n: int, rng: np.random.Generator) -> NDArray:
        # The nearest rotation to a Gaussian matrix is Haar, since both steps commute with
        # multiplication by a rotation. The sampler of geomstats is not Haar.
        return self.project(rng.normal(size=(n, *self.shape)))

    scatter = sample_volume

    @cached_property
    def space(self) -> Any:
        return sm.import_geomstats("special_orthogonal").SpecialOrthogonal(self.n)

    def log(self, point: Any, base_point: Any) -> NDArray:
        # geomstats raises at a half-turn. The real Schur form shows each plane and its angle.
        point, base_point = self.as_points(point), self.as_points(base_point)
        relative = np.swapaxes(base_point, -1, -2) @ point
        return base_point @ np.vectorize(_logarithm, signature="(n,n)->(n,n)")(relative)


def _logarithm(rotation: NDArray) -> NDArray:
    from scipy.linalg import schur

    blocks, basis = schur(rotation)
    angles, planes = np.zeros_like(blocks), np.flatnonzero(np.diag(blocks, -1))
    sines = (blocks[planes + 1, planes] - blocks[planes, planes + 1]) / 2
    angles[planes + 1, planes] = np.arctan2(sines, blocks[planes, planes])
    reversed_axes = np.setdiff1d(np.flatnonzero(np.diag(blocks) < 0), [*planes, *(planes + 1)])
    angles[reversed_axes[1::2], reversed_axes[::2]] = np.pi
    return basis @ (angles - angles.T) @ basis.T
