"""What earlier runs have left at an output, and whether this job may touch it."""

import contextlib
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from fgsmpi.errors import JobError
from fgsmpi.job.definition import differences
from fgsmpi.store import checkpoints, files, lock
from fgsmpi.store.results import read_result

_MOST_DIFFERENCES = 12


@dataclass
class Earlier:
    output: Path
    result: dict[str, Any] | None = None
    """The result's job, fingerprint and `complete`."""
    obstacle: str | None = None
    """Why a file at the output is none of ours."""
    generations: dict[Path, dict[str, Any]] = field(default_factory=dict)
    """The readable checkpoints' facts, newest first."""
    damage: list[str] = field(default_factory=list)

    def _records(self) -> list[dict[str, Any]]:
        return [*self.generations.values(), *([self.result] if self.result else [])]

    def prepared_potential(self, fingerprint: Mapping[str, Any]) -> dict[str, Any]:
        """The potential's table as an earlier run prepared it from the same keys, if one did."""

        def potential_keys(source: Mapping[str, Any]) -> dict[str, Any]:
            return {key: value for key, value in source.items() if key.startswith(("potential.", "plugins."))}

        for record in self._records():
            if potential_keys(record["fingerprint"]) == potential_keys(fingerprint):
                return dict(tomllib.loads(record["job"])["potential"])
        return {}

    def is_done(self, fingerprint: Mapping[str, Any]) -> bool:
        return bool(self.result and self.result["complete"] and self.result["fingerprint"] == fingerprint)

    def resumable(self, fingerprint: Mapping[str, Any]) -> dict[Path, dict[str, Any]]:
        return {
            path: facts for path, facts in self.generations.items() if facts["fingerprint"] == fingerprint
        }

    def clear_finished(self, fingerprint: Mapping[str, Any]) -> None:
        """A run that was killed just after writing its result has left its checkpoints."""
        if self.resumable(fingerprint) == self.generations and not (self.obstacle or self.damage):
            checkpoints.Checkpoints(self.output).clear()

    def refuse_another_job(self, fingerprint: Mapping[str, Any]) -> None:
        remedy = "Choose another --output, or replace it with --overwrite."
        if self.obstacle:
            raise JobError(f"{self.obstacle} {remedy}")
        for record in self._records():
            if lines := differences(record["fingerprint"], fingerprint):
                holder = (
                    self.output if record is self.result else checkpoints.Checkpoints(self.output).directory
                )
                raise JobError(
                    "\n  ".join(
                        [f"{holder} belongs to a different job. {remedy}", *lines[:_MOST_DIFFERENCES]]
                    )
                )


def survey(output: Path) -> Earlier:
    earlier = Earlier(output)
    if output.exists():
        try:
            result = read_result(output, with_data=False)
            earlier.result = {
                "job": result.job,
                "fingerprint": result.fingerprint,
                "complete": result.complete,
            }
        except JobError as error:
            earlier.obstacle = str(error)
    for generation in checkpoints.Checkpoints(output).generations():
        try:
            earlier.generations[generation] = checkpoints.read_record(generation, with_arrays=False)[0]
        except files.NewerFormatError as error:
            earlier.obstacle = str(error)
        except files.DAMAGE as error:
            earlier.damage.append(f"the checkpoint {generation} is damaged ({error})")
    return earlier


def check_destination(output: Path) -> Path:
    """The path to write, with links followed."""
    try:
        output = output.resolve() if output.is_symlink() else output
        if not output.parent.is_dir():
            raise JobError(f"cannot write {output}: there is no folder {output.parent}.")
        if output.exists() and not output.is_file():
            raise JobError(f"cannot write {output}: it is a folder or a device. Name a file.")
        if len(output.name.encode()) > 230:
            raise JobError(f"cannot write {output}: the name is too long.")
    except (OSError, RuntimeError) as error:
        raise JobError(f"cannot write {output}: {getattr(error, 'strerror', error)}.") from None
    return output


def claim(output: Path, held: contextlib.ExitStack) -> tuple[Earlier, str | None]:
    """What is at the output; and why it cannot be written, which matters only if there is work to do."""
    output = check_destination(output)
    try:
        held.enter_context(lock.hold(output))
    except OSError as error:
        return survey(output), error.strerror
    return survey(output), None
