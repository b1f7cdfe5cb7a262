"""Names for the doubles that a trajectory carries."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fgsmpi.common.arrays import Floats, Indices
from fgsmpi.jit.code import Memory


class Columns:
    """Where each named quantity lies in a trajectory's row. A complex number is (real, imaginary)."""

    def __init__(self, initial: Mapping[str, Any], recorded: Sequence[str] = ()) -> None:
        """From the values with which each starts, in the order in which checkpoints store them.

        A record has the position, the momentum and the factor R exp(iS/ε), and any columns named `recorded`.
        """
        parts = [np.asarray(values).view(float) for values in initial.values()]
        edges = itertools.pairwise(itertools.accumulate(map(len, parts), initial=0))
        self._places = dict(zip(initial, itertools.starmap(slice, edges), strict=True))
        self.initial = np.concatenate(parts)
        self.width = len(self.initial)
        self.recorded = max(self[name].stop for name in ("factor", *recorded))
        """A record holds this many of the first doubles."""

    def __getitem__(self, name: str) -> slice:
        return self._places[name]


@dataclass(frozen=True)
class InLanes:
    """The same in a kernel, where each trajectory has a lane. `lanes["momentum"]` is (axis, lane)."""

    memory: Memory
    columns: Columns

    def __getitem__(self, name: str) -> Memory:
        return self.memory + (self.columns[name].start, 0)  # noqa: RUF005

    def wide(self, width: int) -> "InLanes":
        return replace(self, memory=self.memory.wide(width))


@dataclass(frozen=True)
class Record:
    """The first columns of some trajectories, at some steps."""

    steps: Indices
    values: Floats
    """(step, column, trajectory)"""
    columns: Columns

    def __getitem__(self, name: str) -> Floats:
        """(step, entry, trajectory)"""
        if self.columns[name].stop > self.values.shape[1]:
            raise KeyError(f"the column {name} is not recorded. Name it in Columns(…, recorded).")
        return self.values[:, self.columns[name]]

    @property
    def live(self) -> np.ndarray:
        """(step, trajectory): whether it is not lost yet."""
        return np.isfinite(self["factor"][:, 0])

    def at(self, steps: Indices) -> "Record":
        """At those of its steps that are among the sorted `steps`."""
        mine = steps.searchsorted(self.steps, "right") > steps.searchsorted(self.steps)
        return self if mine.all() else replace(self, steps=self.steps[mine], values=self.values[mine])

    def of(self, trajectories: slice | Indices) -> "Record":
        return replace(self, values=self.values[..., trajectories])
