"""Probability measures on a manifold, partitions, and distances between measures."""

from stratoman.measures.measure import Measure
from stratoman.measures.partition import Partition

__all__ = ["Measure", "Partition"]
