"""The normalised Riemannian volume."""

from typing import Any

import numpy as np

from stratoman.base.checks import Array
from stratoman.base.errors import InputError
from stratoman.geometry import Manifold
from stratoman.measures.discrete import Dirac
from stratoman.measures.group import Frame, Group
from stratoman.measures.measure import Integrand, Measure, Rule
from stratoman.measures.orbit import polynomial_average


class Volume(Measure):
    """The normalised Riemannian volume of a compact manifold. On SO(n) it is the Haar measure."""

    def __init__(self, manifold: Manifold) -> None:
        super().__init__(manifold)
        if manifold.compact is False:
            cone = manifold.cone()
            hint = f" Its level sets, such as {cone[0]}, have one." if cone else ""
            raise InputError(f"{manifold} is not compact, so it has no normalised volume.{hint}")

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        return self.manifold.sample_volume(n, rng)

    def quadrature(self, degree: int) -> Rule | None:
        return self.manifold.quadrature(degree)

    def _average(self, integrand: Integrand) -> Any:
        manifold, exact = self.manifold, None
        if integrand.degree is not None and self.quadrature(integrand.degree) is None:
            matrices = manifold.symmetries()
            if matrices is not None:
                layout = np.arange(manifold.size).reshape(matrices.shape[-1], -1)
                group = Group(Frame.of_layout(manifold.shape, layout), matrices.astype(float))
                exact = polynomial_average(group, Dirac(manifold, manifold.probes[0]), integrand)
        return super()._average(integrand) if exact is None else exact

    def __repr__(self) -> str:
        return f"the normalised volume of {self.manifold}"
