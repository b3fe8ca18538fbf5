"""Manifolds and vector fields."""

from stratoman.geometry.fields import VectorField
from stratoman.geometry.geomstats_bridge import import_geomstats
from stratoman.geometry.manifold import Manifold

__all__ = ["Manifold", "VectorField", "import_geomstats"]
