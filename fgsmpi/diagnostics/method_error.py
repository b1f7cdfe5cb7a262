"""The error of the Herman–Kluk propagator itself, from the size of the next term in ε.

At first order that is the root mean square of |εb| over the probability, which a few probes give. At
second order every trajectory has its εb, and what is left is about 2|εb|²/√n for a block of n axes.
"""

import functools
from typing import Any, cast

import numpy as np

from fgsmpi.common.arrays import Complexes, Floats, Indices
from fgsmpi.engine import Chunk, Ensemble, Findings, Measurement, Schedule, Sums
from fgsmpi.engine.measurement import count_through, position_in
from fgsmpi.propagation.compiled_stepper import CompiledStepper
from fgsmpi.propagation.layout import Layout
from fgsmpi.propagation.stepper import Stepper

from .probes import Probes

NAME = "method_error"
_CANDIDATES = 256


def _terms(stepper: Any, states: Floats) -> tuple[list[Floats], Complexes]:
    """1, and the squared errors of both orders; and the logarithm of the second order's factor."""
    sizes, corrections = np.array(list(map(len, stepper.layout.groups))), stepper.corrections(states)
    with np.errstate(all="ignore"):
        logarithm = np.log1p(corrections / sizes) @ sizes
        errors = np.abs(np.expm1(logarithm)), np.abs(corrections) ** 2 @ (2 / np.sqrt(sizes))
    return [np.ones(len(states)), *np.minimum(errors, 1) ** 2], logarithm


def _means(sums: Sums, pauses: Indices, findings: Findings) -> Floats:
    """(term, pause), without the first term. NaN where there is no trajectory."""
    done = sums["sums"][: count_through(pauses, findings.step)]
    with np.errstate(invalid="ignore"):
        return done.T[1:] / done[:, 0]


class MethodError(Probes):
    """The probes go at second order, from points that are the same for any seed. A row ends with the
    probe's weight, and the step that it has reached.

    With the logarithm a + iθ of the factor, `sums` has the weighted sums of `_terms`, a², cos θ, sin θ, θ and
    θ² at each pause.
    """

    def __init__(
        self, pauses: Indices, ensemble: Ensemble, schedule: Schedule, count: int, sees_phase: bool
    ) -> None:
        """With a `count` of 0 there is no estimate. Unless the run `sees_phase`, a common one is no error."""
        setup, width = ensemble.setup, 0
        if count:
            width = Layout(setup.potential.hessian_entries(ensemble.probe.position), setup, 2).columns.width
        super().__init__("method error", pauses, ensemble, schedule, (count, width + 2))
        self._sees_phase = sees_phase

    def zeros(self) -> Sums:
        return {"sums": np.zeros((len(self.pauses), 8))} | super().zeros()

    @functools.cached_property
    def _stepper(self) -> Stepper:
        ensemble = self.ensemble
        return CompiledStepper(
            ensemble.setup, cast(Any, ensemble.stepper).integrator, np.inf, ensemble.probe.position, gain=1
        )

    def _start(self, mine: Indices) -> Floats:
        """Chosen by the root of their probability: that reaches the tails, and keeps the weights even."""
        setup, count = self.ensemble.setup, len(self._numbers)
        q, p, _, probability = setup.initial.draw(setup.uniforms(_CANDIDATES, setup.initial.uniforms))
        # In order of energy, so that the choice covers that evenly.
        order = np.argsort(p**2 @ (0.5 / setup.mass) + setup.potential.value(q), kind="stable")
        shares = np.cumsum(np.sqrt(probability[order]))
        chosen = order[shares.searchsorted((mine + 0.5) / count * shares[-1])]
        states = self._stepper.start(q[chosen], p[chosen], allow_nan=True)
        return np.column_stack([states, np.sqrt(probability[chosen]), np.zeros(len(mine))])

    def add(self, chunk: Chunk) -> None:
        if not len(mine := self._in(chunk.numbers)):
            return
        rows = self.sums["states"]
        # A leg that was interrupted comes again.
        if not len(mine := mine[(rows[mine, -1] < chunk.step) | (rows[mine, -2] == 0)]):
            return
        with self.ensemble.stoppable():
            before = rows[mine] if chunk.step else self._start(mine)
            states, weight = before[:, :-2].copy(), before[:, -2]
            self._stepper.advance(states, chunk.times, allow_nan=True)
        rows[mine] = np.column_stack([states, weight, np.full(len(mine), chunk.step)])
        if (index := position_in(self.pauses, chunk.step)) is not None:
            live = np.isfinite(self._stepper.factor(states))
            terms, logarithm = _terms(self._stepper, states[live])
            size, angle = np.clip(logarithm.real, -1, 1), logarithm.imag
            terms += [size**2, np.cos(angle), np.sin(angle), angle, angle**2]
            self.sums["sums"][index] += np.array(terms) @ weight[live]

    def finish(self, sums: Sums, findings: Findings) -> None:
        first, second, size, cosine, sine, angle, square = _means(sums, self.pauses, findings)
        unphased = first if self._sees_phase else size + 2 * np.maximum(1 - np.hypot(cosine, sine), 0)
        self.by_order = np.sqrt([first, second])
        findings.diagnostics[NAME] = np.sqrt(np.minimum(first, unphased))
        if len(first) == len(self.pauses) > 2 and np.isfinite(first).all():
            # A level that lies higher by δ turns the phase by −δt/ε. The rate is fitted where a spectrum's
            # window gives it weight, and half the scatter between the probes serves as its error.
            times = self.schedule.times(self.pauses)
            weights = np.gradient(times) * times * np.cos(np.pi / 2 * times / times[-1]) ** 4
            weights *= self.ensemble.setup.epsilon / (times @ weights)
            findings.energy_shift = -angle @ weights, np.sqrt(np.maximum(square - angle**2, 0)) @ weights / 2


class SecondOrderError(Measurement):
    """At each pause, the sums of `_terms` over the probability."""

    def __init__(self, pauses: Indices, ensemble: Ensemble, schedule: Schedule) -> None:
        super().__init__("method error", ensemble, schedule)
        self.pauses = pauses

    def zeros(self) -> Sums:
        return {"sums": np.zeros((len(self.pauses), 3))}

    def add(self, chunk: Chunk) -> None:
        if (index := position_in(self.pauses, chunk.step)) is None:
            return
        stepper = self.ensemble.stepper
        counts = np.isfinite(stepper.factor(chunk.state)) & (stepper.column(chunk.state, "jets") != 0)
        self.sums["sums"][index] += (
            np.array(_terms(stepper, chunk.state[counts])[0]) @ chunk.probability[counts]
        )

    def finish(self, sums: Sums, findings: Findings) -> None:
        self.by_order = np.sqrt(_means(sums, self.pauses, findings))
        findings.diagnostics[NAME] = self.by_order[1]
