"""Measures on finitely many points."""

from typing import Any

import numpy as np

from stratoman.base import checks
from stratoman.base.checks import Array, brief
from stratoman.base.errors import InputError
from stratoman.base.estimate import estimate
from stratoman.geometry import Manifold
from stratoman.measures.measure import Integrand, Measure, Rule, normalised


class Empirical(Measure):
    """The measure with the given weights at the given points.

    Parameters
    ----------
    manifold : Manifold
    points : array, shape (n, *manifold.shape)
    weights : array, shape (n,), optional
        Not negative. They are scaled to sum to 1, and are equal by default.
    """

    def __init__(self, manifold: Manifold, points: Any, weights: Any = None) -> None:
        super().__init__(manifold)
        if checks.array(points, "points").size == 0:
            raise InputError("points is empty, but a measure needs at least one point.")
        self.points = manifold.admit(points, "points").reshape(-1, *manifold.shape)
        self.weights = normalised(weights, len(self.points))
        self.points.flags.writeable = self.weights.flags.writeable = False

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        return self.points[rng.choice(len(self.points), n, p=self.weights)]

    def quadrature(self, degree: int) -> Rule:
        return self.points[self.weights > 0], self.weights[self.weights > 0]

    def _average(self, integrand: Integrand) -> Any:
        return estimate(integrand.mean(*self.quadrature(0)), "a finite sum")

    def __repr__(self) -> str:
        if len(self.points) == 1:
            return f"the Dirac measure at {brief(self.points[0])}"
        return f"the empirical measure of {len(self.points):,} points of {self.manifold}"


class Dirac(Empirical):
    """The measure that sits at one point."""

    def __init__(self, manifold: Manifold, x: Any) -> None:
        Measure.__init__(self, manifold)
        if manifold.batch_shape(manifold.admit(x, "x")):
            raise InputError("x must be one point. For several, use sm.Empirical.")
        super().__init__(manifold, x)


class Sample(Empirical):
    """Independent draws that stand in for a measure. Its averages carry standard errors."""

    estimated = True

    def __init__(self, manifold: Manifold, points: Array, origin: str) -> None:
        super().__init__(manifold, points)
        self.origin = origin

    def _average(self, integrand: Integrand) -> Any:
        return integrand.sample_mean(self.points)

    def __repr__(self) -> str:
        return f"an estimate by {len(self.points):,} points: {self.origin}"
