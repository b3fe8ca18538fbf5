"""Conformance checks for plugin authors.

Each takes an instance or an installed name. It returns None, or raises an `AssertionError` that
lists what is wrong. All are seeded, and none needs pytest.
"""

from stratoman.testing.integrators import check_integrator
from stratoman.testing.manifolds import check_manifold
from stratoman.testing.models import check_model

__all__ = ["check_integrator", "check_manifold", "check_model"]
