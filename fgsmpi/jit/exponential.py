"""The complex exponential in few operations, good to 5e-14, in three steps that a kernel may overlap.

The exponent is given in doublings and half turns, so that its whole parts split off by rounding. What
is left goes through rational approximations that share one division. Below 2⁻¹⁰²³ the result is zero;
the caller must keep it below 2¹⁰²³.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .code import Memory
from .elementary import ROUNDER
from .target import WIDTH, aligned_zeros
from .vectors import Real

Array = NDArray[Any]


def _odd_over_even(function: Callable[[Array], Array], terms: int) -> list[float]:
    """r O/E that meets `function` at Chebyshev's nodes: a shift, then the coefficients of E and of O in
    falling powers of r² + shift. E's first two are left out: they are 1 and, by the shift, 0."""
    r = np.cos(np.pi * (np.arange(2 * terms) + 0.5) / (4 * terms + 1))[:, None] / 2
    powers = (r**2) ** np.arange(terms + 1)
    even = function(r) * powers
    solution = np.linalg.solve(np.hstack([even[:, :-1], -r * powers[:, :-1]]), -even[:, -1])
    shift = solution[terms - 1] / terms
    orders = range(terms + 1)
    expand = np.array([[math.comb(n, k) * (-shift) ** (n - k) for n in orders] for k in orders])
    moved_even, moved_odd = expand @ [*solution[:terms], 1], expand[:-1, :-1] @ solution[terms:]
    return [shift, *moved_even[-3::-1], *moved_odd[::-1]]


class Constants(NamedTuple):
    """Vectors, read from memory at each use. Left to itself, LLVM would crowd the registers with them."""

    rounding: Any
    """2¹¹, ROUNDER with the bias of a double's exponent, and the least number of doublings."""
    turn: Any
    growth: Any


def constant_tables() -> Constants:
    turn = _odd_over_even(lambda r: np.tan(r * math.pi / 2), 3)
    growth = _odd_over_even(lambda f: np.tanh(f * math.log(2) / 2), 2)
    tables = []
    for numbers in ([2**11, ROUNDER + 1023, -1023], turn, growth):
        tables.append(aligned_zeros(len(numbers), WIDTH))
        tables[-1].T[:] = numbers
    return Constants(*tables)


def _even_and_odd(r: Real, table: Memory) -> tuple[Real, Real]:
    terms = table.shape[0] // 2
    even = square = r.fused(r, table[0, 0])
    for number in range(1, terms):
        even = even.fused(square, table[number, 0])
    odd = table[terms, 0]
    for number in range(terms + 1, 2 * terms):
        odd = odd.fused(square, table[number, 0])
    return even, odd


def split(constants: Constants, doublings: Real, half_turns: Real) -> list[Real]:
    """f, r and ±2ⁿ, such that 2^doublings exp(iπ half_turns) = ±2ⁿ 2^f exp(iπr)."""
    to_sign, biased, least = (constants.rounding[number, 0] for number in range(3))
    doublings = doublings.maximum(least)
    n, turns = doublings.intrinsic("rint"), half_turns.intrinsic("rint")
    # The low twelve bits of this sum become a double's sign and exponent.
    packed = turns.fused(to_sign, n) + biased
    return [doublings - n, half_turns - turns, (packed.bits() << 52).as_real()]


def approximate(constants: Constants, f: Real, r: Real, scale: Real) -> list[Real]:
    """The numerator and denominator of ±2ⁿ 2^f, and a and b of exp(iπr) = (a + ib)²/(a² + b²)."""
    a, b = _even_and_odd(r, constants.turn)
    b = r * b
    even, odd = _even_and_odd(f, constants.growth)
    return [scale * f.fused(odd, even), (-f).fused(odd, even), a, b]


def divide(numerator: Real, denominator: Real, a: Real, b: Real) -> list[Real]:
    """A size, and the factors that make it the real part and half the imaginary part."""
    squared = a * a
    return [numerator / (denominator * b.fused(b, squared)), (-b).fused(b, squared), a * b]
