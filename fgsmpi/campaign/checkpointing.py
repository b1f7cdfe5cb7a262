"""The files of one running simulation: its checkpoints, and its result, finished or not."""

import contextlib
from pathlib import Path
from typing import Any

from fgsmpi.errors import RunError
from fgsmpi.result import Result
from fgsmpi.simulation.loop import Simulation
from fgsmpi.store.checkpoints import Checkpoints
from fgsmpi.store.results import write_result

from . import snapshot
from .existing import Earlier, survey
from .progress import Listener


class Keeper:
    def __init__(
        self, simulation: Simulation, earlier: Earlier, fingerprint: dict[str, Any], listener: Listener
    ) -> None:
        self.simulation, self._earlier, self._fingerprint, self._listener = (
            simulation,
            earlier,
            fingerprint,
            listener,
        )
        self._output, self._store, self._team = earlier.output, Checkpoints(earlier.output), simulation.team
        self._last_good: Path | None = None
        self._may_replace = earlier.result is None and earlier.obstacle is None
        """Whether an unfinished result may stand at the output."""

    def resume(self, resumable: dict[Path, dict[str, Any]]) -> None:
        damage = self._earlier.damage.copy()
        for generation, facts in resumable.items():
            if (problem := snapshot.restore(self.simulation, generation, facts)) is None:
                self._last_good = generation
                break
            damage.append(problem)
        for problem in damage:
            self._listener.warn(
                f"{problem}; {'using another' if self._last_good else 'starting from the beginning'}."
            )
        if self._last_good:
            self._listener.note(f"resuming from t = {self.simulation.time:.6g} ({self._last_good})")
            result = self._earlier.result
            self._may_replace |= bool(
                result and not result["complete"] and result["fingerprint"] == self._fingerprint
            )

    def _result(self, complete: bool) -> Result:
        return self.simulation.result(complete, self._output.name, self._fingerprint)

    def _taken_meanwhile(self) -> bool:
        """Without locks, another run may have put its result here since this one began."""
        now = survey(self._output).result
        return bool(
            now
            and now != self._earlier.result
            and (now["complete"] or now["fingerprint"] != self._fingerprint)
        )

    def checkpoint(self) -> None:
        plan = self.simulation.plan
        identity = {
            "fingerprint": self._fingerprint,
            "job": plan.model.filled_job(plan.step, self._output.name),
        }
        self._last_good = snapshot.save(self.simulation, self._store, self._last_good, identity)
        if self._team.leads:
            path = (
                self._output
                if self._may_replace and not self._taken_meanwhile()
                else self._store.unfinished_result
            )
            try:
                write_result(path, self._result(complete=False))
            except OSError as error:
                self._listener.warn(
                    f"cannot write the unfinished result {path}: {error.strerror}. The checkpoint has it all."
                )

    def finish(self) -> Result | None:
        result, failure = self._result(complete=True) if self._team.leads else None, None
        if result is not None:
            try:
                if self._taken_meanwhile() and not survey(self._output).is_done(self._fingerprint):
                    raise OSError(0, "another job has written there meanwhile")
                write_result(self._output, result)
            except OSError as error:
                failure = f"cannot write {self._output}: {error.strerror or error}."
        if failure := self._team.first(failure):
            with contextlib.suppress(snapshot.CheckpointError):
                self.checkpoint()
            saved = f" The same command goes on from {self._last_good}." if self._last_good else ""
            raise RunError(f"{failure} Earlier files are intact.{saved}")
        if self._team.leads:
            self._store.clear()
        return result
