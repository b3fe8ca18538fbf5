"""Stochastic differential equations."""

from stratoman.equations.generator import adjoint, generator
from stratoman.equations.sde import SDE, Defaults, StratonovichSDE

__all__ = ["SDE", "Defaults", "StratonovichSDE", "adjoint", "generator"]
