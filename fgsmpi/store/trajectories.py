"""A checkpoint's trajectories: a row of doubles for each, in order of number, with a checksum at its end.

Each rank writes one stretch of rows. Neighbouring ranks share a file, so that there are never more than
64, and each stretch starts on a boundary of its own, so that no two nodes write to one page.
"""

import math
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fgsmpi.common.arrays import Floats, Indices

from . import files

MOST_FILES = 64
_BOUNDARY = 2**16
_DOUBLES_AT_ONCE = 2**19


class Stretch(NamedTuple):
    first: int
    end: int
    file: int
    offset: int


def lay_out(held: Sequence[range], columns: int) -> list[Stretch]:
    """For ranks that hold these numbers."""
    sharing, stretches, offset = math.ceil(len(held) / MOST_FILES), [], 0
    for rank, numbers in enumerate(held):
        offset = offset if rank % sharing else 0
        stretches.append(Stretch(numbers.start, numbers.stop, rank // sharing, offset))
        offset += math.ceil(len(numbers) * 8 * (columns + 1) / _BOUNDARY) * _BOUNDARY
    return stretches


def file_of(generation: Path, stretch: Stretch) -> Path:
    return generation / f"trajectories-{stretch.file}.bin"


def _checksums(rows: Floats, first: int) -> Indices:
    """Any change of one word changes the sum, since each step is one-to-one. So does another row number."""
    words = rows.view(np.uint64)
    factors = (2 * np.arange(words.shape[1], dtype=np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    return (
        ((words ^ words >> np.uint64(29)) * factors).sum(axis=1)
        + np.arange(len(rows), dtype=np.uint64)
        + np.uint64(first + 1)
    )


def blocks(numbers: range, columns: int) -> Iterator[range]:
    length = max(_DOUBLES_AT_ONCE // columns, 1)
    return (numbers[start : start + length] for start in range(0, len(numbers), length))


def write_rows(generation: Path, stretch: Stretch, arrays: Sequence[Floats]) -> None:
    """The columns of all the arrays, side by side."""
    if stretch.first == stretch.end:
        return
    with open(os.open(file_of(generation, stretch), os.O_WRONLY | os.O_CREAT, 0o666), "wb") as file:
        file.seek(stretch.offset)
        for block in blocks(range(stretch.end - stretch.first), sum(array.shape[1] for array in arrays)):
            rows = np.hstack([array[block.start : block.stop] for array in arrays], dtype="<f8")
            file.write(
                np.column_stack([rows.view("<u8"), _checksums(rows, stretch.first + block.start)]).data
            )
        file.flush()
        os.fsync(file.fileno())


def read_rows(
    generation: Path, stretches: Sequence[Stretch], numbers: range, arrays: Sequence[Floats]
) -> None:
    """Fill the arrays with the rows of these numbers, and read no others."""
    edges, filled = np.cumsum([array.shape[1] for array in arrays]), 0
    for stretch in stretches:
        for block in blocks(
            range(max(stretch.first, numbers.start), min(stretch.end, numbers.stop)), edges[-1]
        ):
            rows = _read_block(file_of(generation, stretch), stretch, block, edges[-1])
            for array, columns in zip(arrays, np.split(rows, edges[:-1], axis=1), strict=True):
                array[block.start - numbers.start : block.stop - numbers.start] = columns
            filled += len(block)
    if filled != len(numbers):
        raise ValueError("it lacks some trajectories")


def _read_block(path: Path, stretch: Stretch, block: range, columns: int) -> Floats:
    row_bytes = 8 * (int(columns) + 1)

    def read() -> bytes:
        with path.open("rb") as file:
            file.seek(stretch.offset + (block.start - stretch.first) * row_bytes)
            return file.read(len(block) * row_bytes)

    data = files.read_patiently(path, read, must_exist=True)
    if len(data) != len(block) * row_bytes:
        raise ValueError(f"{path.name} is cut short")
    table = np.frombuffer(data, "<f8").reshape(len(block), -1)
    if not np.array_equal(_checksums(table[:, :-1], block.start), table[:, -1].view("<u8")):
        raise ValueError(f"a checksum in {path.name} is wrong")
    return table[:, :-1]
