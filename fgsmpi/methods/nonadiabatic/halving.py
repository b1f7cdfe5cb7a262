"""Judge the time step by halving it. A hop moves with the step, so means are compared, and no trajectory."""

import itertools

import numpy as np

from fgsmpi import JobError
from fgsmpi.common.arrays import Floats
from fgsmpi.engine import Schedule
from fgsmpi.engine.step_search import StepSearch

from .coupled_ensemble import CoupledEnsemble
from .coupled_stepper import CoupledStepper
from .rules import Rule

_TRIAL_TRAJECTORIES = 128
_TOLERANCE = 2e-3
"""Of a mean, beyond its noise."""
_LOCAL_TOLERANCE = 3e-3
"""Of the distance that three in four trajectories gain within a few steps. The others may have hopped."""
_STEPS_APART, _MOST_MARKS, _MOST_HALVINGS = 16, 32, 12
_WIDTHS = 3
"""So many packet widths count as a whole population."""


def halved(times: Floats) -> Floats:
    return np.insert(times, np.arange(1, len(times)), (times[1:] + times[:-1]) / 2)


def judged_count(stepper: CoupledStepper) -> int:
    return stepper.size + 2 * stepper.potential.own_axes * stepper.records_nuclei


def judged(stepper: CoupledStepper, state: Floats) -> Floats:
    """(value, n): the diabatic populations; and if the nuclei are observed, x and p of the job's own axes."""
    own, setup = slice(stepper.potential.own_axes * stepper.records_nuclei), stepper.setup
    with np.errstate(all="ignore"):
        x, p = stepper.position(state) / setup.width, stepper.momentum(state) * setup.width / setup.epsilon
        return np.vstack(
            [stepper.populations(state.T[None], np.zeros(1))[0], x.T[own] / _WIDTHS, p.T[own] / _WIDTHS]
        )


def beyond_noise(total: Floats, squares: Floats, count: float) -> Floats:
    """What is left of a mean difference after four error bars, from its sum and its sum of squares."""
    return np.maximum(np.abs(total) - 4 * np.sqrt(np.maximum(squares - total**2 / count, 0)), 0) / count


class MeanStepSearch(StepSearch):
    """Pairs that have parted hide any error in their noise. So they must also stay close for a few steps."""

    _ensemble: CoupledEnsemble

    def choose(self, longest: float, shorter_run: str) -> tuple[float, str | None]:
        if self._stop == 0:
            return 1.0, None
        ensemble, setup = self._ensemble, self._ensemble.setup
        numbers = np.arange(_TRIAL_TRAJECTORIES)
        start = ensemble.start(setup.uniforms(len(numbers), ensemble.uniforms), numbers % ensemble.replicas)[
            0
        ]
        # No step may jump over a coupling, or turn an oscillator far.
        speed = np.sqrt(np.mean(ensemble.stepper.momentum(start) ** 2, axis=0)) / setup.mass
        crossing = float(
            f"{self._team.vote([np.max(speed / ensemble.stepper.position(start).std(axis=0))])[0]:.2g}"
        )
        step = min(self._stop / 32, longest, 0.5 / (crossing or 1e-300))
        for halvings in range(_MOST_HALVINGS):
            schedule = Schedule(self._stop, step, self._observed)
            whole, local = self._differences(start, schedule)
            is_lost = ~np.isfinite(whole + local).all(axis=(0, 1))
            if halvings >= 4 and is_lost.all():
                return step, None  # All escape whatever the step; the run will say so.
            if halvings >= 4 or not is_lost.any():
                whole, local = np.clip(whole[..., ~is_lost], -1, 1), np.clip(local[..., ~is_lost], -1, 1)
                error = beyond_noise(whole.sum(axis=2), np.sum(whole**2, axis=2), whole.shape[2]).max()
                if error <= _TOLERANCE and np.quantile(np.abs(local), 0.75, axis=2).max() <= _LOCAL_TOLERANCE:
                    return step, None
            step = schedule.longest_step / 2
        raise JobError(
            "time.step: halving found no step that converges. Is the potential smooth? Give a step."
        )

    def _differences(self, start: Floats, schedule: Schedule) -> Floats:
        """What halving changes, (whole run or last few steps, mark, value, trajectory), on every rank."""
        stepper, mine = self._ensemble.stepper, slice(self._team.rank, None, self._team.size)
        # The populations of fewest switches jump with a hop, where those of Ehrenfest are |c|².
        smooth = stepper.under(Rule("ehrenfest")) if stepper.rule.name == "fewest-switches" else stepper
        stride = _STEPS_APART * -(-schedule.steps // (_STEPS_APART * _MOST_MARKS))
        marks = [*range(0, schedule.steps, stride), schedule.steps]
        found = np.zeros((2, len(marks) - 1, judged_count(stepper), len(start)))
        coarse, fine = start[mine].copy(), start[mine].copy()
        for index, (first, last) in enumerate(itertools.pairwise(marks) if len(coarse) else ()):
            split = max(last - _STEPS_APART, first)
            if split > first:
                stepper.advance(coarse, schedule.span(first, split))
            recent = coarse.copy()
            stepper.advance(coarse, schedule.span(split, last))
            stepper.advance(recent, halved(schedule.span(split, last)))
            stepper.advance(fine, halved(schedule.span(first, last)))
            with np.errstate(all="ignore"):
                found[0, index, :, mine] = judged(stepper, coarse) - judged(stepper, fine)
                found[1, index, :, mine] = judged(smooth, coarse) - judged(smooth, recent)
        return self._team.sum(found)
