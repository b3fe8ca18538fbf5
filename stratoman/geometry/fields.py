"""Vector fields."""

import abc
from collections.abc import Callable, Mapping
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np

from stratoman.base import checks
from stratoman.base.checks import Array, brief
from stratoman.base.errors import InputError
from stratoman.base.immutable import Immutable
from stratoman.geometry.manifold import Manifold, check_manifold
from stratoman.geometry.parameters import PointFunction, check_parameters
from stratoman.symbolic import is_traced, structure
from stratoman.symbolic.program import Program
from stratoman.symbolic.tracing import as_numbers, remembered


class VectorField(Immutable):
    """A tangent vector at each point of a manifold.

    **A subclass must** call `super().__init__(manifold, parameters)` and define `evaluate`.
    A plain function is enough wherever stratoman expects a field and knows the manifold.

    Parameters
    ----------
    manifold : Manifold
    parameters : mapping from names to numbers or arrays, optional
    name : str, optional
        What reports and bracket words call the field.
    """

    def __init__(
        self, manifold: Manifold, parameters: Mapping[str, Any] | None = None, name: str = "X"
    ) -> None:
        self.manifold = check_manifold(manifold)
        self._parameters = check_parameters(parameters)
        self.name = str(name)

    @abc.abstractmethod
    def evaluate(self, point: Array, /) -> Any:
        """Return the vector at one point, in ordinary NumPy or SymPy.

        Add an argument `t` to receive the time, or one named after a parameter to receive that.
        """

    @property
    def parameters(self) -> Mapping[str, Any]:
        """The values of the parameters."""
        return MappingProxyType(self._parameters)

    def __call__(self, point: Any, t: Any = 0.0) -> Array:
        """Evaluate the field at points of shape (..., *manifold.shape)."""
        if is_traced(point, t):
            return self._program(point, t)
        point = self.manifold.as_points(point)
        if point.shape == self.manifold.shape:
            return as_numbers(self._bound(point.copy(), t), self._label)
        return self._program(point, checks.array(t, "t"))

    @property
    def autonomous(self) -> bool:
        """Whether the field is the same at all times."""
        return not (self._bound.takes_time and self._program.reads(1))

    @property
    def degree(self) -> int | None:
        """A bound on the degree of the formula as written, or None if it is not a polynomial."""
        return structure.degree(self._program)

    @property
    def _label(self) -> str:
        return f"The field {self.name}"

    def _function(self) -> Callable[..., Any]:
        return self.evaluate

    @cached_property
    def _bound(self) -> PointFunction:
        if "manifold" not in vars(self):
            raise InputError(f"{type(self).__name__} must call super().__init__(manifold).")
        return PointFunction(self._function(), self._parameters, self._label)

    @property
    def _program(self) -> Program:
        return remembered(self, "program", self._record)

    def _record(self) -> Program:
        program = self._bound.record(self.manifold.probes[:4])
        if program.shape != self.manifold.shape:
            raise InputError(
                f"{self._label} returns shape {program.shape}, but a tangent vector of "
                f"{self.manifold} has shape {self.manifold.shape}. A field gives one vector; "
                "for several noises, list one field for each: diffusion=[g1, g2]."
            )
        return program

    def _check_tangent(self, points: Array, times: Any = 0.0) -> None:
        """Raise unless the field is finite and tangent at these points and times."""
        program, manifold = self._program, self.manifold
        times = np.broadcast_to(times, len(points))
        vectors = program(points, times)

        def place(i: Any) -> str:
            return brief(points[i]) + ("" if self.autonomous else f" and t = {times[i]:g}")

        lengths = manifold._norm(vectors)
        if not np.isfinite(lengths).all():
            where = place(np.isfinite(lengths).argmin())
            raise InputError(f"{self._label} is not finite at {where}.")
        normal = manifold._norm(vectors - manifold.to_tangent(vectors, points))
        excess = normal - 1e-8 * np.maximum(lengths, np.median(lengths))
        if (excess > 0).any():  # the field may be nothing but the rounding of its terms
            excess -= 1e-12 * manifold._norm(np.nan_to_num(program.magnitude(points, times)))
        if (excess > 0).any():
            i = excess.argmax()
            raise InputError(
                f"{self._label} is not tangent to {manifold}: at {place(i)} it is "
                f"{brief(vectors[i])}, whose normal part has length {normal[i]:.3g}. "
                "manifold.to_tangent(v, z) removes that part; an Itô drift goes to SDE.from_ito."
            )


class FunctionField(VectorField):
    """The field that a plain function gives."""

    def __init__(
        self,
        manifold: Manifold,
        function: Callable[..., Any],
        parameters: Mapping[str, Any] | None = None,
        name: str = "X",
    ) -> None:
        super().__init__(manifold, parameters, name)
        self.function = function

    def _function(self) -> Callable[..., Any]:
        return self.function

    def evaluate(self, point: Array, /) -> Any:
        return self._bound(point)


def as_field(
    value: Any, manifold: Manifold, parameters: Mapping[str, Any], name: str
) -> VectorField:
    """Make a field from None (zero), a function or a field. The given parameters take precedence."""
    if not isinstance(value, VectorField):
        return FunctionField(manifold, _zero if value is None else value, parameters, name)
    if value.manifold != manifold:
        raise InputError(f"The field {name} lives on {value.manifold}, not on {manifold}.")
    return value._replace(_parameters={**value.parameters, **parameters}, name=name)


def _zero(point: Array) -> Array:
    return np.zeros_like(point)
