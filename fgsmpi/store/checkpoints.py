"""Checkpoints: a directory beside the output, with a directory for each generation.

Each rank writes its own trajectories, and rank 0 the run's record: facts, and the sums. A generation
gets its final name only when all are on disk. Everything in one carries a checksum.
"""

import contextlib
import os
import re
import shutil
import uuid
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from . import bundles, files

_GENERATION = re.compile(r"(\d{6,})-[0-9a-f]{8}")


class Checkpoints:
    def __init__(self, output: Path) -> None:
        self._output = output
        self.directory = output.with_name(f"{output.name}.checkpoint")
        self.unfinished_result = self.directory / "unfinished.h5"
        """Where the observations so far go while an older result must stay in place."""

    def _entries(self) -> list[Path]:
        try:
            names = files.read_patiently(self.directory, lambda: os.listdir(self.directory))
        except (FileNotFoundError, NotADirectoryError):
            return []
        return [self.directory / name for name in names if _GENERATION.match(name)]

    def generations(self) -> list[Path]:
        """The whole ones, newest first."""
        return sorted((entry for entry in self._entries() if not entry.suffix), key=_number, reverse=True)

    def drafts(self) -> list[Path]:
        """Those that are being written or removed, or were when a run was killed."""
        return [entry for entry in self._entries() if entry.suffix == ".partial"]

    def begin(self) -> Path:
        number = max(map(_number, self.generations()), default=0) + 1
        draft = self.directory / f"{number:06d}-{uuid.uuid4().hex[:8]}.partial"
        draft.mkdir(parents=True)
        return draft

    def commit(self, draft: Path) -> Path:
        """Make `draft` count."""
        generation = draft.rename(draft.with_suffix(""))
        files.sync_directory(self.directory)
        files.sync_directory(self.directory.parent)
        return generation

    def remove(self, entries: Iterable[Path]) -> None:
        """What will not go does no harm."""
        for entry in entries:
            # A whole one is renamed first, so that a kill leaves no half-removed one that still counts.
            with contextlib.suppress(OSError):
                draft = entry if entry.suffix else entry.rename(entry.with_suffix(".partial"))
                shutil.rmtree(draft, ignore_errors=True)

    def clear(self, entries: Iterable[Path], alone: bool) -> None:
        """Once the result is whole, remove these; and half-written files, if the run is `alone` here."""
        self.remove(entries)
        with contextlib.suppress(OSError, files.UnreadableError):
            if alone:
                self.remove(self.drafts())
                files.remove_leftovers(self._output)
                files.remove_leftovers(self.unfinished_result)
            if alone or not self._entries():
                self.unfinished_result.unlink(missing_ok=True)
                self.directory.rmdir()


def _number(generation: Path) -> int:
    return int(generation.name.partition("-")[0])


def write_record(generation: Path, facts: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    with files.create(generation / "run.h5") as file:
        bundles.write_json(file.attrs, "facts", facts)
        bundles.write_bundle(file.create_group("arrays"), arrays)


def read_facts(generation: Path) -> dict[str, Any]:
    def read(file: Any) -> dict[str, Any]:
        return {**bundles.read_json(file.attrs, "facts"), "format": int(file.attrs["format_version"])}

    return files.read_file(generation / "run.h5", read)


def read_arrays(generation: Path) -> dict[str, Any]:
    def read(file: Any) -> dict[str, Any]:
        if file.attrs["format_version"] == 1:
            return {name: file[name][()] for name in file}
        return bundles.read_bundle(file["arrays"])

    return files.read_file(generation / "run.h5", read)
