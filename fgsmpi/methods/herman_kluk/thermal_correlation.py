"""A thermal state ρ has no ψ, but it has an autocorrelation, which needs no second set of axes:

    C(t) = Tr[ρ exp(iH₀t/ε) exp(−iHt/ε)] = ∫ R exp(iS/ε) ⟨g(0)|ρ exp(iH₀t/ε)|g(t)⟩ dz/(2πε)^m.

The state gives the logarithm of the matrix element, as a quadratic form in the two packets' centres.
So each trajectory keeps its starting point.

A transition operator Ô stands on both sides of ρ exp(iH₀t/ε). On a packet, x is q − iε ∂/∂p and the momentum
is p + γε ∂/∂p. So an Ô that is linear in them multiplies each term by a product of two linear forms.
"""

from typing import Any

import numpy as np

from fgsmpi.common.arrays import Complexes, Floats
from fgsmpi.engine import Ensemble
from fgsmpi.jit.code import Code, Memory
from fgsmpi.jit.routine import COMPLEXES, FLOATS, Routine
from fgsmpi.jit.target import PAIR, aligned_empty, aligned_zeros, round_up
from fgsmpi.jit.vectors import Complex, Int
from fgsmpi.model.checked_observable import CheckedObservable

_ENTRIES_A_LEG = 2**21


def why_not_thermal(observable: CheckedObservable) -> str | None:
    if not getattr(observable.source, "is_autocorrelation", False):
        return (
            f"{observable.label} needs ψ, and a state with a temperature is mixed, so it has none. Observe "
            'an autocorrelation, a spectrum or a band; for mean values, use method = "classical".'
        )
    if not hasattr(observable.setup.initial.source, "oscillator"):
        return "a state with both quanta and a temperature has no thermal autocorrelation. Leave one out."
    return None


def _emit(code: Code, pattern: Any, entries: Memory, v: Memory, out: Memory, count: Int) -> None:
    """vᵀFv for a sparse complex F, by compressed rows. `v` is (variable, lane), and `out` (part, lane)."""
    starts, columns = pattern
    zero, v, out = code.real(0.0, PAIR), v.wide(PAIR), out.wide(PAIR)
    for lane in code.range(0, count, PAIR):
        total = [code.variable(zero), code.variable(zero)]
        for row in code.range(starts.shape[0] - 1):
            sums = [code.variable(zero), code.variable(zero)]
            for entry in code.range(starts.integer(row), starts.integer(row + 1)):
                value = v[columns.integer(entry) * count + lane]
                for part, each in enumerate(sums):
                    each.value = value.fused(entries.scalar(2 * entry + part), each.value)
            for whole, each in zip(total, sums, strict=True):
                whole.value = v[row * count + lane].fused(each.value, whole.value)
        out.put_complex(lane, Complex(total[0].value, total[1].value), count)


class ThermalAutocorrelation:
    def __init__(self, ensemble: Ensemble, operators: Complexes | None = None) -> None:
        """`operators` are a SeriesObservable's `transition_operators`."""
        self._setup, self._initial, self._operators = ensemble.setup, ensemble.setup.initial, operators
        self._oscillator = oscillator = self._initial.source.oscillator
        self._centre = np.concatenate([oscillator.position, oscillator.momentum])[:, None]
        # At a time of no special meaning, only what is always zero is.
        (some,) = oscillator.element_forms(np.array([0.618 / oscillator.frequencies.max()]))
        self._present = some != 0
        starts = np.concatenate([[0], np.cumsum(self._present.sum(axis=1))])
        pattern = starts, np.nonzero(self._present)[1].copy()
        self.routine = Routine(_emit, pattern, [COMPLEXES, FLOATS, FLOATS, int])
        self.times_a_leg = max(_ENTRIES_A_LEG // int(starts[-1]), 1)
        self._times = np.zeros(0)
        self._forms: list[Complexes] = []
        self._factors: list[tuple[Floats, complex]] = []

    def _factor(self, form: Complexes, operators: Complexes) -> tuple[Floats, complex]:
        """The linear forms of v for the bra and the ket, as real and imaginary rows; and the constant."""
        setup, m, slopes = self._setup, self._setup.dimension, form + form.T
        first, last = np.split(np.arange(1, 4 * m + 1), 2)
        of_x, of_p = np.hsplit(operators[:, 1:], 2)
        along = setup.epsilon * (1j * of_x + setup.frozen_exponent * of_p)
        bras, kets = along @ slopes[first[m:]], along.conj() @ slopes[last[m:]]
        constant = np.sum(bras[:, last[m:]] * along.conj())
        centred = np.column_stack([operators[:, :1] + operators[:, 1:] @ self._centre, operators[:, 1:]])
        bras[:, [0, *first]] += centred
        kets[:, [0, *last]] += centred.conj()
        return np.vstack([bras.real, kets.real, bras.imag, kets.imag]), constant

    def terms(self, record: Floats, weight: Complexes, start: Floats, times: Floats) -> Complexes:
        """(time, trajectory). `record` is (time, row, trajectory), with Q, P, Re factor and Im factor."""
        if not np.array_equal(times, self._times):
            self._times, self._forms, self._factors = times, [], []
            for form in self._oscillator.element_forms(times):
                self._forms.append(form[self._present])
                self._factors += [] if self._operators is None else [self._factor(form, self._operators)]
        n, size, count = len(start), len(self._centre), round_up(len(start), PAIR)
        v, logs = aligned_zeros(1 + 2 * size, count), aligned_empty(len(times), 2, count)
        v[0], v[1 : 1 + size, :n] = 1, start.T - self._centre
        # The weight has √⟨g|ρ|g⟩ where a pure state's has its overlap.
        drawn = self._initial.log_overlap(*np.hsplit(start, 2))
        with np.errstate(all="ignore"):
            terms = (record[:, size] + 1j * record[:, size + 1]) * weight
            for index, (form, rows, out) in enumerate(zip(self._forms, record, logs, strict=True)):
                np.subtract(rows[:size], self._centre, out=v[1 + size :, :n])
                self.routine(form, v, out, count)
                if self._factors:
                    linear, constant = self._factors[index]
                    real, imag = (linear @ v[:, :n]).reshape(2, 2, -1, n)
                    terms[index] *= np.prod(real + 1j * imag, axis=0).sum(axis=0) + constant
            terms *= np.exp(logs[:, 0, :n] + 1j * logs[:, 1, :n] - drawn)
        terms[~np.isfinite(terms)] = 0  # A lost trajectory counts zero.
        return terms
