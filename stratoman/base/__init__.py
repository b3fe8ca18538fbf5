"""Errors, argument checks and immutability, which every layer uses."""

from stratoman.base import checks as check
from stratoman.base.errors import (
    ConvergenceError,
    InputError,
    InputTypeError,
    NotApplicableError,
    SimulationError,
    StorageError,
    StratomanError,
    StratomanWarning,
)

__all__ = [
    "ConvergenceError",
    "InputError",
    "InputTypeError",
    "NotApplicableError",
    "SimulationError",
    "StorageError",
    "StratomanError",
    "StratomanWarning",
    "check",
]
