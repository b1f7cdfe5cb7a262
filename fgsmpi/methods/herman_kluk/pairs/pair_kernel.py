"""A tile of weighted overlaps, E_jk = exp(ᾱ_j·α_k + c̄_j + c_k), with its row and column sums.

A packet is m + 1 complex numbers: α, then c, which holds its weight, norm and phase. The code is
compiled for its m, and bound by the number of its operations, so it uses Gauss's form of a complex
product, which takes three: with u = ᾱ_j, v = α_k and K = Re u (Re v + Im v),

    Re uv = K − (Re u + Im u) Im v,    Im uv = K + (Im u − Re u) Re v.

The bras are scaled so that these come out in doublings and half turns.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fgsmpi.jit import (
    FLOATS,
    INDICES,
    WIDTH,
    Code,
    Int,
    Memory,
    Real,
    Routine,
    aligned_empty,
    aligned_zeros,
    exponential,
    round_up,
)
from fgsmpi.jit.code import Variable
from fgsmpi.jit.vectors import Mask

from .mixed_kernel import BAND, NO_MIXED, SPAN, Mixed, emit_mixed

Array = NDArray[Any]
BOX_SIDES = 8
"""A box round a band or a span is three such vectors: its lowest corner, its highest corner, and its reach
in every lane. Two boxes are far apart if their squared distance is above the sum of their reaches."""
_DOUBLES_IN_CACHE = 2800
_PANEL, _MIXED_PANEL = 384, 96
"""Rows that pass all the columns before the next rows start. Mixed terms need their overlaps in the cache."""
_LEAST_LOG_WEIGHT, _MOST_LOG_WEIGHT = -2000, 340
_LOG2 = math.log(2)


def bound_weights(packets: Array) -> None:
    """Bring c within the kernel's range: no weight becomes one that underflows, and too large a one NaN."""
    alpha, c = packets[:, :-1], packets[:, -1]
    if (lost := c.real == -math.inf).any():
        alpha[lost], c[lost] = 0, _LEAST_LOG_WEIGHT
    # The kernel's 2ⁿ would wrap round where it should overflow.
    c[log_weights(packets) > _MOST_LOG_WEIGHT] = math.nan


def log_weights(packets: Array) -> Array:
    """log |w|, so that |E_jk| = |w_j| |w_k| exp(−|α_j − α_k|²/2)."""
    parts = packets[:, :-1].view(float)
    return packets[:, -1].real + np.einsum("ji,ji->j", parts, parts) / 2


def _pipeline(code: Code, stages: Sequence[Callable[..., list[Real]]], end: Int) -> None:
    """Pass the vectors of columns up to `end`, at least as many as there are stages, through the stages.

    A stage takes its column and what the one before it returned. In one turn of the loop each works on
    a different vector: the processor would not look far enough ahead to overlap such long chains itself.
    """
    waiting: dict[int, list[Variable]] = {0: []}

    def turn(column: Int | int, busy: range) -> None:
        for number in reversed(busy):
            results = stages[number](column - number * WIDTH, *(held.value for held in waiting[number]))
            if number + 1 not in waiting:
                waiting[number + 1] = [code.variable(result) for result in results]
            for held, result in zip(waiting[number + 1], results, strict=True):
                held.value = result

    last = len(stages) - 1
    for number in range(last):
        turn(number * WIDTH, range(number + 1))
    for column in code.range(last * WIDTH, end, WIDTH):
        turn(column, range(last + 1))
    for number in range(last):
        turn(end + number * WIDTH, range(number + 1, last + 1))


class _Shape(NamedTuple):
    dimension: int
    keeps_tile: bool
    skips: bool
    mixes: bool
    constants: exponential.Constants
    block: int
    """The columns that stay in the first-level cache while the rows pass."""


def _exponents(code: Code, m: int, bras: list[Memory], kets: Memory, out: Memory, column: Int) -> None:
    """Of a band and a span, to `out`: (row of the band, doublings or half turns, column of the block)."""
    places = [(row, lane) for lane in range(0, SPAN, WIDTH) for row in range(BAND)]

    def factors(number: Any) -> list[tuple[Real, Real]]:
        rows = [bra.scalar(number) for bra in bras]
        vectors = {lane: kets[number * SPAN + lane] for lane in range(0, SPAN, WIDTH)}
        return [(rows[row], vectors[lane]) for row, lane in places]

    def add_products(first: int, sums: list[Real]) -> list[Real]:
        totals = [code.variable(total) for total in sums]
        for number in code.range(first, first + m, unroll=16):
            for total, (u, v) in zip(totals, factors(number), strict=True):
                total.value = u.fused(v, total.value)
        return [total.value for total in totals]

    def store(part: int, values: list[Real]) -> None:
        for (row, lane), value in zip(places, values, strict=True):
            out[row, part, column + lane] = value

    shared = add_products(0, [u + v for u, v in factors(3 * m)])
    store(1, shared)
    store(0, add_products(m, shared))
    phases = [
        out[row, 1, column + lane].fused(_LOG2 / math.pi, u + v)
        for (row, lane), (u, v) in zip(places, factors(3 * m + 1), strict=True)
    ]
    store(1, add_products(2 * m, phases))


def _are_far(first: Memory, second: Memory) -> Mask:
    """NaN is not far, so that it reaches the sums."""
    (low, high, reach), (other_low, other_high, other_reach) = (
        [box.wide(BOX_SIDES)[part * BOX_SIDES] for part in range(3)] for box in (first, second)
    )
    gap = (low - other_high).maximum(other_low - high).maximum(0.0)
    return ((gap * gap).spread(Real.__add__) > reach + other_reach).any()


def _emit(
    code: Code, shape: _Shape, height: Int, width: Int, count: Int, outputs: Int, *arrays: Memory
) -> None:
    """There are `count` mixed columns, of so many `outputs`."""
    bras, band_boxes, groups, kets, span_boxes, row_sums, column_sums, tile, room, *rest = arrays
    bra_factors, ket_factors, numbers, starts, mixed_sums = rest
    length, block = 3 * shape.dimension + 2, shape.block
    scratch, panel = room.shaped(BAND, 2, block), _MIXED_PANEL if shape.mixes else _PANEL
    kept = (room + BAND * 2 * block).shaped(block // SPAN, panel, 2, SPAN)

    def add_row(row: Int, exponents: Memory, left: Int, columns: Int) -> None:
        sums = column_sums + (groups.integer(row) * 2 * width + left)
        totals = [code.variable(row_sums[(2 * row + part) * WIDTH]) for part in range(2)]

        def add(column: Int, size: Real, *factors: Real) -> list[Real]:
            for part, factor in enumerate(factors):
                totals[part].value = size.fused(factor, totals[part].value)
                sums[column + width * part] = size.fused(factor, sums[column + width * part])
                if shape.keeps_tile:
                    tile[(row + height * part) * width + left + column] = size * factor * (1.0 + part)
                if shape.mixes:
                    span, lane = (left + column) % block // SPAN, code.integer(column) % SPAN
                    kept[span, row % panel, part, lane] = size * factor * (1.0 + part)
            return []

        stages: list[Callable[..., list[Real]]] = [
            lambda column: exponential.split(shape.constants, exponents[0, column], exponents[1, column]),
            lambda _, *parts: exponential.approximate(shape.constants, *parts),
            lambda _, *parts: exponential.divide(*parts),
            add,
        ]
        _pipeline(code, stages, columns)
        for part, total in enumerate(totals):
            row_sums[(2 * row + part) * WIDTH] = total.value

    def add_band(row: Int, left: Int, columns: Int) -> None:
        band = [bras + (row + member).minimum(height - 1) * length for member in range(BAND)]
        for column in code.range(0, columns, SPAN):
            _exponents(code, shape.dimension, band, kets + (left + column) * length, scratch, column)
        for member in code.range((height - row).minimum(BAND)):
            add_row(row + member, scratch.part(member), left, columns)

    def is_far(row: Int, column: Int) -> Mask:
        band, span = row // BAND * (3 * BOX_SIDES), column // SPAN * (3 * BOX_SIDES)
        return _are_far(band_boxes + band, span_boxes + span)

    def add_mixed(row: Int, column: Int) -> None:
        with code.when(~is_far(row, column)) if shape.skips else contextlib.nullcontext():
            sums = [mixed_sums + groups.integer(row + member) * outputs * WIDTH for member in range(BAND)]
            factors = bra_factors + row * 3 * count, ket_factors + column * 3 * count
            band = kept.part(column % block // SPAN, row % panel).shaped(BAND, 2, SPAN)
            emit_mixed(code, band, *factors, [numbers, starts], sums, outputs)

    def add_near_spans(row: Int, left: Int, columns: Int) -> None:
        """Consecutive ones go together, once a far span or the end of the block has closed their run."""
        first, end = code.variable(left), left + columns
        for column in code.range(left, end + SPAN, SPAN):
            with code.when(is_far(row, column.minimum(end - SPAN)) | (column == end)):
                with code.when(first.value < column):
                    add_band(row, first.value, column - first.value)
                first.value = column + SPAN

    for top in code.range(0, height, panel):
        bottom = (top + panel).minimum(height)
        for left in code.range(0, width, block):
            columns = (width - left).minimum(block)
            for row in code.range(top, bottom, BAND):
                (add_near_spans if shape.skips else add_band)(row, left, columns)
            for column in code.range(left, left + columns, SPAN) if shape.mixes else ():
                for row in code.range(top, bottom, BAND):
                    add_mixed(row, column)


def pack_bras(packets: Array) -> Array:
    """The bras as the kernel takes them: (row, number)."""
    real, imag, c = packets[:, :-1].real, packets[:, :-1].imag, packets[:, -1]
    factors = real / _LOG2, (imag - real) / _LOG2, (real + imag) / -math.pi
    return np.ascontiguousarray(np.column_stack([*factors, c.real / _LOG2, (c.imag + c.real) / -math.pi]))


def pack_kets(packets: Array) -> Array:
    """(span, number, column). The columns that fill the last span have no weight."""
    m, padded = packets.shape[1] - 1, np.zeros((round_up(len(packets), SPAN), packets.shape[1]), complex)
    padded[: len(packets)], padded[len(packets) :, -1] = packets, _LEAST_LOG_WEIGHT
    spans = padded.reshape(-1, SPAN, m + 1).swapaxes(1, 2)
    kets, c = aligned_empty(len(spans), 3 * m + 2, SPAN), spans[:, m]
    kets[:, m : 2 * m], kets[:, 2 * m : 3 * m] = spans[:, :m].imag, spans[:, :m].real
    np.add(kets[:, m : 2 * m], kets[:, 2 * m : 3 * m], out=kets[:, :m])
    kets[:, -2], kets[:, -1] = c.real / _LOG2, (c.imag - c.real) / math.pi
    return kets


def _block(dimension: int) -> int:
    return max(_DOUBLES_IN_CACHE // (3 * dimension + 4 + 2 * BAND) // SPAN, 4) * SPAN


@functools.cache
def routine(dimension: int, keeps_tile: bool, skips: bool, mixes: bool) -> Routine:
    shape = _Shape(dimension, keeps_tile, skips, mixes, exponential.constant_tables(), _block(dimension))
    kinds = [*[int] * 4, FLOATS, FLOATS, INDICES, *[FLOATS] * 8, INDICES, INDICES, FLOATS]
    return Routine(_emit, shape, kinds)


def overlaps(
    bras: Array,
    groups: Array,
    kets: Array,
    keeps_tile: bool,
    boxes: tuple[Array, Array] | None = None,
    mixed: Mixed = NO_MIXED,
) -> tuple[Array, Array, Array, Array]:
    """Complex row sums; column sums over each group of rows, (group, part, column); the tile, (part, row,
    column), which has no rows if it is not kept; and the sums of the mixed terms, (group, output).
    The parts are real and imaginary.

    The packed bras and kets have been through `bound_weights`. `groups` numbers the rows' groups, rising
    from 0. With `boxes`, of the bands and of the spans, E is zero between those that are far apart.
    """
    height, width, dimension = len(bras), len(kets) * SPAN, bras.shape[1] // 3
    rows, columns = aligned_zeros(2 * height, WIDTH), aligned_zeros(groups[-1] + 1, 2, width)
    tile = (aligned_zeros if boxes else aligned_empty)(2, height * keeps_tile, width)
    band_boxes, span_boxes = boxes or (np.empty(0),) * 2
    count, outputs = mixed.kets.shape[2], len(mixed.starts) // 3
    # The rows that fill the last band go to a group of their own.
    groups = np.append(groups, [groups[-1] + 1] * BAND)
    mixed_sums = aligned_zeros(groups[-1] + 1, outputs, WIDTH)
    room = aligned_empty(BAND + _MIXED_PANEL * bool(count), 2, _block(dimension))
    arrays = bras, band_boxes, groups, kets, span_boxes, rows, columns, tile, room, *mixed, mixed_sums
    routine(dimension, keeps_tile, bool(boxes), bool(count))(height, width, count, outputs, *arrays)
    row_sums = rows @ np.ones(WIDTH)
    row_sums[1::2] *= 2
    columns[:, 1] *= 2
    return row_sums.view(complex), columns, tile, mixed_sums[:-1].sum(axis=2)
