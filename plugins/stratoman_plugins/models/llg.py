"""The paper's stochastic Landau-Lifshitz-Gilbert equation."""

from collections.abc import Sequence
from typing import Any

import numpy as np

import stratoman as sm
from stratoman_plugins.manifolds.sphere import Sphere


class LLG(sm.StratonovichSDE):
    """dz = −z × h dt − z × (h + h⊥) ∘dW on S².

    Parameters
    ----------
    h : vector
    h_perp : vector perpendicular to h. With zero, z keeps its angle to h.
    """

    def __init__(self, h: Any = (0, 0, 1), h_perp: Any = (0, 1, 0)) -> None:
        super().__init__(Sphere(2), {"h": h, "h_perp": h_perp})

    def validate(self) -> None:
        h, h_perp = (sm.check.array(self.parameters[name], name, (3,)) for name in ("h", "h_perp"))
        # The tolerance lets in vectors that are perpendicular in single precision.
        if abs(h @ h_perp) > 1e-6 * np.linalg.norm(h) * np.linalg.norm(h_perp):
            raise sm.InputError(
                f"h_perp must be perpendicular to h, but h·h_perp = {h @ h_perp:.3g}. "
                f"Its perpendicular part is {(h_perp - (h @ h_perp) / (h @ h) * h).tolist()}."
            )

    def fields(self) -> tuple[Any, Sequence[Any]]:
        return lambda z, h: -np.cross(z, h), [lambda z, h, h_perp: -np.cross(z, h + h_perp)]

    @property
    def defaults(self) -> sm.Defaults:
        return sm.Defaults(x0=np.array([0, 1, 1]) / np.sqrt(2), t_end=60, dt=0.01)
