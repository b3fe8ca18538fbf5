"""Flat space."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

import stratoman as sm


class Euclidean(sm.Manifold):
    """R^dim, for equations with no constraint and as a factor of a product."""

    compact, connected = False, True
    geomstats_class = "Euclidean"

    def __init__(self, dim: int = 1) -> None:
        self.shape = (sm.check.integer(dim, "dim", at_least=1),)

    def constraint(self, point: NDArray) -> Any:
        return []

    def project(self, point: Any) -> NDArray:
        return self.as_points(point).copy()

    def scatter(self, n: int, rng: np.random.Generator) -> NDArray:
        return rng.normal(size=(n, *self.shape))

    @cached_property
    def space(self) -> Any:
        return sm.import_geomstats("euclidean").Euclidean(self.dim)
