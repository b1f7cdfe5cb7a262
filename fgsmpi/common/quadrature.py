"""Weights for ∫ f ρ, where ρ is smooth and known on a uniform grid, but f may jump anywhere.

ρ is interpolated to Gauss–Legendre nodes in short intervals. These are split where f jumps across an axis, so
such an edge adds no error. The errors of a slanted or curved edge cancel along it.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fgsmpi.common.arrays import Floats

Span = tuple[float, float, int]
Function = Callable[[Floats], Floats]
"""Points (…, axis) to values (…)."""

_STENCIL = 8
_NODES_IN_ALL, _NODES_AT_ONCE = 2**22, 2**20
_PROBE_LINES, _MOST_JUMPS = 12, 64


def quadrature_weights(function: Function, spans: Sequence[Span]) -> Floats:
    """Of the grid's shape: the integral is their dot product with ρ."""
    shape = [points for _, _, points in spans]
    order = int(np.clip((_NODES_IN_ALL / math.prod(shape)) ** (1 / len(shape)), 2, 8))
    # The intervals differ by axis, or their nodes would line up with a diagonal edge.
    edges = [
        np.linspace(low, high, round(points * 1.146**axis)) for axis, (low, high, points) in enumerate(spans)
    ]
    rules = [
        _rule(span, np.union1d(edges[axis], _jumps(function, spans, axis)), order)
        for axis, span in enumerate(spans)
    ]
    (first_nodes, first_matrix), *others = rules
    weights, length = np.zeros(shape), max(_NODES_AT_ONCE // math.prod(len(nodes) for nodes, _ in others), 1)
    for start in range(0, len(first_nodes), length):
        rows = slice(start, start + length)
        mesh = np.meshgrid(first_nodes[rows], *(nodes for nodes, _ in others), indexing="ij", copy=False)
        values = function(np.moveaxis(np.stack(mesh), 0, -1))
        for axis, (_, matrix) in enumerate(others, 1):
            values = _apply(matrix, values, axis)
        weights += _apply(first_matrix[:, rows], values, 0)
    return weights


def _apply(matrix: Any, values: Floats, axis: int) -> Floats:
    moved = np.moveaxis(values, axis, 0)
    return np.moveaxis((matrix @ moved.reshape(len(moved), -1)).reshape(-1, *moved.shape[1:]), 0, axis)


def _rule(span: Span, edges: Floats, order: int) -> tuple[Floats, Any]:
    """The nodes of one axis, and the matrix from f at those to the weights of the grid's points."""
    from scipy.sparse import csc_array

    low, high, points = span
    unit_nodes, unit_weights = np.polynomial.legendre.leggauss(order)
    halves = np.diff(edges)[:, None] / 2
    nodes, weights = (edges[:-1, None] + halves * (1 + unit_nodes)).ravel(), (halves * unit_weights).ravel()
    size, place = min(_STENCIL, points), (nodes - low) / (high - low) * (points - 1)
    first = np.clip(place.astype(int) - (size - 1) // 2, 0, points - size)
    lagrange = [
        weights * math.prod((place - first - other) / (own - other) for other in range(size) if other != own)
        for own in range(size)
    ]
    indices = (first + np.arange(size)[:, None]).ravel(), np.tile(np.arange(len(nodes)), size)
    return nodes, csc_array((np.ravel(lagrange), indices), shape=(points, len(nodes)))


def _jumps(function: Function, spans: Sequence[Span], axis: int) -> Floats:
    """Where f jumps, on some lines along this axis."""
    low, high, points = np.transpose(spans)
    through = np.random.default_rng(0).uniform(low, high, (_PROBE_LINES if len(spans) > 1 else 1, len(spans)))

    def along(x: Floats) -> Floats:
        """(line, place) to the same."""
        on_lines = np.repeat(through[:, None], x.shape[1], axis=1)
        on_lines[..., axis] = x
        return function(on_lines)

    x = np.linspace(low[axis], high[axis], 4 * int(points[axis]))
    rises = np.diff(along(x[None]))
    suspects = np.argsort(-np.abs(np.diff(np.pad(rises, [(0, 0), (1, 1)], "edge"), 2)))[:, :_MOST_JUMPS]
    left, right = x[suspects], x[suspects + 1]
    for _ in range(40):
        middle = (left + right) / 2
        on_the_left = np.abs(along(middle) - along(left)) > np.abs(along(right) - along(middle))
        left, right = np.where(on_the_left, left, middle), np.where(on_the_left, middle, right)
    return np.unique(left[np.abs(along(right) - along(left)) > 1e-3 * np.abs(rises).max()])


def cell_averages(density: Floats, spans: Sequence[Span], cells: Sequence[Span]) -> Floats:
    """Over the cells about the points of another grid, of a smooth density that is zero outside its own."""
    from scipy.interpolate import make_interp_spline

    for axis, (span, (low, high, points)) in enumerate(zip(spans, cells, strict=True)):
        spacing = (high - low) / (points - 1)
        edges = np.clip(np.linspace(low - spacing / 2, high + spacing / 2, points + 1), *span[:2])
        integral = make_interp_spline(np.linspace(*span), density, k=5, axis=axis).antiderivative()
        density = np.diff(integral(edges), axis=axis) / spacing
    return density
