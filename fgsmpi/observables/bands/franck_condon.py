"""The spectrum between two harmonic surfaces, in closed form.

The amplitudes ⟨n′|n⟩ are the coefficients of one |Z, β⟩ = exp(a†ᵀZa†/2 + βᵀa†)|0⟩ in the modes of both
oscillators, and those of a linear Ô are the coefficients of (κ + wᵀa†)|Z, β⟩. Give each mode's quantum a
factor Λ = r². With S = rZr, P± = r (1 ∓ S)⁻¹ r, s = β̄ + β and d = β̄ − β, the sum of all the squares is

    exp(sᵀP₊s/4 − dᵀP₋d/4) / √det(1 − S²)
      × [(κ̄ + w̄ᵀ(P₊s − P₋d)/2) (κ + wᵀ(P₊s + P₋d)/2) + w̄ᵀ(P₊ + P₋)w/2].

Rounding would swamp a far tail. There each line is weighted by exp(tilt × its energy), which shifts the
contour of time towards the saddle point.
"""

import functools
import math
from typing import Any

import numpy as np

from fgsmpi.states.oscillator import Oscillator

from ..peaks import WindowedTransform
from .line_shape import LineShape

_DEPTH = 30.0
"""What is left out of a sum or an integral is below e to minus this power."""
_ROUNDING = 1e-12
"""Of a tilted spectrum, beside the height that it would have as a single line."""
_UNDERFLOW = -650.0
_WIDEST_SPAN = 6
"""Near the last tilt that converges, the spectrum grows wide, and so needs many times."""
_ENTRIES_AT_ONCE, _PANEL = 2**18, 8


class FranckCondon:
    """Energies are those that the vibrations take up: 0 at the 0–0 line."""

    def __init__(self, first: Oscillator, final: Oscillator, operators: Any, shape: LineShape) -> None:
        """`operators` has rows of coefficients of 1, x and p. No line will be narrower than `shape`."""
        m, (mixing, shift), root = len(first.position), first.in_modes_of(final), math.sqrt(2)
        both = np.vstack([np.eye(m), mixing])
        spread = both @ np.linalg.inv(both.T @ both)
        pull = 1j * first.momentum @ first.from_y / first.epsilon - shift @ mixing
        self.squeeze = 2 * spread @ both.T - np.eye(2 * m)
        self.beta = root * (spread @ pull + np.concatenate([np.zeros(m), shift]))
        self.quanta = first.epsilon * np.concatenate([-first.frequencies, final.frequencies])
        self.log_ratios = np.concatenate([first.log_ratios, np.zeros(m)])
        of_x, of_p = np.hsplit(operators[:, 1:], 2)
        of_y, of_k = of_x @ final.from_y, first.epsilon * of_p @ final.to_y.T
        lowering = (of_y - 1j * of_k) / root
        self.constants = operators[:, 0] + of_x @ final.position + lowering @ self.beta[m:]
        self.raising = lowering @ self.squeeze[m:]
        self.raising[:, m:] += (of_y + 1j * of_k) / root
        self._epsilon, self._shape = first.epsilon, shape
        (logarithm,), (factor,) = self._sums(np.zeros(1), np.zeros(1))
        self.log_norm, self.strength = logarithm.real, factor.real
        """The second is the area, Σ ⟨Ô†Ô⟩."""

    def _kept(self, tilt: float) -> Any:
        return np.flatnonzero(self.log_ratios + abs(tilt) * np.abs(self.quanta).max() > -_DEPTH)

    def _sums(self, tilts: Any, times: Any) -> tuple[Any, Any]:
        """The logarithm of the first line of the formula above, and its second line."""
        kept, count = self._kept(np.abs(tilts).max()), len(self.raising)
        squeeze, raising, n = self.squeeze[np.ix_(kept, kept)], self.raising[:, kept], len(kept)
        exponents = self.log_ratios[kept] + np.outer(tilts - 1j * times / self._epsilon, self.quanta[kept])
        size, found = n + 1 + 2 * count, []
        for some in np.array_split(
            exponents, min(len(exponents), exponents.size * n // _ENTRIES_AT_ONCE + 1)
        ):
            r = np.hstack([np.exp(some / 2), np.ones((len(some), size - n))])
            logarithm, bra, ket, cross = 0, self.constants.conj(), self.constants, 0
            for sign, centre in ((1, 2 * self.beta.real), (-1, -2j * self.beta.imag)):
                border = np.vstack([centre[kept], raising, raising.conj()])
                bordered = np.block([[-sign * squeeze, border.T], [border, np.zeros((size - n, size - n))]])
                matrices = r[:, :, None] * bordered * r[:, None]
                matrices[:, range(n), range(n)] += 1
                log_determinant, rest = _eliminated(matrices, n)
                logarithm = logarithm - log_determinant / 2 - sign * rest[:, 0, 0] / 4
                ket, bra = ket - rest[:, 0, 1 : 1 + count] / 2, bra - sign * rest[:, 0, 1 + count :] / 2
                cross = cross - np.trace(rest[:, 1 : 1 + count, 1 + count :], axis1=1, axis2=2) / 2
            found.append((logarithm, np.sum(bra * ket, axis=1) + cross))
        logarithms, factors = map(np.concatenate, zip(*found, strict=True))
        return logarithms, factors

    def history(self, times: Any, tilt: float = 0.0) -> Any:
        """Σ exp(−iEt/ε) over the tilted lines, at `times` from 0, where it is 1."""
        logarithms, factors = self._sums(np.full(len(times), tilt), times)
        return np.exp(logarithms - logarithms[0]) * factors / factors[0]

    def _last_tilt(self, sign: int) -> float:
        """The sum over the lines converges while ‖S‖ < 1. A bisection of the logarithm finds where."""

        def converges(tilt: float) -> bool:
            exponents = self.log_ratios + tilt * self.quanta
            if exponents.max() > 200:
                return False
            r = np.exp(exponents / 2)
            return bool(np.abs(np.linalg.eigvalsh(r[:, None] * self.squeeze * r)).max() < 1)

        high = sign * 40 / math.sqrt(self._shape.variance)
        low = high * 1e-12
        for _ in range(16):
            middle = sign * math.sqrt(low * high)
            low, high = (middle, high) if converges(middle) else (low, middle)
        return low

    @functools.cached_property
    def _cumulants(self) -> tuple[Any, Any]:
        """Rising tilts, and the logarithm of the lines' sum at each."""
        shares = np.concatenate([np.geomspace(1e-5, 0.5, 64), 1 - np.geomspace(0.44, 0.004, 20)])
        tilts = np.concatenate([self._last_tilt(-1) * shares[::-1], [0], self._last_tilt(1) * shares])
        with np.errstate(all="ignore"):
            logarithms, factors = self._sums(tilts, np.zeros(len(tilts)))
            cumulants = logarithms.real - self.log_norm + np.log(factors.real)
        return tilts[np.isfinite(cumulants)], cumulants[np.isfinite(cumulants)]

    @functools.cached_property
    def moments(self) -> tuple[float, float]:
        """The lines' mean energy, and their standard deviation."""
        step = 1e-3 * min(1 / np.abs(self.quanta).max(), *np.abs(self._cumulants[0][[0, -1]]))
        logarithms, factors = self._sums(step * np.arange(-1.0, 2), np.zeros(3))
        low, middle, high = (logarithms + np.log(factors)).real
        return (high - low) / (2 * step), math.sqrt(max(high + low - 2 * middle, 0)) / step

    def _bounds(self, shape: LineShape) -> tuple[Any, ...]:
        """The usable tilts; the cumulants of whole lines; and Chernoff's ends of each tilted spectrum."""
        tilts, cumulants = self._cumulants
        cumulants = cumulants + shape.variance * tilts**2 / 2
        apart = tilts - tilts[:, None]
        with np.errstate(divide="ignore"):
            ends = (cumulants - cumulants[:, None] + _DEPTH) / apart
        low = np.max(ends, axis=1, where=apart < 0, initial=-np.inf)
        high = np.min(ends, axis=1, where=apart > 0, initial=np.inf)
        usable = np.isfinite(high - low)
        return tilts[usable], cumulants[usable], low[usable], high[usable]

    def extent(self, shape: LineShape) -> tuple[float, float]:
        """The energies between which all of the spectrum lies, but for a Lorentzian's tails."""
        tilts, _, low, high = self._bounds(shape)
        return low[tilts == 0][0], high[tilts == 0][0]

    def spectrum(self, energies: Any, shape: LineShape, slack: float = 1e6) -> Any:
        """At evenly spaced energies, with the area `strength`. It is 0 where rounding hides it.

        Each energy gets a tilt whose rounding is within `slack` of the least that any tilt would have.
        """
        tilts, cumulants, low, high = self._bounds(shape)
        (level,) = np.flatnonzero(tilts == 0)
        reach = high[level] - low[level] + np.abs(energies - self.moments[0]).max()
        if shape.lorentzian:
            # Its tails are far above rounding, and no tilt may pass them.
            return self._tilted(energies, shape, 0.0, cumulants[level], 3 * reach)
        choices = sorted(np.flatnonzero(high - low < _WIDEST_SPAN * reach), key=lambda k: abs(tilts[k]))
        best = functools.reduce(np.minimum, (cumulants[k] - tilts[k] * energies for k in choices))
        values, waiting, limit = np.zeros(len(energies)), best > _UNDERFLOW, best + math.log(slack)
        while waiting.any():
            at = np.argmin(np.where(waiting, best, np.inf))
            k = next(k for k in choices if cumulants[k] - tilts[k] * energies[at] <= limit[at])
            served = np.flatnonzero(waiting & (cumulants[k] - tilts[k] * energies <= limit))
            some = energies[served[0] : served[-1] + 1]
            period = max(high[k] - some.min(), some.max() - low[k])
            values[served] = self._tilted(some, shape, tilts[k], cumulants[k], period)[served - served[0]]
            waiting[served] = False
        return values

    def _tilted(self, energies: Any, shape: LineShape, tilt: float, cumulant: float, period: float) -> Any:
        step = 2 * math.pi * self._epsilon / period
        times = step * np.arange(math.ceil(shape.duration(math.exp(-_DEPTH)) / step) + 1)
        transform = WindowedTransform.trapezoidal(times, shape(times), self._epsilon)
        values = transform.on_grid(self.history(times, tilt), energies - tilt * shape.variance)
        values -= shape.folded(energies - self.moments[0], period)
        clear = values > _ROUNDING * transform.weights.sum()
        return np.where(clear, values, 0) * np.exp(cumulant - tilt * energies)


def _eliminated(matrices: Any, count: int) -> tuple[Any, Any]:
    """Of symmetric matrices: log det of the first `count` rows and columns, and the Schur complement.

    The pivots of 1 ∓ S lie in the right half-plane. That settles the branch, which LAPACK would lose.
    """
    logarithm = np.zeros(len(matrices), complex)
    for start in range(0, count, _PANEL):
        size = min(count - start, _PANEL)
        rows = matrices[:, :size]
        for k in range(size - 1):
            multiples = rows[:, k, k + 1 : size] / rows[:, k, k, None]
            rows[:, k + 1 :, k + 1 :] -= multiples[:, :, None] * rows[:, k, None, k + 1 :]
        pivots, upper = rows[:, range(size), range(size)], rows[:, :, size:]
        logarithm += np.log(pivots).sum(axis=1)
        matrices = matrices[:, size:, size:] - (upper / pivots[:, :, None]).mT @ upper
    return logarithm, matrices
