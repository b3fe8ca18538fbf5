"""Finding manifolds, models, integrators and studies by name."""

from stratoman.plugin.hooks import hookimpl
from stratoman.plugin.registry import PluginError, integrator, manifold, model, plugins

__all__ = ["PluginError", "hookimpl", "integrator", "manifold", "model", "plugins"]
