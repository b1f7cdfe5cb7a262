"""Branch-free elementary functions on vectors, good to a few units in the last place.

The C library's exp, sin and cos take one number at a time, and would be most of every kernel's time.
"""

import math
from collections.abc import Sequence

from .target import WIDTH
from .vectors import Complex, Real

# Adding this rounds to an integer, and leaves that integer in the low bits.
ROUNDER = 1.5 * 2.0**52
# Constants in parts with trailing zero bits, so that multiples of them are exact.
_LOG2_PARTS = (0.6931471803691238, 1.9082149292705877e-10)
_HALF_PI_PARTS = (1.5707963267341256, 6.077100506506192e-11)
_EXP_SERIES = [1 / math.factorial(k) for k in range(1, 13)]
# In r²: r odd/even is 2 tanh(r/2) to 1e-17 for |r| < ½ log 2. They were fitted at Chebyshev's nodes.
_TANH_ODD = [1008.3274515565972, 28.005846905188303, 0.06663421822135325]
_TANH_EVEN = [1008.3274515565972, 112.0331345349019, 1.0]
_SIN_SERIES = [(-1) ** k / math.factorial(2 * k + 1) for k in range(8)]
_COS_SERIES = [(-1) ** k / math.factorial(2 * k) for k in range(9)]


def _horner(x: Real, coefficients: Sequence[float]) -> Real:
    total = x.like(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


def _series(x: Real, coefficients: Sequence[float]) -> Real:
    """Even and odd terms apart: Horner's one long chain would leave the processor waiting."""
    square = x * x
    return _horner(square, coefficients[1::2]) * x + _horner(square, coefficients[::2])


def _exp_parts(x: Real) -> tuple[Real, Real]:
    """(s, f) with exp x = s (1 + f). Clamping makes s exactly 0 or infinite at the ends."""
    x = (x > 710.0).choose(710.0, x)
    x = (x.like(-709.0) > x).choose(-709.0, x)
    rounded = x * (1 / math.log(2)) + (ROUNDER + 1023)
    doublings = rounded - (ROUNDER + 1023)
    rest = x - doublings * _LOG2_PARTS[0] - doublings * _LOG2_PARTS[1]
    scale = (rounded.bits() << 52).as_real()
    if WIDTH == 8:  # A division of so many lanes takes longer than the whole series.
        return scale, rest * _series(rest, _EXP_SERIES)
    square = rest * rest
    odd = rest * _horner(square, _TANH_ODD)
    return scale, odd / (_horner(square, _TANH_EVEN) - 0.5 * odd)


def exp(x: Real) -> Real:
    scale, fraction = _exp_parts(x)
    return scale * (fraction + 1.0)


def _expm1(x: Real) -> Real:
    scale, fraction = _exp_parts(x)
    return scale * fraction + (scale - 1.0)


def cosh(x: Real) -> Real:
    growing = exp(abs(x))
    return 0.5 * growing + 0.5 / growing


def sinh(x: Real) -> Real:
    excess = _expm1(abs(x))
    return (0.5 * excess * (1.0 + 1.0 / (excess + 1.0))).intrinsic("copysign", x)


def tanh(x: Real) -> Real:
    deficit = _expm1(abs(x) * -2.0)
    return (deficit / (deficit + 2.0)).intrinsic("copysign", x)


def cis(x: Real) -> Complex:
    """cos x + i sin x."""
    rounded = x * (2 / math.pi) + ROUNDER
    quarter_turns = rounded - ROUNDER
    rest = x - quarter_turns * _HALF_PI_PARTS[0] - quarter_turns * _HALF_PI_PARTS[1]
    square = rest * rest
    sine, cosine = rest * _horner(square, _SIN_SERIES), _horner(square, _COS_SERIES)
    odd, half_turn = (rounded.bits() & 1) != 0, rounded.bits() << 62 & 1 << 63
    real, imag = odd.choose(-sine, cosine), odd.choose(cosine, sine)
    return Complex(*((part.bits() ^ half_turn).as_real() for part in (real, imag)))


def principal_root(z: Complex) -> Complex:
    larger = (0.5 * (z.squared_modulus().sqrt() + abs(z.real))).sqrt()
    smaller = 0.5 * z.imag / larger
    signed, right = larger.intrinsic("copysign", z.imag), z.real > 0.0
    return Complex(right.choose(larger, abs(smaller)), right.choose(smaller, signed))
