"""What a trajectory carries, and where the stepping kernel finds the derivatives of V for that.

A trajectory's state is one row of doubles, which checkpoints store as it is. A force call fills the rows
V, ∇V (m) and the listed entries of the Hessian; one more row stays zero.
"""

from collections.abc import Sequence

import numpy as np

from fgsmpi.common.arrays import Floats, Indices
from fgsmpi.jit.target import WIDTH, aligned_zeros

from . import centre, frames, tangent
from .named_columns import Columns


class Layout:
    def __init__(self, entries: Sequence[tuple[int, int]] | None, mass: Floats, exponent: Floats) -> None:
        """`entries` lists the Hessian's upper triangle, as a force call writes it; None for no tangent."""
        groups = [] if entries is None else _connected_axes(len(mass), entries)
        entries = entries or []
        self.dimension = len(mass)
        self._mass, self._exponent = mass, exponent
        self._source = {entry: 1 + self.dimension + index for index, entry in enumerate(entries)}
        self.force_rows = 2 + self.dimension + len(entries)
        self.uncoupled = [group[0] for group in groups if len(group) == 1]
        self.coupled = [group for group in groups if len(group) > 1]
        carried = tangent.columns(len(self.uncoupled), list(map(len, self.coupled)))
        self.columns = Columns(centre.columns(self.dimension) | carried)
        self.lane_rows = self.columns["triangles"].start
        self.frame_doubles = sum(frames.frame_length(len(group)) for group in self.coupled) // WIDTH

    def _row_of(self, i: int, j: int) -> int:
        return self._source.get((min(i, j), max(i, j)), self.force_rows - 1)

    def axes(self, lanes: int) -> tangent.Axes:
        lone = self.uncoupled
        sources = np.array([self._row_of(axis, axis) * lanes for axis in lone], dtype=np.int64)
        return tangent.Axes(sources, 1 / self._exponent[lone], (self._exponent / self._mass)[lone])

    def blocks(self, lanes: int) -> tuple[frames.Blocks, ...]:
        sizes = np.array([len(group) for group in self.coupled], dtype=np.int64)
        fields = self.lane_rows + np.cumsum(sizes * (sizes + 1)) - sizes * (sizes + 1)
        return tuple(
            self._blocks(np.array([g for g in self.coupled if len(g) == size]), fields[sizes == size], lanes)
            for size in np.unique(sizes)
        )

    def _blocks(self, axes: Indices, fields: Indices, lanes: int) -> frames.Blocks:
        """Those whose axes are the rows of `axes`. An entry that one of them has is kept for all."""
        count, size = axes.shape
        rows = np.array([[[self._row_of(i, j) for j in block] for i in block] for block in axes.tolist()])
        present = (rows != self.force_rows - 1).any(axis=0)
        bands, columns, entries = [0], [], []
        for start in range(0, size, frames.BAND):
            band = range(start, min(start + frames.BAND, size))
            used = np.flatnonzero(present[band].any(axis=0)).tolist()
            columns += used
            entries += [(i, j) for j in used for i in band]
            bands.append(len(columns))
        i, j = np.array(entries).T
        widths, mobility = self._exponent[axes] ** -0.5, (self._exponent / self._mass)[axes]
        return frames.Blocks(
            size=size,
            bands=np.array(bands),
            columns=np.array(columns),
            sources=np.ascontiguousarray(rows[:, i, j] * lanes),
            scales=np.ascontiguousarray(widths[:, i] * widths[:, j]),
            mobility=np.column_stack([mobility, mobility.max(axis=1)]),
            fields=fields,
            frames=aligned_zeros(lanes // WIDTH, count, frames.frame_length(size)),
            hessian=aligned_zeros(len(entries) * WIDTH),
            scratch=aligned_zeros(frames.scratch_length(size)),
        )


def _connected_axes(dimension: int, entries: Sequence[tuple[int, int]]) -> list[list[int]]:
    label = np.arange(dimension)
    for i, j in entries:
        if label[i] != label[j]:
            label[label == max(label[i], label[j])] = min(label[i], label[j])
    return [np.flatnonzero(label == first).tolist() for first in np.unique(label)]
