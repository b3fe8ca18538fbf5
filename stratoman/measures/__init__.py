"""Probability measures on a manifold, partitions, and distances between measures."""

from stratoman.measures.comparison import distance, test_sample
from stratoman.measures.density import Density
from stratoman.measures.discrete import Dirac, Empirical
from stratoman.measures.measure import Measure
from stratoman.measures.mixture import Mixture
from stratoman.measures.partition import Partition
from stratoman.measures.volume import Volume

__all__ = [
    "Density",
    "Dirac",
    "Empirical",
    "Measure",
    "Mixture",
    "Partition",
    "Volume",
    "distance",
    "test_sample",
]
