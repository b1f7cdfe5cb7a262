"""What earlier runs have left at an output, and whether this job may touch it."""

import contextlib
import functools
import math
import operator
import os
import time
import tomllib
import uuid
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from fgsmpi import JobError
from fgsmpi.compat.records import is_format_1, migrated
from fgsmpi.job.definition import differences, same_but_for_effort, sets_effort
from fgsmpi.parallel.team import Team
from fgsmpi.store import checkpoints, files, lock
from fgsmpi.store.results import has_sums, read_result

_MOST_DIFFERENCES = 12
_REMEDY = "Choose another --output, or replace it with --overwrite."
_SECONDS_TO_SHOW = 3.0
"""That a new file may take to show on another node."""

Record = dict[str, Any]
"""A result's or a checkpoint's job, fingerprint and other small facts."""


@dataclass
class ExistingFiles:
    output: Path
    result: Record | None = None
    obstacle: str | None = None
    """Why a file at the output is none of ours."""
    generations: dict[Path, Record] = field(default_factory=dict)
    """The checkpoints whose facts can be read, newest first."""
    damage: list[str] = field(default_factory=list)
    alone: bool = False
    """Whether a lock keeps other runs away."""

    @property
    def records(self) -> list[Record]:
        return [*self.generations.values(), *([self.result] if self.result else [])]

    def migrate(self, fingerprint: Mapping[str, Any]) -> None:
        """Let an earlier release's records of this job have its fingerprint."""
        for record in self.records:
            record["fingerprint"] = migrated(record["fingerprint"], record.get("choices", {}), fingerprint)

    def prepared_potential(self, fingerprint: Mapping[str, Any], place: str = "potential") -> dict[str, Any]:
        """The potential's table at `place`, as an earlier run prepared it from the same keys, if one did."""

        def potential_keys(source: Mapping[str, Any]) -> dict[str, Any]:
            return {key: value for key, value in source.items() if key.startswith((f"{place}.", "plugins."))}

        self.migrate(fingerprint)
        for record in self.records:
            if potential_keys(record["fingerprint"]) == potential_keys(fingerprint):
                return dict(
                    functools.reduce(operator.getitem, place.split("."), tomllib.loads(record["job"]))
                )
        return {}

    def is_done(self, fingerprint: Mapping[str, Any]) -> bool:
        return bool(self.result and self.result["complete"] and self.result["fingerprint"] == fingerprint)

    def asks_for_more(self, fingerprint: Mapping[str, Any]) -> bool:
        """Whether the job is that of the finished result, with more trajectories or a smaller tolerance."""
        if not self.result or not self.result["complete"] or self.is_done(fingerprint):
            return False
        then = self.result["fingerprint"]
        changed = {key for key in {**then, **fingerprint} if then.get(key) != fingerprint.get(key)}
        changed -= {"sampling.batch"} if is_format_1(then) else set()
        return (
            "solver" not in then
            and all(sets_effort(key) for key in changed)
            and fingerprint["sampling.trajectories"] >= self.result["trajectories"]
            and all(
                fingerprint.get(key, 0) < then.get(key, math.inf)
                for key in changed - {"sampling.trajectories"}
            )
        )

    def has_more(self, fingerprint: Mapping[str, Any]) -> bool:
        """Whether the finished result is of this job, and took at least the effort that it asks for."""
        if not self.result or not self.result["complete"]:
            return False
        then, most = self.result["fingerprint"], fingerprint["sampling.trajectories"]
        tolerances = [key for key in fingerprint if sets_effort(key) and key != "sampling.trajectories"]
        is_tighter = bool(tolerances) and all(
            then.get(key, math.inf) <= fingerprint[key] for key in tolerances
        )
        return same_but_for_effort(then, fingerprint) and (
            self.result["trajectories"] >= most or (is_tighter and then["sampling.trajectories"] >= most)
        )

    def resumable(self, fingerprint: Mapping[str, Any]) -> dict[Path, Record]:
        return {
            path: facts for path, facts in self.generations.items() if facts["fingerprint"] == fingerprint
        }

    def clear_finished(self, fingerprint: Mapping[str, Any]) -> None:
        """A run that was killed just after writing its result has left its checkpoints."""
        if self.resumable(fingerprint) == self.generations and not self.obstacle:
            checkpoints.Checkpoints(self.output).clear(self.generations, self.alone)

    def refuse_another_job(self, fingerprint: Mapping[str, Any], may_go_on: bool = False) -> None:
        if self.obstacle:
            raise JobError(f"{self.obstacle} {_REMEDY}")
        for record in self.records:
            then = record["fingerprint"]
            if then == fingerprint or (not record.get("complete") and same_but_for_effort(then, fingerprint)):
                continue
            if may_go_on and self.result and then == self.result["fingerprint"]:
                continue
            now = {key: value for key, value in fingerprint.items() if key != "sampling.batch" or key in then}
            self.refuse(record, differences(then, now) or differences(then, fingerprint))

    def refuse(self, record: Record, reasons: list[str]) -> None:
        holder = self.output if record is self.result else checkpoints.Checkpoints(self.output).directory
        raise JobError(
            "\n  ".join([f"{holder} belongs to a different job. {_REMEDY}", *reasons[:_MOST_DIFFERENCES]])
        )


def result_record(output: Path) -> Record | None:
    """Raises JobError if the file is no result."""
    try:
        files.read_patiently(output, output.stat)
    except FileNotFoundError:
        return None
    result = read_result(output, with_data=False)
    facts = ("job", "fingerprint", "complete", "trajectories", "choices", "versions", "timings")
    return {name: getattr(result, name) for name in facts} | {"has_sums": has_sums(output)}


def survey(output: Path) -> ExistingFiles:
    """Raises UnreadableError if a file may be intact, but cannot be read now."""
    existing = ExistingFiles(output)
    try:
        existing.result = result_record(output)
    except JobError as error:
        existing.obstacle = str(error)
    for generation in checkpoints.Checkpoints(output).generations():
        try:
            existing.generations[generation] = checkpoints.read_facts(generation)
        except files.NewerFormatError as error:
            existing.obstacle = str(error)
        except files.DamagedError as error:
            # Without locks, a live run may just have removed it.
            existing.damage += [f"the checkpoint {generation} is damaged ({error})"] * generation.exists()
    return existing


def check_destination(output: Path) -> Path:
    """The path to write, with links followed."""
    try:
        output = output.resolve() if output.is_symlink() else output
        if not output.parent.is_dir():
            raise JobError(f"cannot write {output}: there is no folder {output.parent}.")
        if output.exists() and not output.is_file():
            raise JobError(f"cannot write {output}: it is a folder or a device. Name a file.")
        if len(os.fsencode(output.name)) > 230:
            raise JobError(f"cannot write {output}: the name is too long.")
    except (OSError, RuntimeError) as error:
        raise JobError(f"cannot write {output}: {getattr(error, 'strerror', error)}.") from None
    return output


def claim(output: Path, held: contextlib.ExitStack) -> tuple[ExistingFiles, str | None]:
    """What is at the output; and why it cannot be written, which matters only if there is work to do."""
    output = check_destination(output)
    try:
        alone = held.enter_context(lock.hold(output))
    except OSError as error:
        return survey(output), error.strerror
    existing = survey(output)
    existing.alone = alone
    if alone:
        with contextlib.suppress(OSError):
            files.remove_leftovers(output)
    return existing, None


def require_shared_folder(output: Path, team: Team) -> None:
    """Every rank writes to the checkpoints, so each must see a file that rank 0 makes beside the output."""
    if team.size == 1:
        return

    def make_token() -> Path | None:
        token = output.with_name(f".{output.name}.{uuid.uuid4().hex[:8]}.partial")
        with contextlib.suppress(OSError):  # A full disk is reported when there is something to write.
            token.touch()
            return token
        return None

    if (token := team.from_leader(make_token)) is None:
        return
    deadline = time.monotonic() + _SECONDS_TO_SHOW
    while not (seen := os.path.exists(token)) and time.monotonic() < deadline:
        time.sleep(0.2)
        with contextlib.suppress(OSError):
            os.listdir(token.parent)  # NFS remembers that a name was missing until the folder is read again.
    blind = team.first(None if seen else team.label)
    if team.leads:
        token.unlink(missing_ok=True)
    if blind:
        raise JobError(
            f"{blind} does not see the folder of {output} as rank 0 does, so no checkpoint could be resumed. "
            "Choose an --output on a file system that all nodes share."
        )
