"""What a trajectory carries, and where the stepping kernel finds the derivatives of V for that.

A trajectory's state is one row of doubles, which checkpoints store as it is. A force call fills the rows
V, ∇V (m) and the listed higher derivatives; one more row stays zero.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fgsmpi.common.arrays import Indices
from fgsmpi.jit import WIDTH, aligned_zeros
from fgsmpi.plugin_api.setup import Setup

from . import centre, correction, jets, monodromy, monodromy_blocks, monodromy_columns
from .named_columns import Columns


class Layout:
    def __init__(
        self, entries: Sequence[tuple[int, ...]] | None, setup: Setup, order: int = 1, few: Sequence[int] = ()
    ) -> None:
        """`entries` lists the derivatives beyond the gradient, as a force call writes them; None for no
        monodromy matrix, or for its columns of a `few` axes alone."""
        self.groups = [] if entries is None else connected_axes(setup.dimension, entries)
        entries = entries or []
        self._setup, self._mass, self._exponent = setup, setup.mass, setup.frozen_exponent
        self.force_rows = 2 + setup.dimension + len(entries) + 2 * len(few) * setup.dimension
        self._source: dict[Any, int] = {entry: row for row, entry in enumerate(entries, 1 + setup.dimension)}
        self._source[None] = self.force_rows - 1
        self.uncoupled = [group[0] for group in self.groups if len(group) == 1]
        self.coupled = [group for group in self.groups if len(group) > 1]
        carried = monodromy.columns(len(self.uncoupled), list(map(len, self.coupled)))
        if order == 2:
            carried |= correction.columns(list(map(len, self.groups)))
        self.columns = Columns(
            centre.columns(setup.dimension) | monodromy_columns.columns(few, self._exponent) | carried
        )
        self.lane_rows = self.columns["triangles"].start
        self.frame_doubles = (
            sum(monodromy_blocks.matrix_length(len(group)) for group in self.coupled) // WIDTH
        )
        self.frame_doubles += self.columns.width - self.columns["triangles"].stop

    def correction(self, lanes: int, gain: float) -> correction.Tables:
        sizes = np.array([len(group) for group in self.groups])
        lengths = np.array([2 * len(jets.initial_jet(size)) for size in sizes])
        jet_fields = self.columns["jets"].start + np.cumsum(lengths) - lengths
        fields = np.column_stack([jet_fields, self.columns["corrections"].start + 2 * np.arange(len(sizes))])
        by_size = (
            (np.array([g for g in self.groups if len(g) == n]), fields[sizes == n]) for n in set(sizes)
        )
        blocks = tuple(correction.blocks(*each, self._source, self._setup, lanes) for each in by_size)
        return correction.Tables(blocks, np.array([self._setup.epsilon, gain]), aligned_zeros(2, lanes))

    def _row_of(self, i: int, j: int) -> int:
        return self._source.get((min(i, j), max(i, j)), self.force_rows - 1)

    def axes(self, lanes: int) -> monodromy.Axes:
        lone = self.uncoupled
        sources = np.array([self._row_of(axis, axis) * lanes for axis in lone], dtype=np.int64)
        return monodromy.Axes(sources, 1 / self._exponent[lone], (self._exponent / self._mass)[lone])

    def blocks(self, lanes: int) -> tuple[monodromy_blocks.Blocks, ...]:
        sizes = np.array([len(group) for group in self.coupled], dtype=np.int64)
        fields = self.lane_rows + np.cumsum(sizes * (sizes + 1)) - sizes * (sizes + 1)
        return tuple(
            self._blocks(np.array([g for g in self.coupled if len(g) == size]), fields[sizes == size], lanes)
            for size in np.unique(sizes)
        )

    def _blocks(self, axes: Indices, fields: Indices, lanes: int) -> monodromy_blocks.Blocks:
        """Those whose axes are the rows of `axes`. An entry that one of them has is kept for all."""
        count, size = axes.shape
        rows = np.array([[[self._row_of(i, j) for j in block] for i in block] for block in axes.tolist()])
        present = (rows != self.force_rows - 1).any(axis=0)
        bands, columns, entries = [0], [], []
        for start in range(0, size, monodromy_blocks.BAND):
            band = range(start, min(start + monodromy_blocks.BAND, size))
            used = np.flatnonzero(present[band].any(axis=0)).tolist()
            columns += used
            entries += [(i, j) for j in used for i in band]
            bands.append(len(columns))
        i, j = np.array(entries).T
        widths, mobility = self._exponent[axes] ** -0.5, (self._exponent / self._mass)[axes]
        return monodromy_blocks.Blocks(
            size=size,
            bands=np.array(bands),
            columns=np.array(columns),
            sources=np.ascontiguousarray(rows[:, i, j] * lanes),
            scales=np.ascontiguousarray(widths[:, i] * widths[:, j]),
            mobility=np.column_stack([mobility, mobility.max(axis=1)]),
            fields=fields,
            matrices=aligned_zeros(lanes // WIDTH, count, monodromy_blocks.matrix_length(size)),
            hessian=aligned_zeros(len(entries) * WIDTH),
            scratch=aligned_zeros(monodromy_blocks.scratch_length(size)),
        )


def connected_axes(dimension: int, entries: Sequence[tuple[int, ...]]) -> list[list[int]]:
    label = np.arange(dimension)
    for i, j in (entry for entry in entries if len(entry) == 2):
        if label[i] != label[j]:
            label[label == max(label[i], label[j])] = min(label[i], label[j])
    return [np.flatnonzero(label == first).tolist() for first in np.unique(label)]
