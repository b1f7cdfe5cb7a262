"""Where the stepping kernel keeps things, given which entries of the Hessian can be non-zero.

A trajectory's state is one row of doubles, which checkpoints store as it is:

    Q (m), P (m), the SCALARS below, (A, B) of each uncoupled axis (4), and for each block of
    coupled axes the upper triangle of its anchored A, row by row, as (real, imaginary) pairs.

A force call fills the rows: V, ∇V (m), the Hessian's listed entries; one more row stays zero.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from . import frames
from .target import WIDTH, aligned_zeros

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]

# Offsets after Q and P. FACTOR is R exp(iS/ε); ROOT is the blocks' running product; both are complex.
FACTOR, POTENTIAL, ACTION, HALF_TURNS, ROOT, SCALARS = 0, 2, 3, 4, 5, 7


class Axes(NamedTuple):
    inverse_mass: Floats
    # For the uncoupled axes: the force row of each one's ∂²V, 1/γ and γ/μ.
    sources: Indices
    scales: Floats
    mobility: Floats


class Blocks(NamedTuple):
    """The coupled blocks. A band is four rows of a Hessian; `bands` delimits its entries in `columns`."""

    sizes: Indices
    first_band: Indices
    first_axis: Indices
    frame_offsets: Indices
    bands: Indices
    columns: Indices
    sources: Indices
    scales: Floats
    mobility: Floats
    largest_mobility: Floats
    frames: Floats
    hessian: Floats
    scratch: Floats


class Layout:
    def __init__(self, entries: Sequence[tuple[int, int]] | None, mass: Floats, exponent: Floats) -> None:
        """`entries` lists the Hessian's upper triangle, in the order that a force call writes it.

        With None, trajectories are classical, and a row ends with the SCALARS.
        """
        groups = [] if entries is None else _connected_axes(len(mass), entries)
        entries = entries or []
        self.dimension = len(mass)
        self._mass, self._exponent = mass, exponent
        self._source = {entry: 1 + self.dimension + index for index, entry in enumerate(entries)}
        self.force_rows = 2 + self.dimension + len(entries)
        self.uncoupled = [group[0] for group in groups if len(group) == 1]
        self.coupled = [group for group in groups if len(group) > 1]
        self.lane_rows = 2 * self.dimension + SCALARS + 4 * len(self.uncoupled)
        self.state_length = self.lane_rows + sum(len(group) * (len(group) + 1) for group in self.coupled)
        self.frame_doubles = sum(frames.frame_length(len(group)) for group in self.coupled) // WIDTH

    def initial_state(self, position: Floats, momentum: Floats) -> Floats:
        scalars = np.zeros(SCALARS)
        scalars[[FACTOR, ROOT]] = 1
        triangles = [np.eye(len(group), dtype=complex)[np.triu_indices(len(group))] for group in self.coupled]
        tangent = np.concatenate([np.tile([1, -1j], len(self.uncoupled)), *triangles]).view(float)
        state = np.empty((len(position), self.state_length))
        state[:, : self.dimension] = position
        state[:, self.dimension : 2 * self.dimension] = momentum
        state[:, 2 * self.dimension :] = np.concatenate([scalars, tangent])
        return state

    def _row_of(self, i: int, j: int) -> int:
        return self._source.get((min(i, j), max(i, j)), self.force_rows - 1)

    def axes(self) -> Axes:
        lone = self.uncoupled
        sources = np.array([self._row_of(axis, axis) for axis in lone], dtype=np.int64)
        return Axes(1 / self._mass, sources, 1 / self._exponent[lone], (self._exponent / self._mass)[lone])

    def blocks(self, lanes: int) -> Blocks:
        zero_row, widths = self.force_rows - 1, self._exponent**-0.5
        bands, columns, sources, scales = [0], [], [], []
        for group in self.coupled:
            for start in range(0, len(group), 4):
                band = group[start : start + 4]
                for column, j in enumerate(group):
                    rows = [self._row_of(i, j) for i in band]
                    if any(row != zero_row for row in rows):
                        columns.append(column)
                        sources += [*rows, *[zero_row] * (4 - len(band))]
                        scales += [*widths[band] * widths[j], *[0.0] * (4 - len(band))]
                bands.append(len(columns))
        sizes = [len(group) for group in self.coupled]
        mobility = [(self._exponent / self._mass)[group] for group in self.coupled]
        return Blocks(
            sizes=np.array(sizes),
            first_band=np.cumsum([0, *((size + 3) // 4 for size in sizes)]),
            first_axis=np.cumsum([0, *sizes]),
            frame_offsets=np.cumsum([0, *map(frames.frame_length, sizes)]),
            bands=np.array(bands),
            columns=np.array(columns),
            sources=np.array(sources),
            scales=np.array(scales),
            mobility=np.concatenate(mobility),
            largest_mobility=np.array([values.max() for values in mobility]),
            frames=aligned_zeros(self.frame_doubles * lanes),
            hessian=aligned_zeros(len(sources) * WIDTH),
            scratch=aligned_zeros(frames.scratch_length(max(sizes))),
        )


def _connected_axes(dimension: int, entries: Sequence[tuple[int, int]]) -> list[list[int]]:
    label = np.arange(dimension)
    for i, j in entries:
        if label[i] != label[j]:
            label[label == max(label[i], label[j])] = min(label[i], label[j])
    return [np.flatnonzero(label == first).tolist() for first in np.unique(label)]
