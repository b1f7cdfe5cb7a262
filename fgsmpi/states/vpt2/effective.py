"""The effective Hamiltonian and dipole of second-order vibrational perturbation theory (VPT2).

Van Vleck's transformation removes the cubic terms, except the Fermi resonances. What remains is written with
creation operators on the left. A term that takes the quanta `gone` and makes the quanta `made` is

    vertex · Π a†(made) Π a(gone) / (√2^order Π n!)

The vertex of four quanta is φᵢⱼₖₗ, less the exchange of a quantum n between two cubic terms in each of the
three ways to pair them. Degenerate modes need no formulas of their own: their couplings are resonances.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from fgsmpi.common.arrays import Floats, Indices

from .taylor import Series

Modes = tuple[int, ...]
"""Some quanta, by their modes: rising, and with repeats."""

_NEAR = 0.07
"""The largest detuning of a resonance, as a share of the energy that it moves."""
_FERMI, _DARLING_DENNISON = 0.1, 0.02
"""The least coupling of each, over its detuning."""
_BLUR = 1e-4
"""Of the fastest quantum. It is added to a detuning, so that the noise in a constant makes no resonance."""


class Term(NamedTuple):
    made: Modes
    coefficient: float
    amplitude: float
    """About how much of the new state it mixes in."""


def _is_near(first: Any, second: Any, softest: Floats) -> np.ndarray:
    """Whether two energies are in resonance. A gap as wide as one of their quanta is none."""
    return np.abs(first - second) < np.minimum(_NEAR * np.maximum(first, second), softest / 2)


class Effective:
    def __init__(self, series: Series) -> None:
        self._series, omega, cubic = series, series.quanta, series.cubic
        self.blur = _BLUR * omega.max()
        pairs = np.add.outer(omega, omega)
        detunings = omega[:, None, None] - pairs
        # Degenerate modes are judged together, so that their levels stay degenerate.
        sets = series.degenerate * 1.0
        squares = np.tensordot(sets / sets.sum(axis=1), sets @ cubic**2 @ sets, 1) / (8 + 8 * sets)
        self._fermi = squares > (_FERMI * detunings) ** 2
        """[n, i, j]: whether a quantum of n is in resonance with one each of i and j."""
        softest = np.minimum.outer(omega, np.minimum.outer(omega, omega))
        self._fermi &= _is_near(omega[:, None, None], pairs, softest)
        self._split = np.divide(cubic, detunings, np.zeros_like(cubic), where=~self._fermi & (cubic != 0))
        self._made = cubic / (omega[:, None, None] + pairs)
        # [n, i, j]: φ times half the response of mode n to a force at ωᵢ + ωⱼ, and at ωᵢ − ωⱼ.
        self._at_sum = (self._made + self._split) / 4
        self._at_difference = -(self._split.transpose(1, 0, 2) + self._split.transpose(1, 2, 0)) / 4
        self._response = (self._made - self._split) / 4
        """[i, j, k]: φ times the response of qⱼqₖ to a force at ωᵢ."""
        self._shift = -np.trace(cubic) / (4 * omega)
        """The ground state's mean q."""
        mean_quartic = series.paired.sum(axis=0)
        self._self_energy = mean_quartic / 4 + cubic @ self._shift - np.tensordot(self._response, cubic) / 2
        self.one_quantum = np.diag(omega) + (self._self_energy + self._self_energy.T) / 4
        """The coefficient of a†ᵢ aⱼ."""
        harmonic = omega @ (1 - self._shift**2) / 2
        self.zero_point = float(harmonic + np.trace(mean_quartic) / 32 - np.sum(cubic * self._made) / 48)
        self.terms = functools.cache(self._terms)
        self._sets = np.arange(len(omega))[:, None], np.column_stack(np.triu_indices(len(omega)))

    def _two_to_two(self, made: Indices, gone: Modes) -> Floats:
        """The vertex for each of the pairs `made`."""
        series, (i, j), (k, n) = self._series, made.T, gone
        cubic, vertex = series.cubic, series.quartic(np.column_stack([made, np.tile(gone, (len(made), 1))]))
        vertex = vertex - cubic[k, n] @ self._at_sum[:, i, j] - self._at_sum[:, k, n] @ cubic[:, i, j]
        for a, b in ((k, n), (n, k)):
            response = self._at_difference
            vertex -= np.sum(response[:, i, a] * cubic[:, j, b] + response[:, j, b] * cubic[:, i, a], axis=0)
        return np.nan_to_num(vertex)

    def _terms(self, gone: Modes) -> list[Term]:
        """The terms that take these one or two quanta."""
        omega, cubic, levels = self._series.quanta, self._series.cubic, np.diag(self.one_quantum)
        found, energy = [], omega[list(gone)].sum()
        for sets in self._sets:
            softest = np.minimum(omega[sets].min(axis=1), omega[list(gone)].min())
            if is_fermi := sets.shape[1] != len(gone):
                place = (*gone, *sets.T) if len(gone) == 1 else (*sets.T, *gone)
                sets, couplings = sets[self._fermi[place]], cubic[place][self._fermi[place]] / math.sqrt(8)
            else:
                sets = sets[_is_near(omega[sets].sum(axis=1), energy, softest)]
                couplings = (
                    self.one_quantum[sets[:, 0], gone[0]]
                    if len(gone) == 1
                    else self._two_to_two(sets, gone) / 4
                )
            detunings = np.abs(levels[sets].sum(axis=1) - levels[list(gone)].sum())
            ratios = np.abs(couplings) / (detunings + self.blur)
            # A Fermi term is in no denominator, and a diagonal one has none, so neither may be left out.
            needed = is_fermi or (sets == gone).all(axis=1)
            for k in np.flatnonzero(needed | (ratios > _DARLING_DENNISON)):
                made = tuple(sets[k].tolist())
                # Two quanta of one mode halve a term.
                halving = 2 ** (len(made) - len({*made}) + len(gone) - len({*gone}))
                found.append(Term(made, couplings[k] / halving, min(ratios[k], 1)))
        return found

    def moments(self) -> tuple[Floats, Floats]:
        """The dipole's matrix elements from the ground state: to the fundamentals (i, 3), at second order;
        and to the states of two quanta (i, j, 3), at the leading order in each of its derivatives."""
        series, omega = self._series, self._series.quanta
        assert series.dipole
        first, second, third = series.dipole.first, series.dipole.second, series.dipole.all_third
        response, shift = self._response, self._shift
        slopes, loops = first + np.trace(third) / 4, np.tensordot(response, third)
        two = second + np.tensordot(shift, third, 1) - (loops + loops.swapaxes(0, 1)) / 2
        two = two / 2 - np.tensordot(self._at_sum, slopes, (0, 0))
        one = slopes + np.tensordot(shift, second, 1) - np.tensordot(response, second) / 2
        # [i, n]: how much of a quantum of n the fundamental i holds, beside what a resonance mixes in.
        overlaps = [np.tensordot(each, each, ([1, 2], [1, 2])) for each in (self._made, self._split)]
        mixing = (overlaps[0] - overlaps[1]) / 32 - self._self_energy / (2 * np.add.outer(omega, omega))
        for i, quantum in enumerate(omega):
            near = [made[0] for made, *_ in self.terms((i,)) if len(made) == 1]
            far = np.setdiff1d(range(len(omega)), near)
            gaps = quantum - omega[far]
            mixing[i, far] += self.one_quantum[i, far] * gaps / (gaps**2 + self.blur**2)
        return (one + mixing @ first) / math.sqrt(2), two / np.sqrt(1 + np.eye(len(omega)))[..., None]
