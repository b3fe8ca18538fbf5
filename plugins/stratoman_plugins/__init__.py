"""The built-in plugins. They reach stratoman through its entry-point group, as any other does."""

from typing import Any

import stratoman as sm
from stratoman_plugins.integrators.algorithm_a import AlgorithmA
from stratoman_plugins.integrators.algorithm_b import AlgorithmB
from stratoman_plugins.integrators.heun import Heun
from stratoman_plugins.manifolds.special_orthogonal import SpecialOrthogonal
from stratoman_plugins.manifolds.speed_level_set import SpeedLevelSet
from stratoman_plugins.manifolds.sphere import Sphere
from stratoman_plugins.manifolds.tangent_sphere import TangentSphere
from stratoman_plugins.models.geodesic import Geodesic
from stratoman_plugins.models.linear import Linear
from stratoman_plugins.models.llg import LLG

__all__ = [
    "LLG",
    "AlgorithmA",
    "AlgorithmB",
    "Geodesic",
    "Heun",
    "Linear",
    "SpecialOrthogonal",
    "SpeedLevelSet",
    "Sphere",
    "TangentSphere",
]


@sm.hookimpl
def stratoman_manifolds() -> dict[str, Any]:
    return {
        "sphere": Sphere,
        "special_orthogonal": SpecialOrthogonal,
        "tangent_sphere": TangentSphere,
        "speed_level_set": SpeedLevelSet,
    }


@sm.hookimpl
def stratoman_models() -> dict[str, Any]:
    return {"linear": Linear, "llg": LLG, "geodesic": Geodesic}


@sm.hookimpl
def stratoman_integrators() -> dict[str, Any]:
    return {"algorithm_a": AlgorithmA, "algorithm_b": AlgorithmB, "heun": Heun}
