"""The abstract probability measure."""

import abc
from typing import Any

import numpy as np

from stratoman.base import checks, memory
from stratoman.base.checks import Array
from stratoman.base.immutable import Immutable
from stratoman.geometry.manifold import Manifold, check_manifold


class Measure(Immutable):
    """A probability measure on a manifold."""

    def __init__(self, manifold: Manifold) -> None:
        self.manifold = check_manifold(manifold)

    @abc.abstractmethod
    def draw(self, n: int, rng: np.random.Generator) -> Array:
        """Return `n` independent points, shape (n, *manifold.shape)."""

    def sample(self, n: int, seed: Any = None) -> Array:
        """Return `n` independent points. The same seed gives the same points."""
        n = checks.integer(n, "n")
        memory.require(4 * n * self.manifold.size, f"{n:,} points", "Draw fewer at a time.")
        return self.draw(n, np.random.default_rng(checks.seed(seed)))
