"""Finding manifolds, models, integrators and studies by name."""

from stratoman.plugin.hooks import hookimpl
from stratoman.plugin.registry import (
    PluginError,
    from_geomstats,
    integrator,
    manifold,
    model,
    plugins,
)

__all__ = [
    "PluginError",
    "from_geomstats",
    "hookimpl",
    "integrator",
    "manifold",
    "model",
    "plugins",
]
