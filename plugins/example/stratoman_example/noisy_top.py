from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

import stratoman as sm
from stratoman_example.ellipsoid import Ellipsoid


class NoisyTop(sm.StratonovichSDE):
    """dm = m × ω dt + σ e₃ × ω ∘dW: a rigid body under a random torque that does no work.

    The angular momentum m stays on an ellipsoid of constant energy, and ω = m / axes².
    """

    def __init__(self, axes: Any = (1, 2, 3), sigma: Any = 1) -> None:
        self.ellipsoid = Ellipsoid(axes)
        super().__init__(self.ellipsoid, {"sigma": sigma})

    def fields(self) -> tuple[Any, Sequence[Any]]:
        def omega(m: NDArray) -> NDArray:
            return m / self.ellipsoid.axes**2

        def torque(m: NDArray, sigma: Any) -> NDArray:
            return sigma * np.cross([0, 0, 1], omega(m))

        return lambda m: np.cross(m, omega(m)), [torque]

    @property
    def defaults(self) -> sm.Defaults:
        return sm.Defaults(x0=self.ellipsoid.axes * [1, 0, 0], t_end=100, dt=0.02)
