"""Tracing an integrator's step."""

import math

import numpy as np

from stratoman.base.checks import Array
from stratoman.base.errors import ConvergenceError, InputError
from stratoman.equations import StratonovichSDE
from stratoman.integration.integrator import Integrator
from stratoman.symbolic.program import Program
from stratoman.symbolic.tracing import opaque, trace

#: A step of more operations than this takes too long to compile, and runs on NumPy and LAPACK.
MAX_COMPILED = 64_000


def record_step(sde: StratonovichSDE, integrator: Integrator, points: Array, dt: float) -> Program:
    """Trace `step(point, t, dt, dw)`, and check the record by a step from some of the points."""
    step, label = integrator.stepper(sde), f"The step of {type(integrator).__name__}"
    points, n_channels = points[[0, len(points) // 2, -1]], sde.n_noises + integrator.extra_channels
    dw = np.random.default_rng(0).uniform(-0.5, 0.5, (3, n_channels)) * math.sqrt(dt)
    try:
        program = trace(step, [points, np.zeros(3), np.full(3, dt), dw], label)
    except ConvergenceError as error:
        raise ConvergenceError(f"{error}, in the first step. Take a dt below {dt:g}.") from None
    if program.shape != sde.manifold.shape:
        raise InputError(
            f"{label} returns shape {program.shape}, but a point has shape {sde.manifold.shape}."
        )
    if len(program.code) > MAX_COMPILED:
        reason = (
            f"{label} takes {len(program.code):,} operations, and {MAX_COMPILED:,} can be compiled"
        )
        return opaque(step, program.input_shapes, program.shape, reason)
    return program
