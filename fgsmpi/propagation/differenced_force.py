"""Forces with further derivatives of V by differences, for a plugin or a formula that is too long."""

import functools
import itertools
from collections.abc import Sequence

import numpy as np

from fgsmpi.common.arrays import Floats
from fgsmpi.formula.function import Formula
from fgsmpi.formula.higher import CompiledHessian
from fgsmpi.plugin_api.checked import CheckedPotential

from .layout import connected_axes
from .named_columns import Columns
from .plugin_force import PluginForce


def with_higher_entries(hessian: Sequence[tuple[int, ...]], dimension: int) -> list[tuple[int, ...]]:
    """Those of the Hessian, and every third and fourth derivative within a block."""
    blocks = connected_axes(dimension, hessian)
    higher = (itertools.combinations_with_replacement(block, order) for block in blocks for order in (3, 4))
    return [*hessian, *itertools.chain(*higher)]


class DifferencedForce(PluginForce):
    """Also fills the entries of `with_higher_entries`, by central differences of the Hessian.

    Blocks do not interact, so all are shifted at once. A block of n axes takes n(n + 1) more Hessians.
    """

    @functools.cached_property
    def _stencil(self) -> tuple[Floats, Floats, Floats]:
        """The shifts (shift, axis); for each entry, the number of its Hessian's, and its weights by shift."""
        m, steps = len(self._positions), self._potential.higher_steps
        blocks = connected_axes(m, self._entries)
        place, size = {axis: k for block in blocks for k, axis in enumerate(block)}, max(map(len, blocks))
        along = [*itertools.combinations(range(size), 1), *itertools.combinations(range(size), 2)]
        number = {places: 1 + 2 * k for k, places in enumerate(along)}
        moved = np.array([[place[axis] in places for axis in range(m)] for places in along]) * steps
        weights = np.zeros((len(self._entries), 1 + 2 * len(along)))
        for row, (_, _, *axes) in zip(weights, self._entries, strict=True):
            places = tuple(sorted({place[axis] for axis in axes}))
            if len(axes) == 1:
                row[number[places] : number[places] + 2] = 0.5, -0.5
            elif len(places) == 1:
                row[0], row[number[places] : number[places] + 2] = -2, 1
            else:
                row[0] = 1
                for each, weight in ((places, 0.5), (places[:1], -0.5), (places[1:], -0.5)) if axes else ():
                    row[number[each] : number[each] + 2] = weight
            row /= steps[axes].prod()
        shifts = np.vstack([np.zeros(m), np.stack([moved, -moved], axis=1).reshape(-1, m)])
        rows = {entry: row for row, entry in enumerate(self._entries)}
        return shifts, np.array([rows.get(entry[:2], -1) for entry in self._entries]), weights

    @functools.cached_property
    def _compiled(self) -> CompiledHessian:
        return CompiledHessian(self._potential.source)

    def _rows(self, x: Floats, time: float) -> Floats:
        """(point, row): V, ∇V and the Hessian's entries."""
        if isinstance(self._potential.source, Formula):
            return self._compiled(x, time)
        value, gradient, hessian = self._potential.derivatives(x, time, allow_nan=True)
        axes = np.array([entry for entry in self._entries if len(entry) == 2]).T
        return np.column_stack([value, gradient, hessian[(..., *axes[: hessian.ndim - 1])]])

    def _derivatives(self, number: int, x: Floats, time: float) -> tuple[Floats, ...]:
        (shifts, sources, weights), (n, m) = self._stencil, x.shape
        rows = self._rows((x + shifts[:, None]).reshape(-1, m), time).T.reshape(-1, len(shifts), n)
        entries = np.zeros((len(weights), n))
        for source, hessian in enumerate(rows[1 + m :]):
            entries[sources == source] = weights[sources == source] @ hessian
        return rows[0, 0], rows[1 : 1 + m, 0].T, entries.T


class VariationForce(PluginForce):
    """After ∇V, it fills in the Hessian's products with the columns "A", by differences of the gradient."""

    def __init__(self, potential: CheckedPotential, rows: Floats, columns: Columns, buffers: Floats) -> None:
        super().__init__(potential, None, rows[columns["position"]], buffers, {})
        self._vectors = rows[columns["A"]].reshape(-1, *self._positions.shape)

    def _derivatives(self, number: int, x: Floats, time: float) -> tuple[Floats, ...]:
        potential, live = self._potential, np.flatnonzero(np.isfinite(self._positions).all(axis=0))[: len(x)]
        vectors = self._vectors[..., live].swapaxes(1, 2)
        lengths = np.linalg.norm(vectors / potential.higher_steps, axis=-1, keepdims=True) * 10 + 1e-300
        shifted = x + np.array([vectors, -vectors]) / lengths
        ahead, behind = potential.gradient(shifted.reshape(-1, x.shape[1]), time).reshape(shifted.shape)
        return *potential.value_and_gradient(x, time), np.hstack([*((ahead - behind) * lengths / 2)])
