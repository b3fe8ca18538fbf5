"""The Laplace-Beltrami operator as a sum of squares of fields.

If grad f = Σ (E_k f) E_k, then Δf = div grad f = Σ E_k(E_k f) + Σ (div E_k) E_k f.
"""

from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from stratoman.base.checks import Array
from stratoman.geometry import implicit
from stratoman.geometry.calculus import divergence_at
from stratoman.geometry.fields import FunctionField
from stratoman.geometry.manifold import Manifold, SumOfSquares
from stratoman.symbolic import solve_definite, structure
from stratoman.symbolic.arrays import traced
from stratoman.symbolic.tracing import snapshot

Field = Callable[[Array], Array]

#: Symmetries are not used as noises if they outnumber both this and the coordinates.
MAX_SYMMETRIES = 64


def sum_of_squares(manifold: Manifold) -> SumOfSquares:
    if rotations := _rotations(manifold):  # they keep the volume, so there is no drift
        return None, rotations
    metric = manifold._metric
    if metric.shape:
        return with_drift(manifold, _rows(manifold, lambda x: _root_of_inverse(manifold, x)))
    axes = _rows(manifold, lambda x: implicit.tangent_projector(manifold, x) / np.sqrt(metric(x)))
    # For a constant metric, Σ (div E_k) E_k is the tangent part of the mean curvature vector: 0.
    return with_drift(manifold, axes) if metric.reads(0) else (None, axes)


def with_drift(manifold: Manifold, fields: Sequence[Field]) -> SumOfSquares:
    frame = [FunctionField(manifold, field) for field in fields]
    with snapshot():
        drift = manifold._record(lambda x: sum(divergence_at(E, x, 0) * E(x, 0) for E in frame))
    return drift, fields


def scaled(field: Field, factor: Callable[[Array], Any]) -> Field:
    return lambda x: factor(x) * field(x)


def _rows(manifold: Manifold, matrix: Callable[[Array], Array]) -> list[Field]:
    whole = manifold._record(matrix)

    def row(k: int) -> Field:
        return manifold._record(lambda x: whole(x)[k].reshape(manifold.shape))

    return [row(k) for k in range(manifold.size)]


def _root_of_inverse(manifold: Manifold, x: Array) -> Array:
    """Return L⁻¹P, where L Lᵀ is the extended metric. Its rows are a frame."""
    rest, columns = implicit.extended_metric(manifold, x), []
    for i in range(manifold.size):
        columns.append(np.concatenate([np.zeros(i, int), rest[0] / np.sqrt(rest[0, 0])]))
        rest = rest[1:, 1:] - np.outer(columns[-1][i + 1 :], columns[-1][i + 1 :])
    return solve_definite(traced(columns).T, implicit.tangent_projector(manifold, x))


def _rotations(manifold: Manifold) -> list[Field]:
    """Return the fields of the symmetries, scaled, if Σ g(E_k, v) E_k = v for all tangent v.

    That is a polynomial identity when the metric is polynomial, so the probes settle it.
    """
    matrices, points = manifold.symmetries(), manifold.probes
    if matrices is None or len(matrices) > max(MAX_SYMMETRIES, manifold.size):
        return []
    if structure.degree(manifold._metric) is None:
        return []
    n = matrices.shape[-1]
    fields = matrices.astype(float)[:, None] @ points.reshape(len(points), n, -1)
    fields = fields.reshape(-1, *points.shape)
    v = manifold.to_tangent(np.random.default_rng(1).normal(size=points.shape), points)
    image = np.einsum("kp,kp...->p...", manifold.inner_product(fields, v, points), fields)
    ratio: Any = np.vdot(image, v) / np.vdot(v, v)
    if np.abs(image - ratio * v).max() > 1e-11 * np.abs(image).max():
        return []
    if abs((exact := Fraction(ratio).limit_denominator(1000)) - ratio) < 1e-13 * ratio:
        ratio = exact

    def rotation(matrix: Array) -> Field:
        root = np.sqrt(traced(1 / ratio))
        return manifold._record(lambda x: root * (matrix @ x.reshape(n, -1)).reshape(x.shape))

    return [rotation(matrix) for matrix in matrices]
