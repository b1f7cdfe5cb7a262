"""Checkpoints: a directory beside the output, with a directory for each generation.

Each rank writes its own shard and rank 0 the run's record. A generation gets its final name only
when all are on disk. Everything in one carries a checksum.
"""

import contextlib
import json
import math
import re
import shutil
import uuid
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fgsmpi.common.arrays import Floats

from . import files

_GENERATION = re.compile(r"(\d{6,})-[0-9a-f]{8}")
_DOUBLES_AT_ONCE = 2**20


class Checkpoints:
    def __init__(self, output: Path) -> None:
        self._output = output
        self.directory = output.with_name(f"{output.name}.checkpoint")
        self.unfinished_result = self.directory / "unfinished.h5"
        """Where the observations so far go while an older result must stay in place."""

    def generations(self) -> list[Path]:
        """The whole ones, newest first."""
        entries = self.directory.iterdir() if self.directory.is_dir() else []
        return sorted(
            (entry for entry in entries if _GENERATION.fullmatch(entry.name)), key=_number, reverse=True
        )

    def begin(self) -> Path:
        number = max(map(_number, self.generations()), default=0) + 1
        draft = self.directory / f"{number:06d}-{uuid.uuid4().hex[:8]}.partial"
        draft.mkdir(parents=True)
        return draft

    def commit(self, draft: Path, fallback: Path | None) -> Path:
        """Make `draft` count, and remove all else but `fallback`, the last one known to be good."""
        generation = draft.rename(draft.with_suffix(""))
        files.sync_directory(self.directory)
        files.sync_directory(self.directory.parent)
        self._remove_all_but(generation, fallback)
        return generation

    def discard(self, draft: Path) -> None:
        shutil.rmtree(draft, ignore_errors=True)

    def _remove_all_but(self, *kept: Path | None) -> None:
        for entry in list(self.directory.iterdir()):
            if _GENERATION.match(entry.name) and entry not in kept:
                # Renamed first, so that a kill leaves no half-removed one that still counts.
                with contextlib.suppress(OSError):
                    self.discard(entry.rename(entry.with_suffix(".partial")))

    def clear(self) -> None:
        """Once the result is whole, remove what was kept on the way to it. What will not go does no harm."""
        with contextlib.suppress(OSError):
            if self.directory.is_dir():
                self._remove_all_but()
                self.unfinished_result.unlink(missing_ok=True)
                files.remove_leftovers(self.unfinished_result)
                if not any(self.directory.iterdir()):
                    self.directory.rmdir()
            files.remove_leftovers(self._output)


def _number(generation: Path) -> int:
    return int(generation.name.partition("-")[0])


def _store(file: Any, name: str, array: Any) -> None:
    if array.size:
        rows = max(min(_DOUBLES_AT_ONCE // 8 // array[0].size, len(array)), 1)
        # HDF5 allows no chunk of 4 GB, so the library divides what has very long rows.
        chunks = (rows, *array.shape[1:]) if array[0].size < _DOUBLES_AT_ONCE else True
        file.create_dataset(name, data=array, chunks=chunks, fletcher32=True)
    else:
        file[name] = array


def write_record(generation: Path, facts: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    text = json.dumps(facts)
    with files.create(generation / "run.h5") as file:
        file.attrs.update(facts=text, checksum=zlib.crc32(text.encode()))
        for name, array in arrays.items():
            _store(file, name, array)


def read_record(generation: Path, with_arrays: bool) -> tuple[dict[str, Any], dict[str, Any]]:
    with files.open_known(generation / "run.h5") as file:
        if zlib.crc32(file.attrs["facts"].encode()) != file.attrs["checksum"]:
            raise ValueError("its checksum is wrong")
        return json.loads(file.attrs["facts"]), {name: file[name][()] for name in file if with_arrays}


def write_shard(generation: Path, rank: int, state: Floats, origin: Floats) -> None:
    with files.create(generation / f"shard-{rank}.h5") as file:
        _store(file, "state", state)
        _store(file, "origin", origin)


def read_shard(
    generation: Path, writers: int, total: int, rank: int, ranks: int, targets: Sequence[Floats]
) -> None:
    """Fill this rank's (state, origin) from the files of however many ranks wrote them."""
    period = math.lcm(writers, ranks)
    # The trajectories first, first + period, … have one writer and one reader.
    for first in range(rank, min(period, total), ranks):
        with files.open_known(generation / f"shard-{first % writers}.h5") as file:
            for name, target in zip(("state", "origin"), targets, strict=True):
                source, mine, stride = (
                    file[name],
                    target[first // ranks :: period // ranks],
                    period // writers,
                )
                if source.shape != (len(range(first % writers, total, writers)), target.shape[1]):
                    raise ValueError(f"its {name} has the shape {source.shape}")
                count = max(_DOUBLES_AT_ONCE // (target.shape[1] * stride), 1)
                for start in range(0, len(mine), count):
                    row = first // writers + start * stride
                    mine[start : start + count] = np.asarray(source[row : row + count * stride])[::stride]
