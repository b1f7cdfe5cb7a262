"""Companions: second runs of some trajectories, under another rule or at half the step.

The largest gap between the rules is each number's `method_error`. It is a floor: where all rules miss the
same interference, they agree.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fgsmpi import MarginalObservable
from fgsmpi.common.arrays import Floats, Indices
from fgsmpi.diagnostics.probes import at_all_steps, estimated_steps
from fgsmpi.diagnostics.verdict import add_verdict
from fgsmpi.engine import Chunk, Findings, Measurement, Schedule, Sums
from fgsmpi.engine.measurement import count_through, position_in
from fgsmpi.methods.classical.averages import histogram_cells, phase_space_values
from fgsmpi.model.checked_observable import CheckedObservable
from fgsmpi.observables.population import Population
from fgsmpi.propagation.named_columns import Record

from .coupled_ensemble import CoupledEnsemble
from .coupled_stepper import CoupledStepper
from .halving import beyond_noise, halved, judged, judged_count

_BLOWN_UP = 0.01
"""The share of a rule's trajectories that may be lost."""
_STEP_LIMIT = 0.01
_HALVED = 2
"""The role after those of the two other rules."""


class Companions(Measurement):
    """Each other rule has an eighth of the replicas, and the halved step a sixteenth. A trajectory keeps its
    companion's state. The sums are of w d and (w d)², with d the companion's value less the trajectory's.

    `add` may be interrupted, so this comes first among the measurements.
    """

    ensemble: CoupledEnsemble

    def __init__(
        self,
        observables: Sequence[CheckedObservable],
        pauses: Indices,
        ensemble: CoupledEnsemble,
        schedule: Schedule,
    ) -> None:
        super().__init__("companions", ensemble, schedule)
        stepper, replicas = ensemble.stepper, ensemble.replicas
        self._steppers = [*map(stepper.under, stepper.rule.others()), stepper]
        self._edges = np.cumsum([max(replicas // part, 1) for part in (8, 8, 16)])
        self._steps = {each: schedule.steps_at(each.times) for each in observables}
        self._compared = {
            each: steps if isinstance(each.source, Population) else estimated_steps(steps)
            for each, steps in self._steps.items()
        }
        self.pauses, self.kept_columns = pauses, stepper.columns.width
        self.recorded = np.unique(np.concatenate(list(self._compared.values())))

    def zeros(self) -> Sums:
        gaps = {
            f"gap of {each.name}": np.zeros((2, 2, len(steps), int(np.prod(each.shape))))
            for each, steps in self._compared.items()
        }
        halving = np.zeros((2, len(self.pauses), judged_count(self.ensemble.stepper)))
        return gaps | {"halving": halving, "weight": np.zeros(3), "count": np.zeros(3), "lost": np.zeros(3)}

    def add(self, chunk: Chunk) -> None:
        numbers = np.arange(chunk.numbers.start, chunk.numbers.stop)
        roles = self._edges.searchsorted(numbers % self.ensemble.replicas, side="right")
        members = {role: rows for role in range(3) if len(rows := np.flatnonzero(roles == role))}
        own = chunk.record.at(self.recorded)
        with self.ensemble.stoppable():
            followed = {
                role: self._follow(role, numbers[rows], chunk.kept[rows], chunk, own.steps)
                for role, rows in members.items()
            }
        for role, rows in members.items():
            (state, values), weight = followed[role], chunk.origin["weight"].real[rows]
            chunk.kept[rows], stepper = state, self._steppers[role]
            is_lost = ~np.isfinite(stepper.factor(state)) & np.isfinite(stepper.factor(chunk.state[rows]))
            self.sums["weight"][role] += weight.sum() * (chunk.step == 0)
            self.sums["count"][role] += len(rows) * (chunk.step == 0)
            self.sums["lost"][role] += is_lost.sum() * (chunk.step == self.schedule.steps)
            with np.errstate(all="ignore"):
                if role != _HALVED:
                    self._add_gaps(role, own.of(rows), replace(own, values=values), weight)
                elif (index := position_in(self.pauses, chunk.step)) is not None:
                    change = np.clip(judged(stepper, state) - judged(stepper, chunk.state[rows]), -1, 1)
                    self.sums["halving"][:, index] += _sums_of(change, weight)

    def _follow(self, role: int, numbers: Indices, state: Floats, chunk: Chunk, steps: Indices) -> Any:
        """The companions' states at the end of the chunk's leg, and their record at these steps."""
        stepper = self._steppers[role]
        if chunk.step == 0:
            state = self.ensemble.draw_under(stepper.rule, numbers)
            return state, state.T[None, : stepper.columns.recorded][: len(steps)]
        if role == _HALVED:
            return state, stepper.advance(state, halved(chunk.times))
        return state, stepper.advance(state, chunk.times, np.isin(chunk.steps[1:], steps))

    def _add_gaps(self, role: int, own: Record, other: Record, weight: Floats) -> None:
        for observable, steps in self._compared.items():
            first, second = own.at(steps), other.at(steps)
            if not len(first.steps):
                continue
            sums, places = self.sums[f"gap of {observable.name}"][role], steps.searchsorted(first.steps)
            if isinstance(observable.source, MarginalObservable):
                for place, *points in zip(places, first.values, second.values, strict=True):
                    sums[:, place] += _moved(observable.source, points, weight, sums.shape[2])
                continue
            change = self._values(observable, self._steppers[role], second)
            change -= self._values(observable, self.ensemble.stepper, first)
            sums[:, places] += _sums_of(change, weight)

    def _values(self, observable: CheckedObservable, stepper: CoupledStepper, record: Record) -> Floats:
        """(time, value, n)"""
        source, times = observable.source, self.schedule.times(record.steps)
        if isinstance(source, Population):
            return source.members @ stepper.populations(record.values, times, source.basis)
        if getattr(source, "is_energy", False):
            return np.array([[stepper.energy(state.T)] for state in record.values])
        points = record.values[:, : 2 * stepper.setup.dimension]
        return np.array([phase_space_values(observable, z, t) for z, t in zip(points, times, strict=True)])

    def finish(self, sums: Sums, findings: Findings) -> None:
        """The step's error is what halving changes beyond the noise, extrapolated to the step's own."""
        total, squares = sums["halving"][:, : count_through(self.pauses, findings.step)]
        count = max(sums["count"][_HALVED], 1)
        errors = (
            beyond_noise(total, squares, count).max(axis=1) * 4 / 3 * count / (sums["weight"][_HALVED] or 1)
        )
        findings.diagnostics["step_error"] = errors
        if errors.max(initial=0) > _STEP_LIMIT:
            findings.warn(
                "step",
                "the time step {step:.3g time} is too long: halving it moves a mean by at least {error:.1g}, "
                "which no error bar includes. Try time.step = {shorter:.1g time!}.",
                step=self.schedule.longest_step,
                error=errors.max(),
                shorter=self.schedule.longest_step / 3,
            )

    def review(self, sums: Sums, findings: Findings) -> None:
        names = [f'"{stepper.rule.name}"' for stepper in self._steppers]
        lost = sums["lost"] / np.maximum(sums["count"], 1)
        kept = [role for role in range(2) if lost[role] <= _BLOWN_UP and sums["weight"][role] > 0]
        for role in np.flatnonzero(lost[:2] > _BLOWN_UP):
            template = (
                "the rule {name} blows up on {share:.0%} of its trajectories, and is left out of the gap"
            )
            findings.note("blown up", template, name=names[role], share=lost[role])
        clear = {}
        for observable, steps in self._compared.items():
            found = findings.observations[observable.name]
            if not (kept and found.value.size):
                findings.observations[found.name] = replace(found, why_unknown="no other rule has run")
                continue
            done = count_through(steps, findings.step)
            total, squares = sums[f"gap of {found.name}"][kept, :, :done].swapaxes(0, 1)
            weight = sums["weight"][kept, None, None]
            gap = at_all_steps(
                np.abs(total / weight).max(axis=0), steps, self._steps[observable][: len(found.time)]
            )
            findings.observations[found.name] = found = replace(
                found, method_error=gap.reshape(found.value.shape)
            )
            if np.any(np.sum(total**2, axis=(1, 2)) > np.sum(squares, axis=(1, 2))):
                clear[found.name] = found
        if kept:
            others = " and ".join(names[role] for role in kept)
            floor = f"the method's error is the gap from {others}, and a floor"
            if self.ensemble.setup.dimension <= 3 and not self.ensemble.stepper.potential.baths:
                floor += "; in so few modes, `fgs-mpi reference` is exact"
            findings.note("rules", floor)
            add_verdict(replace(findings, observations=clear), "")
            if not clear:
                findings.note("method", "that gap is within its own noise, so more trajectories would help")


def _sums_of(change: Floats, weight: Floats) -> Floats:
    """Over the last dimension. A pair with a lost member adds nothing."""
    terms = np.where(np.isfinite(change), change, 0) * weight
    return np.array([terms.sum(axis=-1), np.sum(terms**2, axis=-1)])


def _moved(marginal: MarginalObservable, points: Sequence[Floats], weight: Floats, size: int) -> Floats:
    """As `_sums_of`, for the cells of a histogram, from the trajectories' and companions' points."""
    places = np.full((2, len(weight)), size)
    for row, z in zip(places, points, strict=True):
        inside, cells, volume = histogram_cells(marginal, z)
        row[inside] = cells
    terms = weight * (places[0] != places[1]) / volume
    left, reached = (np.array([np.bincount(row, terms**k, size + 1)[:-1] for k in (1, 2)]) for row in places)
    return reached + left * [[-1], [1]]
