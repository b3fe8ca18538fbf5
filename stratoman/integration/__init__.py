"""One-step schemes."""

from stratoman.integration.integrator import Integrator, Step

__all__ = ["Integrator", "Step"]
