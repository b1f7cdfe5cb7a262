"""The error of the time step, from a few of the trajectories that are also run at half the step."""

from typing import Any

import numpy as np

from fgsmpi.common.arrays import Floats, Indices
from fgsmpi.engine.ensemble import Ensemble
from fgsmpi.engine.measurement import Exchanging, Findings, Sums, count_through, position_in
from fgsmpi.engine.shard import Chunk, Shard
from fgsmpi.engine.step_search import distance
from fgsmpi.motion.schedule import Schedule
from fgsmpi.parallel.team import Team

STEP_ERROR_LIMIT = 1e-3
_AMONG = 1024
"""The first trajectories, among which the halved ones are."""


def step_warning(error: float, step: float, order: int) -> str | None:
    if not error > STEP_ERROR_LIMIT:
        return None
    shorter = step * min((STEP_ERROR_LIMIT / 10 / error) ** (1 / order), 0.5)
    return (
        f"the time step {step:.3g} is too long: halving it shows an error of {error:.1g}, which no error "
        f"bar includes. Try time.step = {shorter:.1g}. If that does not help, the motion is chaotic."
    )


def halved_count(trajectories: int) -> int:
    return min(32, max(4, trajectories // 16))


class StepError(Exchanging):
    """`sums` has the squared errors and their count at each pause. Within a round, `numbers` says which
    trajectories are halved, and `states` has their state at half the step, on the rank that holds them.

    `add` calls the potential, where a run may be interrupted, so this comes first among the measurements.
    """

    warns_early = True

    def __init__(self, pauses: Indices, ensemble: Ensemble, schedule: Schedule) -> None:
        super().__init__("step error", ensemble, schedule)
        self.pauses, count = pauses, halved_count(ensemble.size)
        # The first points of one replica cover the state evenly, and lie on several ranks. With several
        # states, a stride that is one longer reaches each of them in turn.
        stride = min(ensemble.replicas + (ensemble.states > 1), min(ensemble.size, _AMONG) // count)
        self._numbers: Any = np.arange(count) * stride
        self._held, self._last_leg = range(0), False

    def zeros(self) -> Sums:
        states = np.zeros((len(self._numbers), self.ensemble.stepper.columns.width))
        return {"sums": np.zeros((len(self.pauses), 2)), "states": states}

    def _among(self, numbers: range) -> Indices:
        return (self._numbers >= numbers.start) & (self._numbers < numbers.stop)

    def start(self, shard: Shard, team: Team, keeps_sums: bool) -> None:
        self._held = shard.numbers

    def add(self, chunk: Chunk) -> None:
        if chunk.numbers.start > self._numbers[-1] or not (mine := self._among(chunk.numbers)).any():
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
            stepper.advance(fine, halved, allow_nan=True)
        else:
            fine = coarse
        return fine, distance(stepper, coarse, fine)

    def start_leg(self, steps: range) -> None:
        self._last_leg = steps.stop > self.schedule.steps

    def collect(self, team: Team) -> None:
        if self._last_leg:
            self.sums.pop("states", None)

    def save(self, team: Team) -> Sums:
        return {"numbers": self._numbers} if "states" in self.sums else {}

    def restore(self, saved: Sums, team: Team) -> None:
        numbers, states = team.from_leader(lambda: (saved.get("numbers"), saved.get("states")))
        del self.sums["states"]
        if states is not None:
            self._numbers = numbers
            self.sums["states"] = np.where(self._among(self._held)[:, None], states, 0)

    def finish(self, sums: Sums, findings: Findings) -> None:
        squares, count = sums["sums"][: count_through(self.pauses, findings.step)].T
        with np.errstate(invalid="ignore"):
            errors = findings.diagnostics["step_error"] = np.sqrt(squares / count)
        order = self.ensemble.stepper.integrator.order
        if text := step_warning(np.fmax.reduce(errors, initial=0), self.schedule.longest_step, order):
            findings.warn("step", text)
