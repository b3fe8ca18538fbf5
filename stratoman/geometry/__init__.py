"""Manifolds, vector fields and their calculus."""

from stratoman.geometry.calculus import bracket, divergence
from stratoman.geometry.fields import VectorField, field
from stratoman.geometry.geomstats_bridge import import_geomstats
from stratoman.geometry.level_set import LevelSet
from stratoman.geometry.manifold import Manifold
from stratoman.geometry.product import Product

__all__ = [
    "LevelSet",
    "Manifold",
    "Product",
    "VectorField",
    "bracket",
    "divergence",
    "field",
    "import_geomstats",
]
