"""A tile of weighted overlaps, E_jk = exp(ᾱ_j·α_k + c̄_j + c_k), with its row and column sums.

A packet is m + 1 complex numbers: α, then c, which holds its weight, norm and phase. The code is
compiled for its m, and bound by multiplications, so it spends as few as it can:

- Gauss's form of a complex product takes three: with u = ᾱ_j, v = α_k and K = Re u (Re v + Im v),
  Re uv = K − (Re u + Im u) Im v and Im uv = K + (Im u − Re u) Re v.
- The exponent comes out in doublings and half turns, so that its whole parts split off by additions.
- What is left goes through rational approximations, good to 3e-14, that share one division.
"""

import ctypes
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numpy.typing import NDArray

from .elementary import ROUNDER, horner, shifted
from .machine import INT, MachineCode, loop
from .target import WIDTH, aligned_zeros, round_up
from .vectors import DOUBLE, Real

Array = NDArray[Any]
BAND, SPAN = 4, 2
"""The rows, and the vectors of columns, whose exponents are in registers together."""
_DOUBLES_IN_CACHE = 2600
_LEAST_LOG_WEIGHT, _MOST_LOG_WEIGHT = -2000, 340
_LOG2 = math.log(2)


def _odd_over_even(function: Callable[[Array], Array], terms: int) -> tuple[list[float], list[float]]:
    """Coefficients in r², of a monic E and of O, such that r O/E meets `function` at Chebyshev's nodes."""
    r = np.cos(np.pi * (np.arange(2 * terms) + 0.5) / (4 * terms + 1))[:, None] / 2
    powers = (r**2) ** np.arange(terms + 1)
    even = function(r) * powers
    solution = np.linalg.solve(np.hstack([even[:, :-1], -r * powers[:, :-1]]), -even[:, -1]).tolist()
    return [*solution[:terms], 1.0], solution[terms:]


def _padded(packets: Array, multiple: int) -> tuple[Array, Array]:
    """α and c. Padding, like a lost trajectory, has a weight that underflows."""
    padded = np.zeros((round_up(len(packets), multiple), packets.shape[1]), dtype=complex)
    padded[: len(packets)] = packets
    alpha, c = padded[:, :-1], padded[:, -1]
    c[len(packets) :] = -math.inf
    alpha[c.real == -math.inf], c[c.real == -math.inf] = 0, _LEAST_LOG_WEIGHT
    # The kernel's 2ⁿ would wrap round where it should overflow.
    c[c.real + np.einsum("ji,ji->j", alpha, alpha.conj()).real / 2 > _MOST_LOG_WEIGHT] = math.nan
    return alpha, c


def pack_bras(packets: Array) -> Array:
    """(row, number)."""
    u, c = _padded(packets.conj(), BAND)
    factors = u.real / _LOG2, -(u.real + u.imag) / _LOG2, (u.imag - u.real) / math.pi
    return np.column_stack([*factors, c.real / _LOG2, (c.imag - c.real) / math.pi])


def pack_kets(packets: Array) -> Array:
    """(vector, number, lane)."""
    v, c = _padded(packets, SPAN * WIDTH)
    numbers = np.column_stack([v.real + v.imag, v.imag, v.real, c.real / _LOG2, (c.imag - c.real) / math.pi])
    kets = aligned_zeros(len(numbers) // WIDTH, numbers.shape[1], WIDTH)
    kets[:] = numbers.reshape(len(kets), WIDTH, -1).transpose(0, 2, 1)
    return kets


class _Emitter:
    """overlaps(bras, kets, row sums, column sums, tile, groups, height, width), as `Overlaps` has them.
    The sums' imaginary parts come out halved."""

    def __init__(self, dimension: int, keeps_tile: bool) -> None:
        self.module, self._dimension, self._keeps_tile = ir.Module("pairs"), dimension, keeps_tile
        signature = ir.FunctionType(ir.VoidType(), [*[DOUBLE.as_pointer()] * 5, INT.as_pointer(), INT, INT])
        function = ir.Function(self.module, signature, "overlaps")
        builder = self._builder = ir.IRBuilder(function.append_basic_block())
        bras, kets, self._row_sums, column_sums, self._tile, groups, self._height, self._width = function.args
        self._length = 3 * dimension + 2
        block = max(_DOUBLES_IN_CACHE // (self._length + 3 * BAND) // (SPAN * WIDTH), 2) * SPAN * WIDTH
        self._reduced = builder.alloca(DOUBLE, 3 * BAND * block)
        self._reduced.align = 64
        with loop(builder, self._width, block) as (first, _):
            rest = builder.sub(self._width, first)
            columns = builder.select(builder.icmp_signed("<", rest, INT(block)), rest, INT(block))
            with loop(builder, self._height, BAND) as (row, _):
                group = builder.load(self._at(groups, row))
                self._column_sums = self._at(column_sums, builder.add(group, group), self._width)
                with loop(builder, columns, SPAN * WIDTH) as (column, _):
                    self._exponents(
                        self._at(bras, row, self._length),
                        self._at(kets, builder.add(first, column), self._length),
                        self._at(self._reduced, column, 3 * BAND),
                    )
                with loop(builder, INT(BAND)) as (member, _):
                    self._exponentials(builder.add(row, member), member, first, columns)
        builder.ret_void()

    def _at(self, pointer: Any, index: Any, stride: Any = 1) -> Any:
        return self._builder.gep(
            pointer, [self._builder.mul(index, INT(stride) if type(stride) is int else stride)]
        )

    def _load(self, pointer: Any, vectors: int) -> Real:
        return Real.load(self._builder, pointer, INT(vectors * WIDTH))

    def _exponents(self, bras: Any, kets: Any, out: Any) -> None:
        """Leave, for each pair, the fractions of a doubling and of a half turn, and the factor ±2ⁿ."""
        builder, m, length = self._builder, self._dimension, self._length
        places = [(row, vector) for row in range(BAND) for vector in range(SPAN)]
        slots = [3 * (vector * BAND + row) for row, vector in places]

        def factors(number: int, axis: Any) -> list[tuple[Real, Real]]:
            rows = [
                builder.load(builder.gep(self._at(bras, axis), [INT(k * length + number)]))
                for k in range(BAND)
            ]
            vectors = [self._load(self._at(kets, axis, WIDTH), k * length + number) for k in range(SPAN)]
            return [(Real.broadcast(builder, rows[row]), vectors[vector]) for row, vector in places]

        def add_products(part: int, sums: list[Real]) -> list[Real]:
            with loop(builder, INT(m), carried=sums) as (axis, totals):
                totals[:] = [
                    u.fused(v, total) for (u, v), total in zip(factors(part * m, axis), totals, strict=True)
                ]
            return totals

        shared = add_products(0, [u + v for u, v in factors(3 * m, INT(0))])
        for slot, total, (u, v) in zip(slots, shared, factors(3 * m + 1, INT(0)), strict=True):
            total.fused(_LOG2 / math.pi, u + v).store(out, INT((slot + 1) * WIDTH))
        for slot, doublings in zip(slots, add_products(1, shared), strict=True):
            doublings = doublings.if_above(-1023.0, doublings, -1023.0)
            rounded = doublings + (ROUNDER + 1023)
            (doublings - (rounded - (ROUNDER + 1023))).store(out, INT(slot * WIDTH))
            rounded.with_bits(shifted(rounded, 52)).store(out, INT((slot + 2) * WIDTH))
        for slot, turns in zip(
            slots, add_products(2, [self._load(out, slot + 1) for slot in slots]), strict=True
        ):
            rounded, scale = turns + ROUNDER, self._load(out, slot + 2)
            (turns - (rounded - ROUNDER)).store(out, INT((slot + 1) * WIDTH))
            scale.with_bits(builder.xor(scale.bits(), shifted(rounded, 63))).store(
                out, INT((slot + 2) * WIDTH)
            )

    def _exponentials(self, row: Any, member: Any, first: Any, columns: Any) -> None:
        builder = self._builder
        growth = _odd_over_even(lambda r: np.tanh(r * _LOG2 / 2), 2)
        turn = _odd_over_even(lambda r: np.tan(r * math.pi / 2), 3)
        with loop(builder, columns, WIDTH, [Real.broadcast(builder, 0.0)] * 2) as (column, totals):
            reduced = self._at(self._at(self._reduced, column, 3 * BAND), member, 3 * WIDTH)
            f, r, scale = (self._load(reduced, part) for part in range(3))
            # 2^f = (even + f odd)/(even − f odd), and exp(iπr) = (a + ib)²/(a² + b²).
            even, odd = (horner(f * f, coefficients) for coefficients in growth)
            a, b = horner(r * r, turn[0]), r * horner(r * r, turn[1])
            size = scale * f.fused(odd, even) / ((-f).fused(odd, even) * b.fused(b, a * a))
            place = builder.add(first, column)
            for part, direction in enumerate([(-b).fused(b, a * a), a * b]):
                totals[part] = size.fused(direction, totals[part])
                sums = self._at(self._column_sums, self._width, part)
                size.fused(direction, Real.load(builder, sums, place)).store(sums, place)
                if self._keeps_tile:
                    line = builder.add(builder.mul(self._height, INT(part)), row)
                    (size * direction * (1.0 + part)).store(self._at(self._tile, line, self._width), place)
        for part, total in enumerate(totals):
            target = self._at(self._at(self._row_sums, self._height, part), row)
            builder.store(builder.fadd(builder.load(target), total.reduced(Real.__add__)), target)


class Overlaps(MachineCode):
    def __init__(self, dimension: int, keeps_tile: bool) -> None:
        super().__init__(_Emitter(dimension, keeps_tile).module, "overlaps", optimisation=3)
        self._function = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 6, *[ctypes.c_int64] * 2)(self.address)
        self._keeps_tile = keeps_tile

    def __call__(self, bras: Array, groups: Array, kets: Array, room: Array) -> tuple[Array, Array, Array]:
        """Row sums (part, row), column sums over each group of rows (group, part, column), and the tile
        (part, row, column); the parts are real and imaginary. `groups` numbers the rows' groups from 0,
        in order and alike within a band. The tile lies in `room`, and has no rows if it is not kept."""
        height, width = len(bras), len(kets) * WIDTH
        rows, columns = np.zeros((2, height)), aligned_zeros(groups[-1] + 1, 2, width)
        kept = height * self._keeps_tile
        tile = room[: 2 * kept * width].reshape(2, kept, width)
        if width:
            arrays = bras, kets, rows, columns, tile, groups
            self._function(*(array.ctypes.data for array in arrays), height, width)
        rows[1] *= 2
        columns[:, 1] *= 2
        return rows, columns, tile


overlaps = functools.cache(Overlaps)
