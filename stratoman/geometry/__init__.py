"""Manifolds, vector fields and their calculus."""

from stratoman.geometry.calculus import bracket, divergence
from stratoman.geometry.fields import VectorField, field
from stratoman.geometry.geomstats_bridge import import_geomstats
from stratoman.geometry.manifold import Manifold

__all__ = ["Manifold", "VectorField", "bracket", "divergence", "field", "import_geomstats"]
