"""A thermal state ρ has no ψ, but it has an autocorrelation, which needs no second set of axes:

    C(t) = Tr[ρ exp(iH₀t/ε) exp(−iHt/ε)] = ∫ R exp(iS/ε) ⟨g(0)|ρ exp(iH₀t/ε)|g(t)⟩ dz/(2πε)^m.

The state gives the logarithm of the matrix element, as a quadratic form in the two packets' centres.
So each trajectory keeps its starting point.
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
    def __init__(self, ensemble: Ensemble) -> None:
        self._initial = ensemble.setup.initial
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

    def terms(self, record: Floats, weight: Complexes, start: Floats, times: Floats) -> Complexes:
        """(time, trajectory). `record` is (time, row, trajectory), with Q, P, Re factor and Im factor."""
        if not np.array_equal(times, self._times):
            self._times = times
            self._forms = [form[self._present] for form in self._oscillator.element_forms(times)]
        n, size, count = len(start), len(self._centre), round_up(len(start), PAIR)
        v, logs = aligned_zeros(1 + 2 * size, count), aligned_empty(len(times), 2, count)
        v[0], v[1 : 1 + size, :n] = 1, start.T - self._centre
        # The weight has √⟨g|ρ|g⟩ where a pure state's has its overlap.
        drawn = self._initial.log_overlap(*np.hsplit(start, 2))
        with np.errstate(all="ignore"):
            for form, rows, out in zip(self._forms, record, logs, strict=True):
                np.subtract(rows[:size], self._centre, out=v[1 + size :, :n])
                self.routine(form, v, out, count)
            terms = np.exp(logs[:, 0, :n] - drawn.real + 1j * logs[:, 1, :n])
            terms *= (record[:, size] + 1j * record[:, size + 1]) * weight
        terms[~np.isfinite(terms)] = 0  # A lost trajectory counts zero.
        return terms
