"""Estimate the error of a time step by halving it on a few trajectories, and choose a step by that.

The trajectories are the same for any seed and any size of the ensemble, and so is the step.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from fgsmpi import JobError, Message
from fgsmpi.common.arrays import Floats, Indices
from fgsmpi.parallel.team import Team
from fgsmpi.propagation.schedule import Schedule
from fgsmpi.propagation.stepper import Stepper
from fgsmpi.sequences.streams import Keys

from .ensemble import Ensemble
from .shard import pieces

TOLERANCE = 1e-4
"""The relative error of a weighted packet that a chosen step keeps below."""
TRIAL_TRAJECTORIES = 32
# Two packets cannot be further apart than this, relative to their norm.
_UNRELATED = 2.0
_MOST_HALVINGS = 20


class StepSearch:
    def __init__(self, ensemble: Ensemble, stop: float, observed: Sequence[Floats], team: Team) -> None:
        self._stepper, self._stop, self._observed, self._team = ensemble.stepper, stop, observed, team
        self._mine = np.arange(team.rank, TRIAL_TRAJECTORIES, team.size)
        self._ensemble = ensemble

    @cached_property
    def _start(self) -> Floats | None:
        ensemble, mine = self._ensemble, self._mine
        uniforms = ensemble.setup.uniforms(TRIAL_TRAJECTORIES, ensemble.uniforms)
        return ensemble.start(uniforms[mine], mine % ensemble.replicas)[0] if len(mine) else None

    def errors(self, step: float, marks: Indices) -> Floats:
        """The root-mean-square error at the steps `marks`; NaN where no trajectory is left."""
        return _root_mean_square(self._each_error(step, marks))

    def choose(self, longest: float, shorter_run: str) -> tuple[float, str | None]:
        """The step, and a warning if its error is still above the tolerance."""
        if self._stop == 0:
            return 1.0, None
        frequency = self._fastest_frequency()
        step = min(self._stop / 4, longest, 1 / max(frequency, 1e-300))
        # Below this many radians a step, the integrator's own error is near rounding.
        finest = 1e-2 if self._stepper.order == 4 else 1e-3
        for halvings in range(_MOST_HALVINGS):
            schedule = Schedule(self._stop, step, self._observed)
            errors = self._each_error(step, np.unique(np.linspace(0, schedule.steps, 5).astype(int)))
            last, error = errors[-1][np.isfinite(errors[-1])], np.max(_root_mean_square(errors))
            if not len(last) and halvings >= 4:
                return step, None  # All escape whatever the step; the run will say so.
            if len(last) and error <= TOLERANCE:
                return step, None
            # Once most agree to rounding, or the step is tiny, no step would make the rest agree.
            tiny = schedule.longest_step * frequency < finest and schedule.steps > 2**14
            if len(last) and (np.median(last) < 1e-9 or tiny):
                return step, Message(
                    "step",
                    "the search for a time step gave up at {step:.3g time}, where halving still shows an "
                    f"error of {error:.1g} and not {TOLERANCE:.0e}. No error bar includes it. Either V is "
                    "not "
                    "smooth, or some of the motion is chaotic: smooth V, or try {remedy}.",
                    step=schedule.longest_step,
                    remedy=shorter_run,
                )
            step = schedule.longest_step / 2
        raise JobError(
            "time.step: halving found no step that converges. Is the potential smooth? Give a step."
        )

    def _fastest_frequency(self) -> float:
        stepper = self._stepper
        mine = 0.0 if self._start is None else stepper.fastest_frequency(stepper.position(self._start))
        # Rounded, so that the last bits of a sum cannot change the step.
        return float(f"{self._team.vote([mine])[0]:.2g}")

    def _each_error(self, step: float, marks: Indices) -> Floats:
        """(mark, trajectory). NaN for a trajectory that is lost even at half the step."""
        errors = np.zeros((len(marks), TRIAL_TRAJECTORIES))
        if self._start is not None:
            states = {split: self._start.copy() for split in (1, 2)}
            schedules = {split: Schedule(self._stop, step, self._observed, split) for split in states}
            for index, (first, last) in enumerate(zip([0, *marks[:-1]], marks, strict=True)):
                for split, state in states.items():
                    for leg in pieces(slice(split * first, split * last), 2**16):
                        self._stepper.advance(
                            state,
                            schedules[split].span(leg.start, leg.stop),
                            None,
                            True,
                            Keys(0, self._mine, leg.start),
                        )
                errors[index, self._mine] = distance(self._stepper, states[1], states[2])
        return self._team.sum(errors)


def distance(stepper: Stepper, coarse: Floats, fine: Floats) -> Floats:
    """‖δ(R exp(iS/ε) g)‖/|R| to first order, extrapolated to the coarse step's own error."""
    setup = stepper.setup
    with np.errstate(all="ignore"):
        change = coarse - fine
        dq, dp = stepper.position(change), stepper.momentum(change)
        # The action is compared directly: in the factor, an error of 2πε would go unseen.
        action = stepper.column(change, "action") / setup.epsilon
        prefactor = np.log(stepper.factor(coarse) / stepper.factor(fine) * np.exp(-1j * action))
        phase = action - np.sum(stepper.momentum(fine) * dq, axis=1) / setup.epsilon
        shift = (dq**2 @ setup.frozen_exponent + dp**2 @ (1 / setup.frozen_exponent)) / (2 * setup.epsilon)
        distance = np.sqrt(np.abs(prefactor + 1j * phase) ** 2 + shift) / (1 - 2.0**-stepper.order)
    return np.where(np.isfinite(stepper.factor(fine)), np.fmin(distance, _UNRELATED), np.nan)


def _root_mean_square(errors: Floats) -> Floats:
    with np.errstate(invalid="ignore"):
        return np.sqrt(np.nansum(errors**2, axis=1) / np.isfinite(errors).sum(axis=1))
