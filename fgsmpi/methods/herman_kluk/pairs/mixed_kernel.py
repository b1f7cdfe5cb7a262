"""The terms that have a factor from each side of a pair: Σ Re(E_jk ū_j v_k), over each output's columns.

With ū = x + iy and v = s + it, that takes three real products, or two if one side is real:

    Re(E ū v) = (Re E + Im E) xs + (Im E − Re E) yt − Im E (x + y)(s + t).
"""

from typing import NamedTuple

import numpy as np

from fgsmpi.common.arrays import Complexes, Floats, Indices
from fgsmpi.jit import WIDTH, Code, Int, Memory, aligned_empty, round_up
from fgsmpi.jit.target import QUICK_FMA

BAND, SPAN = 2 if WIDTH == 4 and QUICK_FMA else 3, 4 * WIDTH
"""The rows and the columns whose sums are in registers together."""


class Packed(NamedTuple):
    """One side's factors, as the kernel takes them."""

    packed: Floats
    is_complex: np.ndarray
    """By column."""


class Mixed(NamedTuple):
    """Those of a tile."""

    bras: Floats
    kets: Floats
    numbers: Indices
    """Which of the packed numbers to multiply."""
    starts: Indices
    """Where these start, for each output and each of its three products."""


NO_MIXED = Mixed(np.zeros(0), np.zeros((0, 3, 0, SPAN)), np.zeros(0, np.int64), np.zeros(1, np.int64))


def _packed(factors: Complexes, size: int) -> Packed:
    """(each `size` packets, number, packet). The numbers are real parts, imaginary ones, and their sums."""
    count = factors.shape[1]
    padded = np.zeros((round_up(len(factors), size), count), dtype=complex)
    padded[: len(factors)] = factors
    blocks = padded.reshape(len(padded) // size, size, count).swapaxes(1, 2)
    packed = aligned_empty(len(blocks), 3, count, size)
    packed[:, 0], packed[:, 1] = blocks.real, blocks.imag
    np.add(packed[:, 0], packed[:, 1], out=packed[:, 2])
    return Packed(packed, np.count_nonzero(factors.imag, axis=0) > 0)


def pack_bra_factors(factors: Complexes) -> Packed:
    return _packed(factors.conj(), BAND)


def pack_ket_factors(factors: Complexes) -> Packed:
    return _packed(factors, SPAN)


def mixed_terms(output: Indices, bras: Packed, top: int, kets: Packed) -> Mixed:
    """For the bras from the row `top` on. `output` numbers the columns' outputs, rising from 0."""
    needed = np.ones((3, len(output)), dtype=bool)
    needed[1] = bras.is_complex & kets.is_complex
    numbers, keys = np.flatnonzero(needed), (3 * output + np.arange(3)[:, None])[needed]
    starts = np.append(0, np.bincount(keys).cumsum())
    return Mixed(bras.packed[top // BAND :], kets.packed, numbers[np.argsort(keys, kind="stable")], starts)


def emit_mixed(
    code: Code,
    overlaps: Memory,
    bras: Memory,
    kets: Memory,
    lists: list[Memory],
    sums: list[Memory],
    outputs: Int,
) -> None:
    """Of a band and a span. `overlaps` is (row, part, column), and `sums` has a vector for each output."""
    numbers, starts = lists
    places = [(row, lane) for lane in range(0, SPAN, WIDTH) for row in range(BAND)]
    for output in code.range(outputs):
        for product in range(3):
            totals = [code.variable(0.0) for _ in places]
            first, end = (starts.integer(3 * output + product + k) for k in range(2))
            for index in code.range(first, end):
                number = numbers.integer(index)
                rows = [bras.scalar(number * BAND + row) for row in range(BAND)]
                vectors = {lane: kets[number * SPAN + lane] for lane in range(0, SPAN, WIDTH)}
                for total, (row, lane) in zip(totals, places, strict=True):
                    total.value = rows[row].fused(vectors[lane], total.value)
            added = [code.real(0.0)] * BAND
            for total, (row, lane) in zip(totals, places, strict=True):
                real, imag = overlaps[row, 0, lane], overlaps[row, 1, lane]
                weight = real + imag if product == 0 else imag - real if product == 1 else -imag
                added[row] = weight.fused(total.value, added[row])
            for row in range(BAND):
                sums[row][output * WIDTH] += added[row]
