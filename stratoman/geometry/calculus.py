"""Brackets and divergences."""

from typing import Any

import numpy as np

from stratoman.base.checks import Array, brief
from stratoman.base.errors import InputTypeError
from stratoman.geometry.fields import VectorField, derived_field
from stratoman.geometry.formula import Formula
from stratoman.geometry.linear import linear_action
from stratoman.symbolic import jacobian, jvp


def check_field(value: Any, name: str) -> VectorField:
    if not isinstance(value, VectorField):
        raise InputTypeError(
            f"{name} must be a VectorField, such as sde.drift or sm.field(manifold, function), "
            f"not {brief(value)}."
        )
    return value


def bracket(X: VectorField, Y: VectorField) -> VectorField:
    """Return the Lie bracket [X, Y] = XY − YX.

    For the fields z ↦ Az and z ↦ Bz it is z ↦ −(AB − BA)z.
    """
    X, Y = check_field(X, "X"), check_field(Y, "Y")

    def formula(x: Array, t: Any) -> Array:
        return X._derivative(Y, x, t) - Y._derivative(X, x, t)

    return derived_field([X, Y], formula, f"[{X.name}, {Y.name}]")


def divergence(X: VectorField) -> Formula:
    """Return the Riemannian divergence of a field, as a function that can be called on points.

    It is tr(P DX) + X(ρ)/ρ, where P projects onto the tangent space and ρ is the manifold's
    `volume_density`.
    """
    return Formula.derive(check_field(X, "X").manifold, lambda x, t: divergence_at(X, x, t))


def divergence_at(X: VectorField, x: Array, t: Any) -> Any:
    manifold = X.manifold
    density = manifold._volume_density
    stretch = jvp(density, x, X(x, t)) / density(x) if density.reads(0) else 0
    action = linear_action([X])
    if action is not None and action.exactly_antisymmetric:  # a rotation of the whole space
        return stretch
    columns = np.moveaxis(jacobian(lambda y: X(y, t), x).reshape(*x.shape, -1), -1, 0)
    return stretch + sum(manifold.to_tangent(c, x).ravel()[i] for i, c in enumerate(columns))
