"""Estimate the time-step error by halving the step on a few trajectories, and choose a step by it."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from fgsmpi.common.arrays import Floats, Indices
from fgsmpi.dynamics.schedule import Schedule
from fgsmpi.dynamics.stepper import Stepper
from fgsmpi.errors import JobError
from fgsmpi.kernels import layout
from fgsmpi.parallel.team import Team

from .shard import Ensemble, Shard, pieces

TOLERANCE = 1e-4
"""The relative error of a weighted packet that a chosen step keeps below."""
# Two packets cannot be further apart than this, relative to their norm.
_UNRELATED = 2.0
_MOST_HALVINGS = 20


def twin_count(ensemble: Ensemble) -> int:
    return min(32, max(4, ensemble.size // 16))


class Twins:
    """The first few trajectories again, at half the step. They advance, and are saved, with the run."""

    def __init__(self, shard: Shard, team: Team) -> None:
        self._stepper, self._team, self._count = shard.ensemble.stepper, team, twin_count(shard.ensemble)
        self._originals = shard.state[shard.rows(0, self._count)]
        self._mine = slice(shard.rank, None, shard.ranks)
        self._state = np.empty_like(self._originals)

    def start(self) -> None:
        self._state[:] = self._originals

    def advance(self, times: Floats) -> None:
        halved = np.interp(np.arange(2 * len(times) - 1) / 2, np.arange(len(times)), times)
        self._stepper.advance(self._state, halved, allow_nan=True)

    def _gathered(self, rows: Floats) -> Floats:
        whole = np.zeros((self._count, *rows.shape[1:]))
        whole[self._mine] = rows
        return self._team.sum(whole)

    def error(self) -> float:
        """The root mean square; NaN once no twin is left."""
        errors = self._gathered(_distance(self._stepper, self._originals, self._state))
        return float(_root_mean_square(errors[None])[0])

    def saved(self) -> Floats:
        return self._gathered(self._state)

    def restore(self, saved: Floats) -> None:
        self._state[:] = saved[self._mine]


class Pilot:
    """The same comparison, ahead of the run."""

    def __init__(self, ensemble: Ensemble, stop: float, observed: Sequence[Floats], team: Team) -> None:
        self._stepper, self._stop, self._observed, self._team = ensemble.stepper, stop, observed, team
        self._count = twin_count(ensemble)
        self._mine = np.arange(team.rank, self._count, team.size)
        self._ensemble = ensemble

    @cached_property
    def _start(self) -> Floats | None:
        return self._ensemble.draw(self._mine)[0] if len(self._mine) else None

    def errors(self, step: float, marks: Indices) -> Floats:
        """The root-mean-square error at the steps `marks`; NaN where no trajectory is left."""
        return _root_mean_square(self._each_error(step, marks))

    def choose_step(self, longest: float) -> float:
        if self._stop == 0:
            return 1.0
        frequency = self._fastest_frequency()
        step = min(self._stop / 4, longest, 1 / max(frequency, 1e-300))
        # Below this many radians a step, the integrator's own error is near rounding.
        finest = 1e-2 if self._stepper.integrator.order == 4 else 1e-3
        for halvings in range(_MOST_HALVINGS):
            schedule = Schedule(self._stop, step, self._observed)
            errors = self._each_error(step, np.unique(np.linspace(0, schedule.steps, 5).astype(int)))
            last = errors[-1][np.isfinite(errors[-1])]
            if not len(last) and halvings >= 4:
                return step  # All escape whatever the step; the run will say so.
            # Once most agree to rounding, the rest are chaotic, and no step would make them agree.
            if len(last) and (np.max(_root_mean_square(errors)) <= TOLERANCE or np.median(last) < 1e-9):
                return step
            if len(last) and schedule.longest_step * frequency < finest and schedule.steps > 2**14:
                return step  # Likewise when all are chaotic; the estimate will warn.
            step = schedule.longest_step / 2
        raise JobError(
            "time.step: halving found no step that converges. Is the potential smooth? Give a step."
        )

    def _fastest_frequency(self) -> float:
        setup, largest = self._stepper.setup, np.zeros(1)
        if self._start is not None:
            hessian = setup.potential.evaluate(self._stepper.position(self._start), allow_nan=True)[2]
            rates = np.abs(hessian / np.sqrt(np.outer(setup.mass, setup.mass))).sum(axis=-1)
            largest[0] = np.max(rates, initial=0, where=np.isfinite(rates))
        # Rounded, so that the last bits of a sum cannot change the step.
        return float(f"{np.sqrt(self._team.max(largest)[0]):.2g}")

    def _each_error(self, step: float, marks: Indices) -> Floats:
        """(mark, trajectory). NaN for a trajectory that is lost even at half the step."""
        errors = np.zeros((len(marks), self._count))
        if self._start is not None:
            states = {split: self._start.copy() for split in (1, 2)}
            schedules = {split: Schedule(self._stop, step, self._observed, split) for split in states}
            for index, (first, last) in enumerate(zip([0, *marks[:-1]], marks, strict=True)):
                for split, state in states.items():
                    for leg in pieces(slice(split * first, split * last), 2**16):
                        self._stepper.advance(
                            state, schedules[split].span(leg.start, leg.stop), allow_nan=True
                        )
                errors[index, self._mine] = _distance(self._stepper, states[1], states[2])
        return self._team.sum(errors)


def _distance(stepper: Stepper, coarse: Floats, fine: Floats) -> Floats:
    """‖δ(R exp(iS/ε) g)‖/|R| to first order, extrapolated to the coarse step's own error."""
    setup = stepper.setup
    with np.errstate(all="ignore"):
        change = coarse - fine
        dq, dp = stepper.position(change), stepper.momentum(change)
        # The action is compared directly: in the factor, an error of 2πε would go unseen.
        action = stepper.scalar(change, layout.ACTION) / setup.epsilon
        prefactor = np.log(stepper.factor(coarse) / stepper.factor(fine) * np.exp(-1j * action))
        phase = action - np.sum(stepper.momentum(fine) * dq, axis=1) / setup.epsilon
        shift = (dq**2 @ setup.frozen_exponent + dp**2 @ (1 / setup.frozen_exponent)) / (2 * setup.epsilon)
        distance = np.sqrt(np.abs(prefactor + 1j * phase) ** 2 + shift) / (1 - 2.0**-stepper.integrator.order)
    return np.where(np.isfinite(stepper.factor(fine)), np.fmin(distance, _UNRELATED), np.nan)


def _root_mean_square(errors: Floats) -> Floats:
    with np.errstate(invalid="ignore"):
        return np.sqrt(np.nansum(errors**2, axis=1) / np.isfinite(errors).sum(axis=1))
