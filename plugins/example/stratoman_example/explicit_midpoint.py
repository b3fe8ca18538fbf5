from typing import Any

from numpy.typing import NDArray

import stratoman as sm


class ExplicitMidpoint(sm.Integrator):
    """Take half a step, read the fields there, and take the whole step with them."""

    strong_order = weak_order = 1

    def stepper(self, sde: sm.StratonovichSDE) -> sm.Step:
        project = sde.manifold.project

        def step(point: NDArray, t: Any, dt: Any, dw: NDArray) -> NDArray:
            middle = project(point + sde.increment(point, t, dt, dw) / 2)
            return project(point + sde.increment(middle, t + dt / 2, dt, dw))

        return step
