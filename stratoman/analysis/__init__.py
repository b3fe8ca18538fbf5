"""What can be proved and computed about an equation, for the most part without simulating it."""

from stratoman.analysis.analyze import Analysis, analyze
from stratoman.analysis.correlation import correlation
from stratoman.analysis.decomposition import ErgodicDecomposition, ergodic_decomposition
from stratoman.analysis.expectation import expectation
from stratoman.analysis.invariance import is_ergodic, is_invariant
from stratoman.analysis.lie import LieAlgebra, lie_algebra
from stratoman.analysis.spectrum import Spectrum, spectrum
from stratoman.analysis.stationary import invariant_measure
from stratoman.analysis.verdict import UndecidedError, Verdict

__all__ = [
    "Analysis",
    "ErgodicDecomposition",
    "LieAlgebra",
    "Spectrum",
    "UndecidedError",
    "Verdict",
    "analyze",
    "correlation",
    "ergodic_decomposition",
    "expectation",
    "invariant_measure",
    "is_ergodic",
    "is_invariant",
    "lie_algebra",
    "spectrum",
]
