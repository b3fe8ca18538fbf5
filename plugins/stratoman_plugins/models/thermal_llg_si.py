"""The thermal Landau-Lifshitz-Gilbert equation in SI units."""

from collections.abc import Mapping
from typing import Any

import stratoman as sm
from stratoman_plugins.models.thermal_llg import ThermalLLG

#: In J/K.
BOLTZMANN = 1.380649e-23
#: The magnitude for a free electron, in rad/(s T).
ELECTRON_GYROMAGNETIC_RATIO = 1.76085963e11


class ThermalLLGSI(ThermalLLG):
    """A macrospin in SI units. Times are in seconds, so a typical step is dt = 1e-13.

    It is Gilbert's equation dm/dt = −γ m × B + α m × dm/dt for the unit vector m, with γ > 0,

        B = −∇E/(M_s V) + m × a + B_thermal,     E = −M_s V field·m − K V (axis·m)² + …,

    and white noise of the intensity 2 α k_B T/(γ M_s V) in each component of B_thermal.
    Fields are μ₀H in tesla. There is no demagnetising field: put it into K or `energy`.

    Parameters
    ----------
    saturation : M_s, in A/m
    volume : V, in m³
    field : in T
    anisotropy : K, in J/m³
    temperature : in K
    energy, exchange : in J
    spin_torque : a, in T. For a current I of polarisation η it is ħηI/(2e M_s V).
    gyromagnetic_ratio : γ, in rad/(s T)
    axis, damping, parameters : as for `ThermalLLG`, where the accepted forms are given too
    """

    def __init__(
        self,
        *,
        saturation: Any,
        volume: Any,
        damping: Any,
        temperature: Any,
        field: Any = (0, 0, 0),
        anisotropy: Any = 0,
        axis: Any = (0, 0, 1),
        energy: Any = None,
        spin_torque: Any = None,
        exchange: Any = None,
        gyromagnetic_ratio: Any = ELECTRON_GYROMAGNETIC_RATIO,
        parameters: Mapping[str, Any] | None = None,
    ) -> None:
        material = {
            "saturation": saturation,
            "volume": volume,
            "gyromagnetic_ratio": gyromagnetic_ratio,
        }
        super().__init__(
            field,
            anisotropy,
            axis,
            damping=damping,
            temperature=temperature,
            energy=energy,
            spin_torque=spin_torque,
            exchange=exchange,
            parameters={**(parameters or {}), **material},
        )

    def validate(self) -> None:
        for name in ("saturation", "volume", "gyromagnetic_ratio"):
            sm.check.number(self.parameters[name], name, above=0)
        super().validate()

    def _units(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """An energy times γ/(M_s V) is a frequency, and then the time is in seconds."""
        gamma, volume = values["gyromagnetic_ratio"], values["volume"]
        per_joule = gamma / (values["saturation"] * volume)
        return {
            "field": gamma,
            "anisotropy": per_joule * volume,
            "temperature": per_joule * BOLTZMANN,
            "energy": per_joule,
        }
