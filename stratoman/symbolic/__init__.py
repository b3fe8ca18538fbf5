"""Recording NumPy code as a graph of scalar operations, and what can be done with the graph."""

from stratoman.symbolic.arrays import is_traced, solve_definite, where
from stratoman.symbolic.derivatives import jacobian, jvp
from stratoman.symbolic.iteration import fixed_point

__all__ = ["fixed_point", "is_traced", "jacobian", "jvp", "solve_definite", "where"]
