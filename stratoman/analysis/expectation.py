"""Means without sampling: E f(u(t)) = (exp(t𝒜) f)(x₀), with 𝒜 as a matrix."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from stratoman.analysis.basis import Basis, Operator, generator_at, ladder
from stratoman.analysis.facts import Facts
from stratoman.analysis.spectrum import keeps_degrees, require_compact
from stratoman.analysis.symmetry import in_frame
from stratoman.base import checks, memory
from stratoman.base.checks import Array
from stratoman.base.doubt import OverBudget, Undecidable
from stratoman.base.errors import InputError, NotApplicableError, warn
from stratoman.base.estimate import estimate
from stratoman.equations import SDE, StratonovichSDE
from stratoman.geometry.formula import Formula
from stratoman.measures.group import Frame
from stratoman.measures.measure import Integrand, Measure, as_measure
from stratoman.measures.mixture import atoms
from stratoman.symbolic.arrays import variables
from stratoman.symbolic.monomials import MonomialSpace, expand
from stratoman.symbolic.program import Program

#: The highest degree of a polynomial whose exact mean is computed.
MAX_DEGREE = 100


def expectation(
    sde: StratonovichSDE, f: Callable[..., Any], x0: Any, t: Any, *, degree: int | None = None
) -> Any:
    """Return E f(u(t)) without sampling.

    It is exact for a polynomial f if the generator keeps degrees, as under (C). Otherwise it is
    a Galerkin approximation, which needs a compact manifold.

    Parameters
    ----------
    sde : an equation whose fields do not depend on the time
    f : function of one point, with values of any shape
    x0 : point, array of points (with equal weights), or Measure
    t : a time, or an array of times
    degree : int, optional
        Of the approximation. By default it rises until the result settles.

    Returns
    -------
    float or array, shape (*t.shape, *shape of f), with `.exact`, `.error` and `.method`
    """
    facts, times, start = Facts(sde), check_times(t), as_measure(x0, sde.manifold, "x0")
    degree = degree if degree is None else checks.integer(degree, "degree", at_least=1)
    recorded, x = record(sde, f), variables(sde.manifold.shape)
    integrand = Integrand.of(Program([x], np.ravel(recorded(x))))
    result = means(facts, integrand, start, times.ravel(), degree)
    shape = times.shape + recorded.shape
    error = None if result.exact else result.error.reshape(shape)
    return estimate(np.asarray(result).reshape(shape), result.method, error)


def check_times(t: Any) -> Array:
    times = checks.array(t, "t")
    if (times < 0).any():
        raise InputError(f"t must not be negative, but it contains {times.min():g}.")
    return times


def record(sde: StratonovichSDE, f: Any) -> Program:
    """Trace a function of the point, which may name the parameters."""
    program, x = (
        Formula.of(f, sde.manifold, sde.parameters, "f").program,
        variables(sde.manifold.shape),
    )
    if program.reads(1):
        raise InputError("f must be a function of the point alone, not of the time.")
    return Program([x], program(x, 0))


def means(facts: Facts, f: Integrand, start: Measure, times: Array, degree: int | None) -> Any:
    if (f.degree or 0) > MAX_DEGREE:
        raise InputError(f"f has degree {f.degree}, and the limit is {MAX_DEGREE}.")
    closed, frame = keeps_degrees(facts), None
    if f.degree is not None and (not closed or facts.sde.linear_action() is not None):
        with contextlib.suppress(Undecidable), facts.working():
            frame = facts.frame
        if frame is not None:
            return _on_monomials(facts, frame, f, start, times)
    if f.degree is not None and closed:
        return _on_basis(facts.sde, f, start, times, Basis(facts.manifold, f.degree), exact=True)
    if f.degree is not None and _cone_keeps_degrees(facts):
        return _on_level_sets(facts, f, start, times)
    require_compact(facts)
    for trial in [degree] if degree else ladder(facts.manifold, (f.degree or 0) + 2, 1000):
        basis = Basis(facts.manifold, trial, extra=8)
        result = _on_basis(facts.sde, f, start, times, basis, exact=False)
        size = np.abs(f.function(basis.points)).max()
        if result.error.max(initial=0) <= 1e-9 * size:
            break
    if result.error.max(initial=0) > 0.01 * size:
        warn(
            f"The mean has not settled at degree {trial}: its error is about "
            f"{result.error.max():.1g}. Try a higher degree, or sm.simulate."
        )
    return result


def _evolve(matrix: Any, moments: Array, times: Array) -> Array:
    """Return moments · exp(t M) for each time, stepping from each time to the next."""
    from scipy.linalg import expm
    from scipy.sparse.linalg import expm_multiply

    memory.require(len(times) * len(moments), f"{len(times):,} times", "Ask for fewer at once.")
    size, dense = abs(matrix).sum(axis=0).max(), isinstance(matrix, np.ndarray)
    if not dense and size * times.max(initial=0) * matrix.nnz > 2e10:
        raise NotApplicableError(
            "t is too large for a polynomial with this many terms. For the limit, see "
            "sm.ergodic_decomposition."
        )
    rows, now, propagator, length = np.empty((len(times), len(moments))), 0.0, None, np.nan
    for i in np.argsort(times):
        gap = times[i] - now
        if gap > 0 and not (dense and (len(moments) < 200 or size * gap > 100)):
            moments, now = expm_multiply(matrix.T * gap, moments), times[i]
        elif gap > 0:
            # Equal steps share one exponential.
            if not abs(gap - length) <= 1e-14 * times[i]:
                propagator, length = expm(matrix * gap), gap
            moments, now = moments @ propagator, now + length
        rows[i] = moments
    return rows


def _combine(matrix: Any, coefficients: Array, moments: Any, times: Array, method: str) -> Any:
    """Pair the evolved moments with the coefficients, and see whether anything spoils exactness."""
    values = _evolve(matrix, np.asarray(moments), times) @ coefficients
    if not np.isfinite(values).all():
        raise NotApplicableError("The mean overflows at these times.")
    size = np.linalg.norm(coefficients, axis=0)
    rounding = 1e-16 * abs(matrix).max() * times[:, None] * size
    if moments.exact and (rounding <= 1e-8 * size).all():
        return estimate(values, method)
    error = np.minimum(rounding, size) + size * np.linalg.norm(moments.error)
    return estimate(
        values,
        f"{method}; the error is from rounding over a long time, or from the start "
        f"({moments.method})",
        error,
    )


def _on_monomials(facts: Facts, frame: Frame, f: Integrand, start: Measure, times: Array) -> Any:
    r: Any = facts.representation
    sde, x, y = (
        facts.sde,
        variables(frame.shape),
        variables((frame.n, len(frame.backward) // frame.n)),
    )
    matrices = [
        float(s) * in_frame(r, frame, g) for s, g in zip(r.scales, r.generators, strict=True)
    ]
    try:
        polynomials = expand(Program([y], f.function(frame.decode(y, None))))
        space = MonomialSpace(polynomials, matrices, y.shape[1])
    except OverBudget as obstacle:
        raise InputError(
            f"f has too high a degree on {sde.manifold}: {obstacle}, which is the limit."
        ) from None
    drift, *noises = space.derivations
    matrix = sum((noise @ noise / 2 for noise in noises), drift)
    moments = start._average(Integrand.of(Program([x], space.evaluate(frame.encode(x)[0].ravel()))))
    matrix = matrix.toarray() if matrix.shape[0] <= 1500 else matrix
    return _combine(
        matrix,
        space.coefficients,
        moments,
        times,
        "the exponential of the generator on polynomials",
    )


def _on_basis(
    sde: StratonovichSDE, f: Integrand, start: Measure, times: Array, basis: Basis, exact: bool
) -> Any:
    matrix = basis.project(basis.apply(generator_at(sde, basis.points)))
    coefficients = basis.project(f.function(basis.points))
    moments = start._average(Integrand(basis.evaluate, basis.degree, True))
    result = _combine(
        matrix, coefficients, moments, times, "the exponential of the generator on polynomials"
    )
    if exact:
        return result
    # Two coarser results, since one can agree with the finer by a coincidence or a symmetry.
    ends = {basis.ends[max(basis.degree - k, 0)] for k in (2, 3)}
    coarse = [_evolve(matrix[:n, :n], moments[:n], times) @ coefficients[:n] for n in ends]
    error = (
        np.abs(np.asarray(result) - coarse).max(axis=0)
        + result.error
        + 1e-14 * np.linalg.norm(coefficients, axis=0)
    )
    return estimate(
        result,
        f"a Galerkin approximation of degree {basis.degree}, and its change from lower degrees",
        error,
    )


def _cone_keeps_degrees(facts: Facts) -> bool:
    try:
        with facts.working():
            if facts.cone is None:
                return False
            unit, (drift, *noises) = facts.cone[0].manifold, facts.cone[0].fields
            parts = [SDE(unit, drift), *(SDE(unit, None, [G]) for G in noises)]
            return all(Facts(part).polynomial_obstacle is None for part in parts)
    except Undecidable:
        return False


def _on_level_sets(facts: Facts, f: Integrand, start: Measure, times: Array) -> Any:
    """On the level set of scale r the equation is that of the unit one, each field times r^k."""
    from scipy.linalg import expm

    assert facts.cone is not None
    assert f.degree is not None
    unit, mask, powers = facts.cone
    basis = Basis(unit.manifold, f.degree)
    fields = unit.fields
    operators = [Operator(fields[0](basis.points).reshape(len(basis.points), -1))]
    operators += [generator_at(SDE(unit.manifold, None, [G]), basis.points) for G in fields[1:]]
    matrices = np.array([basis.project(basis.apply(operator)) for operator in operators])
    exponents = np.array([powers[0], *(2 * power for power in powers[1:])])

    def from_each(points: Array) -> Array:
        scales = np.linalg.norm(points[:, mask], axis=1)
        values = np.repeat(
            f.function(points)[:, None], len(times), axis=1
        )  # right for those at rest
        mantissas, binades = np.frexp(scales)
        rounded = np.ldexp(mantissas.round(14), binades)
        for r in np.unique(rounded[scales > 0]):
            here, stretch = rounded == r, np.where(mask, r, 1)
            coefficients = basis.project(f.function(basis.points * stretch))
            evolved = (
                expm(times[:, None, None] * np.tensordot(r**exponents, matrices, 1)) @ coefficients
            )
            values[here] = np.einsum("pi,tik->ptk", basis.evaluate(points[here] / stretch), evolved)
        return values

    # For a given scale the result is a polynomial, so a rule is exact if its scales are.
    finite = atoms(start) is not None or (
        start.manifold.compact
        and np.ptp(np.linalg.norm(start.manifold.probes[:, mask], axis=1)) < 1e-13
    )
    if finite:
        result = start._average(Integrand(from_each, f.degree, True))
    else:
        result = Integrand(from_each, None, False).sample_mean(start.sample(4096, seed=0))
    return estimate(
        result,
        f"exact on each level set, then {result.method}",
        None if result.exact else result.error,
    )
