"""The algebra of the second order: a local solution, carried along a trajectory as a few polynomials.

With x measured from the centre and scaled so that γ = 1, its logarithm is the *jet*

    (φ₂ + φ₃ + φ₄)/ε + a₁ + a₂ + εβ,    where a subscript is a degree, and φ₂ = x²/2 at first.

A kick by k subtracts ikV's terms from φ. A drift by τ convolves with a Gaussian of the variance εc, with
c = iτγ/μ, one axis at a time. Convolving with c = −1 undoes the frozen Gaussian, and β is then the b of the
weight's factor 1 + εb. So b has no quadrature of its own: it is exact for the splitting scheme.

The arithmetic is left to `total(base, pairs)` = base + Σ ab, which may emit it or enter it in a table.
"""

import functools
import itertools
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

Monomial = tuple[int, ...]
Polynomial = dict[Monomial, Any]
Total = Callable[[Any, Sequence[tuple[Any, Any]]], Any]
"""The base may be None, and the first of a pair a float."""

_DEGREES = (2, 3, 4, 1, 2, 0)


@functools.cache
def monomials(size: int) -> list[list[Monomial]]:
    """The monomials of φ₂, φ₃, φ₄, a₁, a₂ and β, in the order in which a jet holds their coefficients."""
    return [list(itertools.combinations_with_replacement(range(size), degree)) for degree in _DEGREES]


def initial_jet(size: int) -> list[complex]:
    squares, *others = monomials(size)
    return [0.5 * (i == j) + 0j for i, j in squares] + [0j] * sum(map(len, others))


class _Algebra:
    def __init__(self, total: Total) -> None:
        self._total = total

    def times(self, factor: Any, p: Polynomial) -> Polynomial:
        return {term: self._total(None, [(factor, value)]) for term, value in p.items()}

    def slope(self, p: Polynomial) -> Polynomial:
        """The derivative along the first axis."""
        return {
            term[1:]: value if term.count(0) == 1 else self._total(None, [(float(term.count(0)), value)])
            for term, value in p.items()
            if 0 in term
        }

    def plus(self, base: Polynomial, *products: tuple[Polynomial, Polynomial]) -> Polynomial:
        pairs = defaultdict(list)
        for p, q in products:
            for (left, a), (right, b) in itertools.product(p.items(), q.items()):
                pairs[tuple(sorted(left + right))].append((a, b))
        return base | {term: self._total(base.get(term), each) for term, each in pairs.items()}

    def half_square(self, p: Polynomial, scaled: Polynomial) -> list[tuple[Polynomial, Polynomial]]:
        """The products that make Cp²/2, where `scaled` is Cp. Each pair of terms is formed once."""
        half, terms = self.times(0.5, scaled), list(p)
        return [
            ({term: p[term]}, {term: half[term]} | {later: scaled[later] for later in terms[place + 1 :]})
            for place, term in enumerate(terms)
        ]

    def substituted(self, p: Polynomial, line: Polynomial) -> Polynomial:
        """With `line` in place of the first variable, by Horner's rule."""
        result: Polynomial = {}
        for power in reversed(range(len(next(iter(p))) + 1)):
            result = self.plus({t[power:]: v for t, v in p.items() if t.count(0) == power}, (result, line))
        return result


def convolved(size: int, jet: Sequence[Any], shrink: Any, variance: Any, total: Total) -> list[Any]:
    """The jet, convolved along its first axis, which then becomes its last.

    `shrink` is 1/(1 − c ∂²φ₂), and `variance` is C = c · shrink. Completing the square leaves a convolution
    with the variance εC at the point x₁ + C ∂φ₂, whose cumulants are taken up to the order ε.
    """
    values, algebra = iter(jet), _Algebra(total)
    phi2, phi3, phi4, a1, a2, beta = ({term: next(values) for term in part} for part in monomials(size))
    times, slope, plus, half_square = algebra.times, algebra.slope, algebra.plus, algebra.half_square
    half = times(0.5, {(): variance})

    across = {term[1:]: value for term, value in phi2.items() if term.count(0) == 1}
    pull = times(variance, across)
    phi2 = plus(phi2, *half_square(across, pull)) | times(shrink, {t: v for t, v in phi2.items() if 0 in t})

    cubic = slope(phi3)
    scaled = times(variance, cubic)
    bend3, bend4 = times(0.5, slope(scaled)), times(half[()], slope(slope(phi4)))
    a1 = {term: total(value, [(1.0, bend3[term])]) for term, value in a1.items()}
    a1_slope, bend3_slope = slope(a1), slope(bend3)
    scalars: Any = (
        (a1_slope, a1_slope),
        (times(2 / 3, bend3_slope), bend3_slope),
        ({(): 0.5}, slope(slope(bend4))),
    )
    beta = plus(beta, (half, plus(slope(slope(a2)), *scalars)))
    a2 = plus(a2, ({(): 1.0}, bend4), (a1_slope, scaled), *half_square(bend3, times(2.0, bend3)))
    phi4 = plus(phi4, *half_square(cubic, scaled))

    line = {(0,): shrink} | pull
    moved = [phi2, *(algebra.substituted(p, line) for p in (phi3, phi4, a1, a2)), beta]
    parts = zip(moved, monomials(size), strict=True)
    return [p[tuple(sorted((axis + 1) % size for axis in term))] for p, terms in parts for term in terms]


class Table(NamedTuple):
    """`convolved`, on slots that hold the jet, `shrink`, `variance`, and then constants and sums."""

    groups: tuple[Any, ...]
    """(sum, slot) for sums of one length that need only earlier groups: its own, its base's, its pairs'."""
    results: Any
    slots: Any
    """What they hold at first."""


@functools.cache
def tabulated(size: int) -> Table:
    length = len(initial_jet(size))
    slots, depths, groups = [0.0] * (length + 2), [0] * (length + 2), defaultdict(list)

    def new_slot(value: float, depth: int) -> int:
        slots.append(value)
        depths.append(depth)
        return len(slots) - 1

    constant = functools.cache(lambda value: new_slot(value, 0))

    def total(base: int | None, pairs: Sequence[tuple[Any, int]]) -> int:
        operands = [0.0 if base is None else base, *itertools.chain(*pairs)]
        used = [constant(each) if isinstance(each, float) else each for each in operands]
        slot = new_slot(0.0, 1 + max(depths[each] for each in used))
        groups[depths[slot], len(pairs)].append([slot, *used])
        return slot

    results = convolved(size, range(length), length, length + 1, total)
    return Table(tuple(np.array(groups[key]) for key in sorted(groups)), np.array(results), np.array(slots))
