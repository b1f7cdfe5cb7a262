"""Names for the doubles that a trajectory carries."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from fgsmpi.common.arrays import Floats, Indices


class Columns:
    """Where each named quantity lies in a trajectory's row. A complex number is (real, imaginary)."""

    def __init__(self, widths: Mapping[str, int]) -> None:
        edges = itertools.accumulate(widths.values(), initial=0)
        self._places = dict(zip(widths, itertools.starmap(slice, itertools.pairwise(edges)), strict=True))
        self.width = sum(widths.values())
        self.recorded = self["factor"].stop
        """A record holds this many: the position, the momentum and the factor R exp(iS/ε)."""

    def __getitem__(self, name: str) -> slice:
        return self._places[name]


@dataclass(frozen=True)
class Record:
    """The first columns of some trajectories, at some steps."""

    steps: Indices
    values: Floats
    """(step, column, trajectory)"""
    columns: Columns

    def __getitem__(self, name: str) -> Floats:
        """(step, entry, trajectory)"""
        return self.values[:, self.columns[name]]

    @property
    def live(self) -> np.ndarray:
        """(step, trajectory): whether it is not lost yet."""
        return np.isfinite(self["factor"][:, 0])

    def at(self, steps: Indices) -> "Record":
        """At those of its steps that are among the sorted `steps`."""
        mine = np.isin(self.steps, steps, assume_unique=True)
        return self if mine.all() else replace(self, steps=self.steps[mine], values=self.values[mine])

    def of(self, trajectories: slice | Indices) -> "Record":
        return replace(self, values=self.values[..., trajectories])
