"""The matrix products of `formula/chain.py`, as a kernel that calls the compiled links in turn."""

from typing import Any, NamedTuple

import numpy as np

from fgsmpi.jit import FLOATS, WIDTH, Code, Int, MachineCode, Memory, Real, Routine, aligned_zeros, round_up

from .chain import Chain
from .compiled import force_arguments
from .compiled_monomials import SPAN

_TILE = 4 if WIDTH == 8 else 3
"""The side of the square of a product that stays in the registers. Matrices are padded to whole tiles."""


class _Tables(NamedTuple):
    """In the symbols of `chain.py`. Buffers are (row, lane), and the matrices hold one vector of lanes."""

    has_hessian: bool
    addresses: Any
    """Of the force functions for ξ, for P, and for the derivatives of w·ξ."""
    forms: Any
    origin: Any
    mixing: Any
    outer_entries: Any
    inner_entries: Any
    jacobian_entries: Any
    entries: Any
    y_and_w: Any
    primitives: Any
    s: Any
    outer: Any
    backward: Any
    turn: Any
    """K"""
    square: Any
    half: Any
    middle: Any


class NativeChain(MachineCode):
    """A force function, as NativeForce is. `links` are those of ξ, of P and of `chain.backward`."""

    def __init__(self, chain: Chain, links: list[MachineCode], lanes: int) -> None:
        (width, dimension), (size, count) = chain.links.forms.shape, chain.links.mixing.shape
        side = round_up(max(width, dimension, size), _TILE)
        rows = width + count, count, size, 1 + size + len(chain.outer_entries), len(chain.backward.outputs)
        entries = chain.outer_entries, chain.inner_entries, chain.jacobian_entries, chain.entries
        tables = _Tables(
            chain.has_hessian,
            np.array([link.address for link in links]),
            np.pad(chain.links.forms, [(0, 0), (0, -dimension % _TILE)]),
            chain.links.origin,
            chain.links.mixing,
            *(np.array(each, dtype=np.int64).reshape(-1, 2) for each in entries),
            *(aligned_zeros(length, lanes) for length in rows),
            *(aligned_zeros(side, side + 1, WIDTH) for _ in range(4)),
        )
        self._links, self._routine = links, Routine(_emit, (tables, dimension), [FLOATS, FLOATS, FLOATS, int])
        self._time, code = np.zeros(1), Code(table=False)

        def force(time: Any, *arguments: Any) -> None:
            (clock := code.memory_at(self._time.ctypes.data))[0] = time
            self._routine.emit_call(code, clock, *arguments)

        code.define("force", force, force_arguments(code))
        super().__init__(code.text(), "force", transient=True)


def _emit(code: Code, data: Any, clock: Memory, x: Memory, out: Memory, count: Int) -> None:
    tables, dimension = data
    (size, primitives), width, lanes = tables.mixing.shape, tables.forms.shape[0], tables.s.shape[1]
    x, out = x.shaped(0, lanes), out.shaped(0, lanes)

    def call(link: int, source: Memory, target: Memory) -> None:
        code.call_address(tables.addresses.integer(link), clock.double(0), source, target, count)

    def apply(target: Memory, rows: int, entry: Any, source: Memory, columns: int, start: Any = None) -> None:
        for lane in code.range(0, count, SPAN):
            for i in code.range(rows):
                total = code.variable(code.real(start.double(i) if start is not None else 0.0, SPAN))
                for k in code.range(columns):
                    total.value += entry(i, k) * source.wide(SPAN)[k, lane]
                target[i, lane] = total.value

    apply(tables.y_and_w, width, lambda i, k: tables.forms.scalar((i, k)), x, dimension, tables.origin)
    call(0, tables.y_and_w, tables.primitives)
    apply(tables.s, size, lambda i, k: tables.mixing.scalar((i, k)), tables.primitives, primitives)
    call(1, tables.s, tables.outer)
    w, slopes = tables.y_and_w + width * lanes, tables.outer + lanes
    apply(w, primitives, lambda i, k: tables.mixing.scalar((k, i)), slopes, size)
    call(2, tables.y_and_w, tables.backward)
    apply(out + lanes, dimension, lambda i, k: tables.forms.scalar((k, i)), tables.backward, width)
    for lane in code.range(0, count, WIDTH):
        out[lane] = tables.outer[lane]
        if tables.has_hessian:
            _hessian(code, tables, dimension, lane, out + (1 + dimension) * lanes + lane)


def _hessian(code: Code, tables: _Tables, dimension: int, lane: Int, out: Memory) -> None:
    size, width = tables.mixing.shape[0], tables.forms.shape[0]
    turn, square, half, middle = tables.turn, tables.square, tables.half, tables.middle

    def each(entries: Memory) -> Any:
        for index in code.range(entries.shape[0]):
            yield index, entries.integer((index, 0)), entries.integer((index, 1))

    for offset in code.range(0, size * turn.shape[1] * WIDTH, WIDTH):
        turn[offset] = 0.0
    for index, primitive, k in each(tables.jacobian_entries):
        slope = tables.backward[width + tables.inner_entries.shape[0] + index, lane]
        for a in code.range(size, unroll=16):
            turn[a, k, 0] += tables.mixing.scalar((a, primitive)) * slope
    for index, a, b in each(tables.outer_entries):
        square[a, b, 0] = square[b, a, 0] = tables.outer[1 + size + index, lane]
    _product(code, half, square, turn, (size, size, width))
    _product(code, middle, turn, half, (size, width, width), symmetric=True)
    for index, i, j in each(tables.inner_entries):
        middle[i, j, 0] = middle[j, i, 0] = middle[i, j, 0] + tables.backward[width + index, lane]
    _product(code, half, middle, tables.forms, (width, width, dimension))
    _product(code, middle, tables.forms, half, (width, dimension, dimension), symmetric=True)
    for index, i, j in each(tables.entries):
        out[index, 0] = middle[i, j, 0]


def _product(
    code: Code, out: Memory, left: Memory, right: Memory, shape: tuple[int, ...], symmetric: bool = False
) -> None:
    """out = leftᵀ right. `shape` is the length of the sum, and then that of `out`."""

    def tile_row(matrix: Memory, k: Int, first: Int) -> list[Real]:
        if len(matrix.shape) == 2:
            return [matrix.scalar((k, first + j)) for j in range(_TILE)]
        return [matrix[k, first + j, 0] for j in range(_TILE)]

    places = list(np.ndindex(_TILE, _TILE))
    for row in code.range(0, shape[1], _TILE):
        for column in code.range(row if symmetric else 0, shape[2], _TILE):
            sums = {place: code.variable(0.0) for place in places}
            for k in code.range(shape[0]):
                a, b = tile_row(left, k, row), tile_row(right, k, column)
                for i, j in places:
                    sums[i, j].value += a[i] * b[j]
            for i, j in places:
                out[row + i, column + j, 0] = sums[i, j].value
                if symmetric:
                    out[column + j, row + i, 0] = sums[i, j].value
