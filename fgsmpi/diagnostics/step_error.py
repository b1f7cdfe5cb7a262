"""The error of the time step, from a few of the trajectories that are also run at half the step."""

import numpy as np

from fgsmpi import Message
from fgsmpi.common.arrays import Floats, Indices
from fgsmpi.engine import Chunk, Ensemble, Findings, Schedule, Sums
from fgsmpi.engine.measurement import count_through, position_in
from fgsmpi.engine.step_search import distance
from fgsmpi.sequences.streams import Keys

from .probes import Probes

STEP_ERROR_LIMIT = 1e-3


def step_warning(error: float, step: float, order: int) -> str | None:
    if not error > STEP_ERROR_LIMIT:
        return None
    shorter = step * min((STEP_ERROR_LIMIT / 10 / error) ** (1 / order), 0.5)
    return Message(
        "step",
        "the time step {step:.3g time} is too long: halving it shows an error of {error:.1g}, which no error "
        "bar includes. Try time.step = {shorter:.1g time!}. If that does not help, the motion is chaotic.",
        step=step,
        error=error,
        shorter=shorter,
    )


def halved_count(trajectories: int) -> int:
    return min(32, max(4, trajectories // 16))


class StepError(Probes):
    """`sums` has the squared errors and their count at each pause. The probes go at half the step.

    `add` changes them and may be interrupted, so only a `MethodError`, which can repeat a leg, may come
    before this among the measurements.
    """

    warns_early = True

    def __init__(self, pauses: Indices, ensemble: Ensemble, schedule: Schedule) -> None:
        count, width = halved_count(ensemble.size), ensemble.stepper.columns.width
        super().__init__("step error", pauses, ensemble, schedule, (count, width))

    def zeros(self) -> Sums:
        return {"sums": np.zeros((len(self.pauses), 2))} | super().zeros()

    def add(self, chunk: Chunk) -> None:
        if not len(mine := self._in(chunk.numbers)):
            return
        coarse = chunk.state[self._numbers[mine] - chunk.numbers.start]
        with self.ensemble.stoppable():
            self.sums["states"][mine], errors = self._follow(coarse, self.sums["states"][mine], chunk)
        if (index := position_in(self.pauses, chunk.step)) is not None:
            self.sums["sums"][index] += np.nansum(errors**2), np.isfinite(errors).sum()

    def _follow(self, coarse: Floats, fine: Floats, chunk: Chunk) -> tuple[Floats, Floats]:
        """Take a copy of some `states` to where the chunk is. Returns them, and their errors."""
        stepper, places = self.ensemble.stepper, np.arange(len(chunk.times))
        if chunk.step:
            halved = np.interp(np.arange(2 * len(places) - 1) / 2, places, chunk.times)
            keys = Keys(self.ensemble.seed, self._numbers[self._in(chunk.numbers)], 2 * chunk.steps.start)
            stepper.advance(fine, halved, None, True, keys)
        else:
            fine = coarse
        return fine, distance(stepper, coarse, fine)

    def finish(self, sums: Sums, findings: Findings) -> None:
        squares, count = sums["sums"][: count_through(self.pauses, findings.step)].T
        with np.errstate(invalid="ignore"):
            errors = findings.diagnostics["step_error"] = np.sqrt(squares / count)
        order = self.ensemble.stepper.order
        if text := step_warning(np.fmax.reduce(errors, initial=0), self.schedule.longest_step, order):
            findings.warnings.setdefault("step", text)
