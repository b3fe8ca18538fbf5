"""The Landau-Lifshitz-Gilbert equation at a temperature."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

import stratoman as sm
from stratoman_plugins.manifolds.sphere import Sphere

#: The most coupled spins.
MAX_SPINS = 16


class ThermalLLG(sm.StratonovichSDE):
    """A macrospin, or a few coupled ones, in a heat bath; without units.

        dm = −[m × dH + α m × (m × dH)]/(1 + α²),    dH = (−∇E + m × a) dt + √(2αT) ∘dW,
        E  = −field·m − K (axis·m)² − Σ_{i<j} J_ij m_i·m_j + energy(m).

    With no torque a, the invariant density is proportional to exp(−E/T).

    Parameters
    ----------
    field : vector, or function of `t`
    anisotropy : float
        K. A negative value gives an easy plane.
    axis : vector, not zero. Its length does not matter.
    damping : float, not negative
        Gilbert's α.
    temperature : float, not negative, or function of `t`
    energy : function of one point, optional
        A further term of E. It may name `t` and the parameters.
    spin_torque : vector, or function of `t`, optional
        Slonczewski's damping-like torque a, as a field along the polarisation, towards which
        it pushes. Add a field-like torque to `field`.
    exchange : symmetric (k, k) matrix J, optional
        It makes k spins, with points of shape (k, 3). Then `field`, `anisotropy`, `axis` and
        `spin_torque` may have one entry for each spin.
    parameters : mapping, optional
        Further parameters. The functions above receive one by naming it, and a sweep can vary it.

    References
    ----------
    Brown, *Thermal fluctuations of a single-domain particle* (1963).
    """

    def __init__(
        self,
        field: Any = (0, 0, 0),
        anisotropy: Any = 0,
        axis: Any = (0, 0, 1),
        *,
        damping: Any,
        temperature: Any,
        energy: Callable[..., Any] | None = None,
        spin_torque: Any = None,
        exchange: Any = None,
        parameters: Mapping[str, Any] | None = None,
    ) -> None:
        given = {"field": field, "anisotropy": anisotropy, "axis": axis, "damping": damping}
        given |= {"temperature": temperature, "spin_torque": spin_torque, "exchange": exchange}
        if clashes := set(given) & set(parameters or ()):
            raise sm.InputError(f"Give {clashes.pop()} as an argument, not in parameters.")
        if energy is not None and not callable(energy):
            raise sm.InputTypeError(
                "energy must be a function of one point, like `lambda m: m[0] ** 4`."
            )
        timed = ("field", "temperature", "spin_torque")
        self._schedules = {name: given.pop(name) for name in timed if callable(given[name])}
        self._energy, manifold = energy, _spins(exchange)
        optional = ("spin_torque", "exchange")
        constants = {k: v for k, v in given.items() if v is not None or k not in optional}
        super().__init__(manifold, {**constants, **(parameters or {})})

    @staticmethod
    def from_si(**arguments: Any) -> "ThermalLLG":
        """Make the equation in SI units. See `ThermalLLGSI`, or the model `thermal_llg_si`."""
        from stratoman_plugins.models.thermal_llg_si import ThermalLLGSI

        return ThermalLLGSI(**arguments)

    def validate(self) -> None:
        values, shape = self._at(0.0, self._numbers), self.manifold.shape
        for name in ("damping", "temperature"):
            sm.check.number(values[name], name, at_least=0)
        allowed = {"anisotropy": {(), shape[:-1]}}
        allowed |= {
            name: {(3,), shape} for name in ("field", "axis", "spin_torque") if name in values
        }
        for name, shapes in allowed.items():
            if (found := sm.check.array(values[name], name).shape) not in shapes:
                wanted = " or ".join(map(str, sorted(shapes)))
                raise sm.InputError(f"{name} must have shape {wanted}, but it has shape {found}.")
        if not np.any(values["axis"], axis=-1).all():
            raise sm.InputError("axis must not be zero. For no anisotropy, set anisotropy=0.")
        exchange = values.get("exchange", np.zeros((1, 1)))
        if not np.array_equal(exchange, exchange.T) or np.diag(exchange).any():
            raise sm.InputError("exchange must be a symmetric matrix with zeros on its diagonal.")

    @property
    def _numbers(self) -> dict[str, Any]:
        return {name: np.asarray(value, dtype=float)[()] for name, value in self.parameters.items()}

    def _at(self, t: Any, values: Mapping[str, Any]) -> dict[str, Any]:
        """Return the parameters with the functions of the time evaluated."""
        scheduled = {name: _with_named(f, name, t, **values) for name, f in self._schedules.items()}
        return {**values, **{name: np.asarray(v)[()] for name, v in scheduled.items()}}

    def _units(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Return the factors that take each kind of quantity into the equation above."""
        return dict.fromkeys(("field", "anisotropy", "temperature", "energy"), 1)

    def _reduced_energy(self, m: NDArray, t: Any, values: Mapping[str, Any]) -> Any:
        units, axis = self._units(values), values["axis"]
        aligned = np.sum(axis * m, axis=-1) ** 2 / np.sum(axis * axis, axis=-1)
        own = 0 if self._energy is None else _with_named(self._energy, "energy", m, t=t, **values)
        if "exchange" in values:
            own = own - np.sum(values["exchange"] * (m @ m.T)) / 2
        return (
            units["energy"] * own
            - units["field"] * np.sum(values["field"] * m)
            - units["anisotropy"] * np.sum(values["anisotropy"] * aligned)
        )

    def energy(self, m: NDArray, t: Any = 0.0) -> Any:
        """Return E at one point. It can be an observer."""
        values = self._at(t, self._numbers)
        return self._reduced_energy(np.asanyarray(m), t, values) / self._units(values)["energy"]

    def fields(self) -> tuple[Any, Sequence[Any]]:
        directions = np.eye(self.manifold.size, dtype=int).reshape(-1, *self.manifold.shape)
        return self._drift, [partial(self._noise, direction) for direction in directions]

    def _drift(self, m: NDArray, t: Any, **parameters: Any) -> NDArray:
        values = self._at(t, parameters)
        field = -sm.jacobian(lambda x: self._reduced_energy(x, t, values), m)
        if "spin_torque" in values:
            field = field + np.cross(m, self._units(values)["field"] * values["spin_torque"])
        return _response(m, field, values["damping"])

    def _noise(self, direction: NDArray, m: NDArray, t: Any, **parameters: Any) -> NDArray:
        values = self._at(t, parameters)
        temperature = self._units(values)["temperature"] * values["temperature"]
        return _response(
            m, np.sqrt(2 * values["damping"] * temperature) * direction, values["damping"]
        )

    @property
    def defaults(self) -> sm.Defaults:
        """Start along the axis, and run for 3,000 steps of a fiftieth of the shortest time."""
        points = self.manifold.probes
        speeds = [np.abs(field(points)).max() for field in (self.drift, *self.diffusion)]
        dt = float(f"{0.02 / (2 * speeds[0] + 3 * speeds[1] ** 2 or 1):.0e}")
        start = self.manifold.project(np.broadcast_to(self._numbers["axis"], self.manifold.shape))
        return sm.Defaults(start, t_end=3000 * dt, dt=dt)


def _response(m: NDArray, field: NDArray, damping: Any) -> NDArray:
    precession = np.cross(field / (1 + damping * damping), m)
    return precession + np.cross(damping * m, precession)


def _spins(exchange: Any) -> sm.Manifold:
    if exchange is None:
        return Sphere(2)
    shape = sm.check.array(exchange, "exchange").shape
    if len(shape) != 2 or not 2 <= shape[0] == shape[1] <= MAX_SPINS:
        raise sm.InputError(
            f"exchange must be a square matrix for 2 to {MAX_SPINS} spins, such as "
            f"[[0, J], [J, 0]], but it has shape {shape}."
        )
    return sm.Product(*[Sphere(2)] * shape[0])


def _with_named(function: Callable[..., Any], label: str, first: Any, /, **known: Any) -> Any:
    """Call a function with its first argument, and with those others that it names."""
    try:
        others = list(inspect.signature(function).parameters.values())[1:]
    except ValueError:  # a built-in that does not tell
        others = []
    for argument in others:
        named = argument.kind in (argument.POSITIONAL_OR_KEYWORD, argument.KEYWORD_ONLY)
        if named and argument.default is argument.empty and argument.name not in known:
            raise sm.InputError(f"{label} asks for `{argument.name}`. Add it to parameters.")
    return function(first, **{a.name: known[a.name] for a in others if a.name in known})
