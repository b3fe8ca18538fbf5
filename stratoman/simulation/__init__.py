"""Simulating many paths, and keeping the results."""

from stratoman.simulation.run import Run
from stratoman.simulation.simulate import simulate
from stratoman.simulation.storage import load

__all__ = ["Run", "load", "simulate"]
