"""A plugin to copy: one manifold, one model and one integrator."""

from typing import Any

import stratoman as sm
from stratoman_example.ellipsoid import Ellipsoid
from stratoman_example.explicit_midpoint import ExplicitMidpoint
from stratoman_example.noisy_top import NoisyTop


@sm.hookimpl
def stratoman_manifolds() -> dict[str, Any]:
    return {"ellipsoid": Ellipsoid}


@sm.hookimpl
def stratoman_models() -> dict[str, Any]:
    return {"noisy_top": NoisyTop}


@sm.hookimpl
def stratoman_integrators() -> dict[str, Any]:
    return {"explicit_midpoint": ExplicitMidpoint}
