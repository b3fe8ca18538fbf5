from typing import Any

from numpy.typing import NDArray

import stratoman as sm


class Ellipsoid(sm.Manifold):
    """The surface Σ (x_i / a_i)² = 1 with the semi-axes a."""

    shape = (3,)
    compact = connected = True

    def __init__(self, axes: Any = (1, 2, 3)) -> None:
        self.axes = sm.check.exact_array(axes, "axes", (3,))
        sm.check.number(self.axes.min(), "Each of axes", above=0)

    def constraint(self, point: NDArray) -> Any:
        return point @ (point / self.axes**2) - 1
