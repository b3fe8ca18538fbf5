"""The geometry that follows from a constraint c alone. J is its Jacobian."""

from fractions import Fraction
from typing import TYPE_CHECKING, Any

import numpy as np

from stratoman.base.checks import Array, brief
from stratoman.base.errors import ConvergenceError, InputError
from stratoman.symbolic import fixed_point, jacobian, jvp, solve_definite, where
from stratoman.symbolic.arrays import definite_determinant
from stratoman.symbolic.structure import degree

if TYPE_CHECKING:
    from stratoman.geometry.manifold import Manifold


def _normal_solution(manifold: "Manifold", point: Array, right: Array) -> Array:
    """Return the shortest v with J v = right, which is Jᵀ(J Jᵀ)⁻¹ right."""
    normals = manifold.normals(point)
    if not len(normals):
        return 0 * point
    return (normals.T @ solve_definite(normals @ normals.T, right)).reshape(manifold.shape)


def tangent_part(manifold: "Manifold", vector: Array, point: Array) -> Array:
    return vector - _normal_solution(manifold, point, manifold.normals(point) @ vector.ravel())


def newton_projection(manifold: "Manifold", point: Array) -> Array:
    def correction(x: Array) -> Array:
        return _normal_solution(manifold, x, manifold.residual(x))

    start, settled = point, False
    if manifold._constraint.shape == (1,) and degree(manifold._constraint) == 2:
        start, settled = _onto_quadric(manifold, point)
    elif len(manifold._normals.code) + manifold._normals.shape[0] ** 3 < 40:
        # Three passes are mostly enough. They are short, so the loop's tests would double them.
        for _ in range(3):
            change = correction(start)
            start = start - change
        settled = np.sum(change * change) < 1e-16 * np.sum(start * start)
        start = where(np.sum(start * start) < np.inf, start, point)  # a failure is the loop's
    return fixed_point(
        lambda x: x - correction(x),
        start,
        tolerance=1e-9,
        skip=settled,
        failure=f"Newton's retraction onto {manifold} did not converge: the point is too far off",
    )


def _onto_quadric(manifold: "Manifold", point: Array) -> tuple[Array, Any]:
    """Solve c(x − s n) = 0 for s, where n = ∇c, and tell whether that is right to rounding."""
    value, normal = manifold.residual(point)[0], manifold.normals(point).reshape(point.shape)
    slope = np.sum(normal * normal)
    bend = jvp(manifold.normals, point, normal)[0] @ normal.ravel()
    discriminant = slope * slope - 2 * value * bend
    change = 2 * value / (slope + np.sqrt(abs(discriminant))) * normal
    root = point - change
    # Far from the quadric, either subtraction can cancel.
    near = (16 * discriminant > slope * slope) & (np.sum(change * change) < np.sum(root * root))
    return where(near, root, point), near


def scatter(manifold: "Manifold", n: int, rng: np.random.Generator) -> Array:
    """Project a wide cloud to find the manifold, then one of its own size to cover it."""
    axes = (1,) * len(manifold.shape)

    def project_cloud(centre: Any, scales: Array) -> Array:
        cloud = centre + scales.reshape(-1, *axes) * rng.normal(size=(len(scales), *manifold.shape))
        try:
            points = manifold.project(cloud)
        except ConvergenceError as error:
            points = np.asarray(np.nan * cloud if error.partial is None else error.partial)
        if np.shape(points) != cloud.shape:
            raise InputError(
                f"{type(manifold).__name__}.project turned shape {cloud.shape} into "
                f"{np.shape(points)}. It must take a batch of points and keep its shape."
            )
        return points[np.isfinite(points).reshape(len(points), -1).all(axis=1)]

    def locate(points: Array, share: float) -> tuple[Array, float]:
        centre = np.median(points, axis=0)
        distances = np.abs(points - centre).reshape(len(points), -1).max(axis=1)
        return centre, 2 * np.quantile(distances, share)

    with np.errstate(all="ignore"):
        found = project_cloud(0, 10 ** rng.uniform(-1, 1, 256))
        if not len(found):
            found = project_cloud(0, 10 ** rng.uniform(-12, 12, 1024))
        if not len(found):
            raise InputError(
                f"Found no point of {manifold}: Newton's method failed from 1,280 starts. The "
                "level set is empty, or else the Jacobian of the constraint does not have full "
                "rank on it. If it is only hard to find, define `scatter` in a subclass."
            )
        centre, spread = locate(found, 0.5)
        if spread < (distance := np.abs(centre).max()) / 2:  # the cloud has seen only one side
            more = project_cloud(centre, distance * 10 ** rng.uniform(-6, 0, 1024))
            centre, spread = locate(np.concatenate([found[:1], more]), 0.9)
        points = found[:0]
        for _ in range(20):
            more = project_cloud(centre, spread * rng.uniform(0.3, 1.2, n + 8))
            points = np.concatenate([points, more])
            if len(points) >= n:
                return points[:n]
    raise InputError(f"Projection onto {manifold} fails even near {brief(found[0])}.")


def geodesic_flow(manifold: "Manifold", tangent_vec: Array, base_point: Array) -> Array:
    """Integrate the geodesic equation over unit time, for any metric."""
    from scipy.integrate import solve_ivp

    def acceleration(x: Array, v: Array) -> Array:
        # The normal part keeps v tangent. The tangent part is Euler-Lagrange for ½ g(v, v).
        def momentum(y: Array, w: Array) -> Array:
            return jacobian(lambda u: manifold.inner_product(u, u, y) / 2, w)

        normal = jvp(lambda y: manifold.to_tangent(v, y), x, v)
        force = jacobian(lambda y: manifold.inner_product(v, v, y) / 2, x)
        force = force - jvp(lambda y: momentum(y, v), x, v) - momentum(x, normal)
        return normal + raise_index(manifold, force, x)

    program = manifold._record(acceleration, 2)
    start = np.array(np.broadcast_arrays(base_point, tangent_vec), dtype=float)

    def slope(_: float, flat: Array) -> Array:
        x, v = flat.reshape(start.shape)
        return np.ravel([v, program(x, v)])

    atol = 1e-13 * (np.abs(start).max() or 1)
    solution = solve_ivp(slope, (0, 1), start.ravel(), method="DOP853", rtol=1e-12, atol=atol)
    if not solution.success:
        raise ConvergenceError(f"A geodesic of {manifold} ends at the time {solution.t[-1]:.3g}.")
    return manifold.project(solution.y[:, -1].reshape(start.shape)[0])


def tangent_projector(manifold: "Manifold", point: Array) -> Array:
    """Return the (size, size) matrix P of `to_tangent` at one point."""
    axes = np.eye(manifold.size, dtype=int).astype(object).reshape(-1, *manifold.shape)
    return np.stack([manifold.to_tangent(0 * point + axis, point).ravel() for axis in axes])


def extended_metric(manifold: "Manifold", point: Array) -> Array:
    """Return P g P + (I − P): the metric on the tangent space, made invertible."""
    projector = tangent_projector(manifold, point)
    return (
        projector @ np.dot(manifold._metric(point), projector)
        + np.eye(manifold.size, dtype=int)
        - projector
    )


def raise_index(manifold: "Manifold", covector: Array, point: Array) -> Array:
    """Return the tangent vector v with g(v, w) = covector · w for every tangent w."""
    tangent = manifold.to_tangent(covector, point)
    if manifold._metric.shape == ():
        return tangent / manifold._metric(point)
    return solve_definite(extended_metric(manifold, point), tangent.ravel()).reshape(point.shape)


def volume_density(manifold: "Manifold", point: Array) -> Any:
    metric = manifold._metric
    if metric.shape == ():
        return metric(point) ** Fraction(manifold.dim, 2) if metric.reads(0) else 1
    return np.sqrt(definite_determinant(extended_metric(manifold, point)))
