"""The error of classical transport, from the first term that it drops from the Wigner (Moyal) equation:

    δ⟨Ô⟩(T) = (ε²/24) ∫₀ᵀ dt mean[ Vᵢⱼₖ(x(t)) ∂³O(T)/∂pᵢ(t)∂pⱼ(t)∂pₖ(t) ]

A probe has a random time t, and two vectors a and b of random signs. Four forces give c = V‴(a, b, ·). The
probe is eight copies of one trajectory, which are kicked at t by ±a ± b ± c. Their third difference is then
the integrand. A sharp formula or a histogram has no third derivative, so it gets kicks that smooth it.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fgsmpi import Formula, MarginalObservable, Observation, PolynomialObservable
from fgsmpi.common.arrays import Floats, Indices
from fgsmpi.diagnostics.noise import first_time
from fgsmpi.diagnostics.probes import ErrorProbes, at_all_steps, error_size, estimated_steps
from fgsmpi.engine import Chunk, Ensemble, Findings, Schedule, Sums
from fgsmpi.engine.measurement import NO_STEPS, count_through
from fgsmpi.formula.function import gradient_program
from fgsmpi.model.checked_observable import CheckedObservable
from fgsmpi.result import as_exact
from fgsmpi.sequences.streams import Streams

from .averages import histogram_cells, phase_space_values
from .wigner import WignerPoints

_SIGNS = np.array(list(itertools.product((1, -1), repeat=3)))
_NARROW, _WIDE = 0.03, 0.4
"""Kicks, in a packet's spread of momentum."""
_MOST_BLOCKS, _MOST_PROBES, _MOST_DOUBLES = 128, 8192, 2**21
_SENSITIVITY_LIMIT = 30
"""Of one probe's term, over the ensemble's spread. Past this, the series in ε says nothing."""
# Seconds on a typical core: of an instruction and of an axis, in a stage; and what a short run may spend.
_INSTRUCTION, _AXIS, _SPARE = 2e-10, 5e-10, 0.1


def affordable_probes(ensemble: Ensemble, schedule: Schedule, count: int) -> int | str:
    """As many as add about a tenth to a run of `count` trajectories, or else why there can be none."""
    source, m, copies = ensemble.setup.potential.source, ensemble.setup.dimension, count / 16
    if isinstance(source, Formula):
        a_stage = _INSTRUCTION * len(gradient_program(source).instructions) + _AXIS * m
        copies = max(copies, min(_SPARE / (6 * a_stage * max(schedule.steps, 1)), count), 128)
    probes = min(copies / 8, _MOST_PROBES, _MOST_DOUBLES / 8 / (2 * m + 4))
    return (
        2 ** int(math.log2(probes))
        if probes >= 16
        else "its estimate needs a run of 2048 trajectories or more"
    )


class MoyalProbes(ErrorProbes):
    """The probes of a block share their time, and a row: each one's copies, and then each one's factor.

    An observable's sums are (time, part, value). The parts are each group's estimate, and then the mean of
    the observable and of its square. "spreads" has those two for the centres, and their terms' mean square.
    """

    GROUPS = 8

    def __init__(
        self,
        observables: Sequence[CheckedObservable],
        points: WignerPoints,
        ensemble: Ensemble,
        schedule: Schedule,
        count: int | str,
    ) -> None:
        blocks = count if isinstance(count, str) else min(count, _MOST_BLOCKS)
        self._each = 1 if isinstance(count, str) else count // min(count, _MOST_BLOCKS)
        self._points, setup = points, ensemble.setup
        width = self._each * (8 * ensemble.classical_stepper.columns.width + 1)
        super().__init__("moyal probes", NO_STEPS, ensemble, schedule, blocks, width)
        self._observables = {observable.name: observable for observable in observables}
        self._steps = {each.name: schedule.steps_at(each.times) for each in observables}
        self._estimated = {name: estimated_steps(steps) for name, steps in self._steps.items()}
        self._all_steps = np.unique(np.concatenate(list(self._estimated.values())))
        self._spread = setup.epsilon / setup.width / math.sqrt(2)

    def zeros(self) -> Sums:
        sums = {"spreads": np.zeros((len(self._all_steps), 3, 2 * self.ensemble.setup.dimension))}
        for name, steps in self._estimated.items():
            sums[f"of {name}"] = np.zeros(
                (len(steps), self.GROUPS + 2, math.prod(self._observables[name].shape))
            )
        return sums | super().zeros()

    @functools.cached_property
    def _draws(self) -> dict[str, Floats]:
        """By block, or by (block, probe). Block j is in the group j mod GROUPS."""
        blocks, each, m = len(self._numbers), self._each, self.ensemble.setup.dimension
        places, groups = np.divmod(np.arange(blocks).repeat(each), self.GROUPS)
        uniforms = Streams(2**63, self.GROUPS, self._points.uniforms).points(
            groups, places * each + np.tile(range(each), blocks)
        )
        q, p, weight, probability = self._points.draw(uniforms)
        times = Streams(2**63 + 1, self.GROUPS, 1).points(groups[::each], places[::each])[:, 0]
        all_smooth = all(isinstance(each.source, PolynomialObservable) for each in self._observables.values())
        return {
            "start": np.hstack([q, p]).reshape(blocks, each, -1),
            "weight": (weight / (np.mean(probability) or 1)).reshape(blocks, each),
            "probability": (probability / probability.sum()).reshape(blocks, each),
            "signs": np.random.default_rng(0).integers(2, size=(blocks, 2, each, m), dtype=np.int8) * 2 - 1,
            "step": self._step_at(times),
            "is_wide": (np.arange(blocks) >= blocks // 2) & (not all_smooth),
        }

    def _step_at(self, shares: Floats) -> Indices:
        """The nearest to each share of the time until the last observation."""
        low, high = np.zeros(len(shares), int), np.full(len(shares), self._all_steps[-1])
        times = shares * self.schedule.time(self._all_steps[-1])
        while (high - low > 1).any():
            middle = (low + high) // 2
            low, high = np.where(self.schedule.times(middle) < times, (middle, high), (low, middle))
        return np.where(2 * times < self.schedule.times(low) + self.schedule.times(high), low, high)

    def _kick(self, block: int, copies: Floats, time: float) -> Floats:
        """Split a block's probes, (probe and copy, column). Returns the factor of each third difference."""
        stepper, spread = self.ensemble.classical_stepper, self._spread
        (a, b), x = self._draws["signs"][block], stepper.position(copies[::8])
        reach = (
            self.ensemble.setup.epsilon / 4
        )  # Over `spread`, that is half of a packet's spread in position.
        points = x + np.tensordot(_SIGNS[::2, :2], np.array([a, b]) * reach / spread, 1)
        forces = stepper.forces(points.reshape(-1, x.shape[1]), time).reshape(points.shape)
        c = np.nan_to_num(np.tensordot(_SIGNS[::2, :2].prod(axis=1), forces, 1)) / (4 * reach**2 * spread)
        size, kick = np.abs(c).max(axis=1), _WIDE if self._draws["is_wide"][block] else _NARROW
        directions = np.array([a, b, c / np.maximum(size, 1e-300)[:, None]]) * kick * spread
        stepper.momentum(copies)[:] += (
            np.tensordot(_SIGNS, directions, 1).swapaxes(0, 1).reshape(-1, x.shape[1])
        )
        duration = self.schedule.time(self._all_steps[-1])
        return self.ensemble.setup.epsilon**2 / 24 * duration * size / (2 * kick) ** 3

    def _follow(self, probes: slice, rows: Floats, chunk: Chunk) -> None:
        stepper, blocks, each = (
            self.ensemble.classical_stepper,
            np.arange(probes.start, probes.stop),
            self._each,
        )
        factors, kicked_at = rows[:, -each:], self._draws["step"][probes] - chunk.steps.start
        copies, times = rows[:, :-each].reshape(len(blocks), 8 * each, -1).copy(), chunk.times
        marks = np.isin(chunk.steps[1:], self._all_steps)
        if not chunk.step:
            q, p = np.hsplit(np.concatenate(self._draws["start"][probes]), 2)
            copies[:] = stepper.start(q, p, allow_nan=True).repeat(8, axis=0).reshape(copies.shape)
        record = np.empty((marks.sum(), stepper.columns.recorded, *copies.shape[:2]))
        # A kick changes nothing until its step is over, so it belongs to the leg that starts there.
        splits = np.where((kicked_at >= 0) & (kicked_at < len(marks)), kicked_at, -1)
        for split in np.unique(splits).tolist() if chunk.step else ():
            some = np.flatnonzero(splits == split)
            states, first = np.concatenate(copies[some]), max(split, 0)
            parts = [stepper.advance(states, times[: first + 1], marks[:first], True)] if first else []
            for index, own in (
                zip(some.tolist(), np.split(states, len(some)), strict=True) if split >= 0 else ()
            ):
                factors[index] = self._kick(blocks[index], own, times[split])
            parts.append(stepper.advance(states, times[first:], marks[first:], True))
            record[:, :, some] = np.concatenate(parts).reshape(*record.shape[:2], len(some), 8 * each)
            copies[some] = states.reshape(len(some), 8 * each, -1)
        steps = np.array(chunk.steps[1:], int)[marks] if chunk.step else self._all_steps[self._all_steps == 0]
        record = record if chunk.step else np.moveaxis(copies, -1, 0)[None][: len(steps)]
        added = [self._sums_at(step, z, probes, factors) for step, z in zip(steps, record, strict=True)]
        for key, index, sums in itertools.chain(*added):
            self.sums[key][index] += sums
        rows[:, :-each] = copies.reshape(len(blocks), -1)

    def _sums_at(
        self, step: int, record: Floats, probes: slice, factors: Floats
    ) -> list[tuple[str, int, Floats]]:
        """Each sum's key, its index and what to add. `record` is (column, block, probe and copy)."""
        draws, setup, blocks = self._draws, self.ensemble.setup, np.arange(probes.start, probes.stop)
        z = record[: 2 * setup.dimension].reshape(2 * setup.dimension, -1, 8)
        live: Any = np.isfinite(z).all(axis=(0, 2))
        is_wide = draws["is_wide"][probes].repeat(self._each)
        z = np.where(
            live[:, None],
            z,
            np.concatenate([self.ensemble.probe.position[0], self.ensemble.probe.momentum[0]])[:, None, None],
        )
        terms = (draws["weight"][probes] * factors * (draws["step"][probes] < step)[:, None]).ravel() * live
        probability, groups = (
            draws["probability"][probes].ravel() * live,
            (blocks % self.GROUPS).repeat(self._each),
        )
        count = len(self._numbers) * self._each / (1 + draws["is_wide"].any())
        squares = (z @ _SIGNS.prod(axis=1) * terms) ** 2 @ ~is_wide / count
        spreads = np.array([z[..., 0] @ probability, z[..., 0] ** 2 @ probability, squares])
        added = [("spreads", int(self._all_steps.searchsorted(step)), spreads)]
        for name, steps in self._estimated.items():
            if step not in steps:
                continue
            source, sums = self._observables[name].source, np.zeros(self.sums[f"of {name}"].shape[1:])
            own = terms * (is_wide != isinstance(source, PolynomialObservable)) * self.GROUPS / count
            weights = np.outer(own, _SIGNS.prod(axis=1))
            if isinstance(source, MarginalObservable):
                inside, cells, volume = histogram_cells(source, z.reshape(len(z), -1))
                np.add.at(sums, (groups.repeat(8)[inside], cells), weights.ravel()[inside] / volume)
                sums[-1] = np.inf
            else:
                values = phase_space_values(
                    self._observables[name], z.reshape(len(z), -1), self.schedule.time(step)
                )
                values = np.nan_to_num(values, posinf=0, neginf=0).reshape(len(values), -1, 8)
                sums[:-2] = (groups == np.arange(self.GROUPS)[:, None]) @ np.sum(values * weights, axis=2).T
                sums[-2:] = values[..., 0] @ probability, values[..., 0] ** 2 @ probability
            added.append((f"of {name}", int(steps.searchsorted(step)), sums))
        return added

    def finish(self, sums: Sums, findings: Findings) -> None:
        if not self._points.is_exact:
            findings.note(
                "wigner",
                "this state's Wigner function is itself right only to order ε², and the method's error "
                "leaves that out",
            )

    def _estimate(self, found: Observation, sums: Sums, findings: Findings) -> Observation:
        is_conserved = np.isfinite(findings.diagnostics["energy_drift"]).any()
        if is_conserved and getattr(self._observables[found.name].source, "is_energy", False):
            return as_exact(found)
        steps, known = self._steps[found.name][: len(found.time)], self._estimated[found.name]
        parts = sums[f"of {found.name}"][: count_through(known, steps[-1])].swapaxes(0, 1)
        errors = np.minimum(error_size(parts[:-2]), np.sqrt(np.abs(parts[-1] - parts[-2] ** 2)))
        if errors.any():
            self._check_sensitivity(found, sums, findings)
        return replace(found, method_error=at_all_steps(errors, known, steps).reshape(found.value.shape))

    def _check_sensitivity(self, found: Observation, sums: Sums, findings: Findings) -> None:
        mean, square, terms = sums["spreads"].swapaxes(0, 1)
        times = self.schedule.times(self._all_steps)
        unbounded = (terms > _SENSITIVITY_LIMIT**2 * np.abs(square - mean**2)).any(axis=1) & (
            times <= found.time[-1]
        )
        if (time := first_time(times, unbounded)) is not None:
            findings.warn(
                "interference",
                "by t = {time:.4g time} the packet has spread round its orbit, or its motion is chaotic, and "
                "the error of classical transport can no longer be estimated. In a few regular axes "
                "interference "
                'can return: check with method = "herman-kluk" or "mixed". In many chaotic ones it seldom '
                "does.",
                time=time,
            )
