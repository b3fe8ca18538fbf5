"""sin, cos, exp and log on whole vectors. The C library would take one lane at a time.

Each reduces its argument and sums a short polynomial, and is right to a few last places.
"""

import math
from collections.abc import Sequence
from fractions import Fraction

from stratoman.compiler.ir import REAL, WORD, Lanes

#: Adding this rounds a real to an integer, which then stands in its lowest bits.
_ROUND = 1.5 * 2.0**52
_HALF_PI = (math.pi / 2, 6.123233995736766e-17, -1.4973849048591698e-33)
_LOG_2 = (math.log(2), 2.3190468138462996e-17)
ONE_BITS, _SQRT_HALF_BITS = 0x3FF0000000000000, 0x3FE6A09E667F3BCD
MANTISSA, SIGN = 2**52 - 1, 2**63


def _economised(taylor: list[Fraction], top: Fraction, n_terms: int) -> list[float]:
    """Shorten a series on [0, top], by subtracting multiples of Chebyshev polynomials.

    The arithmetic is exact, so every machine gets the same coefficients. The constant term is
    kept, which keeps the relative error small near 0.
    """
    rest = taylor[1:]
    while len(rest) >= n_terms:
        n = len(rest) - 1
        chebyshev = [
            Fraction(n * math.comb(n + k, 2 * k), n + k) * (-4 / top) ** k for k in range(n + 1)
        ]
        rest = [c - rest[n] / chebyshev[n] * t for c, t in zip(rest[:n], chebyshev, strict=False)]
    return [float(c) for c in (taylor[0], *rest)]


_SIN, _COS = (
    _economised(
        [Fraction((-1) ** n, math.factorial(2 * n + odd)) for n in range(12)],
        Fraction(5, 8),
        8 - odd,
    )
    for odd in (1, 0)
)
_ARTANH = _economised([Fraction(1, 2 * n + 1) for n in range(14)], Fraction(295, 10_000), 7)


def _horner(x: Lanes, coefficients: Sequence[float]) -> Lanes:
    total = x.like(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


def _reduce(x: Lanes, period: Sequence[float]) -> tuple[Lanes, Lanes, Lanes]:
    """Write x = n × period + r. Return n as a real, a word that ends in n, and r."""
    shifted = x * (1 / period[0]) + _ROUND
    n = shifted - _ROUND
    for part in period:
        x = x.code.intrinsic("fma", n, n.like(-part), x)
    return n, shifted.view(WORD), x


def sqrt(x: Lanes) -> Lanes:
    return x.code.intrinsic("sqrt", x)


def small_sin(x: Lanes) -> Lanes:
    """For |x| ≤ π/4."""
    return x * _horner(x * x, _SIN)


def flip_sign(x: Lanes, word: Lanes) -> Lanes:
    """Negate x where the highest bit of the word is set."""
    return (x.view(WORD) ^ (word & SIGN)).view(REAL)


def sin(x: Lanes, quarter_turns: int = 0) -> Lanes:
    _, quadrant, r = _reduce(x, _HALF_PI)
    quadrant = quadrant + quarter_turns
    sine, cosine = small_sin(r), _horner(r * r, _COS)
    value = flip_sign(((quadrant << 63) < 0).choose(cosine, sine), quadrant << 62)
    # Further out, neighbouring reals are a good part of a period apart.
    return (abs(x) < 1e14).choose(value, math.nan)


def cos(x: Lanes) -> Lanes:
    return sin(x, quarter_turns=1)


def exp(x: Lanes) -> Lanes:
    n, _, r = _reduce((x > 710).choose(710, (x < -746).choose(-746, x)), _LOG_2)
    value = _horner(r, [1 / math.factorial(k) for k in range(14)])
    # 2ⁿ comes in two halves, so that overflow and gradual underflow happen as they should.
    half = x.code.intrinsic("floor", n * 0.5)
    for power in (half, n - half):
        value = value * (((power + _ROUND).view(WORD) << 52) + ONE_BITS).view(REAL)
    return value


def normal_log(x: Lanes, factor: float = 1) -> Lanes:
    """Return factor × log x for a positive normal x = 2ⁿ m, with m in [√½, √2)."""
    bits = x.view(WORD) + (ONE_BITS - _SQRT_HALF_BITS)
    n = ((bits >> 52) | 0x4330000000000000).view(REAL) - (2.0**52 + 1023)
    m = ((bits & MANTISSA) + _SQRT_HALF_BITS).view(REAL)
    s = (m - 1) / (m + 1)  # log m = 2 artanh s
    return n * (factor * _LOG_2[0]) + s * _horner(s * s, [2 * factor * c for c in _ARTANH])


def log(x: Lanes) -> Lanes:
    tiny = x < 1e-300
    value = normal_log(tiny.choose(x * 2.0**100, x)) - tiny.choose(100 * _LOG_2[0], 0)
    special = x.equals(0).choose(-math.inf, (x < 0).choose(math.nan, x))
    return ((x > 0) & (x < math.inf)).choose(value, special)
