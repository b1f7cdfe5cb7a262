"""Weyl-ordered polynomials between frozen Gaussians, as sums of a bra's factor times a ket's.

About a centre, x = x₀ + s (ā + a) and p = p₀ + i γ s (ā − a), with s = sqrt(ε/2γ). Once in normal
order, ⟨g_j|ā^r a^k|g_k⟩ = ⟨g_j|g_k⟩ ᾱ_j^r α_k^k.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fgsmpi import JobError, Setup
from fgsmpi.common import limits
from fgsmpi.common.arrays import Complexes, Floats, Indices
from fgsmpi.formula.polynomial import Polynomial

Powers = tuple[int, ...]


@dataclass(frozen=True)
class Factors:
    """Output o of the pair (j, k) is conj(single[j, o]) + single[k, o] + Σ conj(bra[j, c]) ket[k, c],
    summed over the columns c with output[c] = o."""

    single: Complexes
    bra: Complexes
    ket: Complexes
    output: Indices


class NormalOrder:
    def __init__(self, setup: Setup, position: Floats, momentum: Floats) -> None:
        self._dimension, self._position, self._momentum = setup.dimension, position, momentum
        self._x_scale = np.sqrt(setup.epsilon / (2 * setup.frozen_exponent))
        self._p_scale = self._x_scale * setup.frozen_exponent
        self.phase_slope = momentum / self._p_scale
        """How fast the centre's own momentum turns a packet's phase, along Re α."""
        self._known: dict[Powers, dict[tuple[Powers, Powers], complex]] = {}

    def alpha(self, position: Floats, momentum: Floats) -> Complexes:
        """(packet, axis). Like all the factors, it is stored by columns, which NumPy then works along."""
        alpha = np.empty(position.shape, dtype=complex, order="F")
        alpha.real = (np.asfortranarray(position) - self._position) / (2 * self._x_scale)
        alpha.imag = (np.asfortranarray(momentum) - self._momentum) / (2 * self._p_scale)
        return alpha

    def centres(self, alpha: Complexes) -> tuple[Floats, Floats]:
        return (
            self._position + 2 * self._x_scale * alpha.real,
            self._momentum + 2 * self._p_scale * alpha.imag,
        )

    def log_scale(self, alpha: Complexes, weight: Complexes) -> Complexes:
        """c such that w̄_j w_k ⟨g_j|g_k⟩ = exp(ᾱ_j·α_k + c̄_j + c_k)."""
        real, imag, scale = alpha.real, alpha.imag, np.empty(len(alpha), dtype=complex)
        with np.errstate(divide="ignore"):
            scale.real = np.log(np.abs(weight)) - np.sum(real**2 + imag**2, axis=1) / 2
        scale.imag = np.angle(weight) - np.sum(real * (imag + self.phase_slope), axis=1)
        return scale

    def _one_axis(self, axis: int, x_power: int, p_power: int) -> dict[tuple[int, int], complex]:
        """Coefficients of ā^r a^k by (r, k)."""
        s, t = self._x_scale[axis], 1j * self._p_scale[axis]
        x, p = (self._position[axis], s, s), (self._momentum[axis], t, -t)
        symbol: dict[tuple[int, int], complex] = {(0, 0): 1}
        for constant, raising, lowering in [x] * x_power + [p] * p_power:
            before, symbol = symbol, defaultdict(complex)
            for (r, k), value in before.items():
                symbol[r, k] += constant * value
                symbol[r + 1, k] += raising * value
                symbol[r, k + 1] += lowering * value
        ordered: dict[tuple[int, int], complex] = defaultdict(complex)
        for (r, k), value in sorted(symbol.items()):
            for pairs in range(min(r, k) + 1):
                ordered[r - pairs, k - pairs] += math.perm(r, pairs) * math.comb(k, pairs) / 2**pairs * value
        return ordered

    def _monomial(self, monomial: Powers) -> dict[tuple[Powers, Powers], complex]:
        """Coefficients by the axes of the ā's and of the a's."""
        if monomial not in self._known:
            counts, m = Counter(monomial), self._dimension
            terms: dict[tuple[Powers, Powers], complex] = {((), ()): 1}
            for axis in sorted({variable % m for variable in monomial}):
                factors = self._one_axis(axis, counts[axis], counts[m + axis])
                if len(terms) * len(factors) > limits.POLYNOMIAL_TERMS:
                    raise JobError(
                        f"a polynomial is past the limit of {limits.POLYNOMIAL_TERMS} terms in normal order."
                    )
                terms = {
                    (bra + (axis,) * r, ket + (axis,) * k): value * factor
                    for (bra, ket), value in terms.items()
                    for (r, k), factor in factors.items()
                }
            self._known[monomial] = terms
        return self._known[monomial]

    def factors(self, polynomials: Sequence[Polynomial], alpha: Complexes) -> Factors:
        powers: dict[Powers, Complexes] = {(): np.ones(len(alpha), dtype=complex)}

        def power(axes: Powers) -> Complexes:
            if axes not in powers:
                powers[axes] = power(axes[:-1]) * alpha[:, axes[-1]] if axes[:-1] else alpha[:, axes[0]]
            return powers[axes]

        single = np.zeros((len(alpha), len(polynomials)), dtype=complex, order="F")
        bras: list[Any] = []
        kets: list[Complexes] = []
        outputs: list[int] = []
        for output, polynomial in enumerate(polynomials):
            by_power: dict[Powers, Any] = defaultdict(int)  # The kets that go with one bra share a column.
            for local, by_bra in enumerate(self.grouped(polynomial)):
                for bra, terms in by_bra.items():
                    if not bra:
                        # A constant, and a ket's own expansion, count half from either side.
                        for ket, value in terms.items():
                            single[:, output] += (value / 2 if local or not ket else value) * power(ket)
                    elif local:
                        half = sum(value * power(ket) for ket, value in terms.items()) / 2
                        by_power[bra] = by_power[bra] + half
                        bras.append(half)
                        kets.append(power(bra))
                    elif mixed := [value * power(ket) for ket, value in terms.items() if ket]:
                        by_power[bra] = sum(mixed)
            bras += map(power, by_power)
            kets += by_power.values()
            outputs += [output] * (len(bras) - len(outputs))
        bra_matrix, ket_matrix = (
            np.array(side, dtype=complex).reshape(len(side), len(alpha)).T for side in (bras, kets)
        )
        return Factors(single, bra_matrix, ket_matrix, np.array(outputs, dtype=np.int64))

    def affine_terms(self, polynomials: Sequence[Polynomial]) -> Complexes:
        """C such that `Factors.single` is (α, 1) @ C, for polynomials of degree 1 with fixed coefficients."""
        terms = self.factors(polynomials, np.eye(self._dimension + 1, self._dimension, dtype=complex)).single
        terms[:-1] -= terms[-1]
        return terms

    def grouped(self, polynomial: Polynomial) -> list[dict[Powers, dict[Powers, Any]]]:
        """Coefficients by bra and ket monomial: the fixed ones, then those that vary by packet."""
        groups: list[dict[Powers, dict[Powers, Any]]] = [{}, {}]
        for monomial, coefficient in polynomial.items():
            for (bra, ket), value in self._monomial(tuple(sorted(monomial))).items():
                terms = groups[np.ndim(coefficient)].setdefault(bra, {})
                terms[ket] = terms.get(ket, 0) + coefficient * value
        return groups
