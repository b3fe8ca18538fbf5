"""One-step schemes."""

from stratoman.integration.integrator import Integrator, LiftedStep, Step

__all__ = ["Integrator", "LiftedStep", "Step"]
