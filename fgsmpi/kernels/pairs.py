"""A tile of weighted overlaps, E_jk = exp(ᾱ_j·α_k + c̄_j + c_k), with its row and column sums.

A packet is m + 1 complex numbers: α, then c, which holds its weight, norm and phase. Bras come as
rows of an array; kets as (group, number, real or imaginary, lane). Padding has c = −∞.
"""

import math

import numpy as np
from numpy.typing import NDArray

from .compiler import Kernel, subroutine
from .simd import (
    Array,
    Pointer,
    Vector,
    add_product,
    at,
    exp_complex,
    imag_part,
    join,
    load_complex,
    real_part,
    store_complex,
    sum_lanes,
)
from .target import WIDTH, aligned_zeros, round_up

BAND = 4
"""Rows computed together, which share each load of a ket."""


def _padded(packets: NDArray[np.complex128], multiple: int) -> NDArray[np.complex128]:
    padded = np.zeros((round_up(len(packets), multiple), packets.shape[1]), dtype=complex)
    padded[: len(packets)] = packets
    padded[len(packets) :, -1] = -math.inf
    return padded


def pack_bras(packets: NDArray[np.complex128]) -> NDArray[np.float64]:
    return _padded(packets.conj(), BAND).view(float)


def pack_kets(packets: NDArray[np.complex128]) -> NDArray[np.float64]:
    numbers = _padded(packets, WIDTH).view(float)
    kets = aligned_zeros(len(numbers) // WIDTH, numbers.shape[1], WIDTH)
    kets[:] = numbers.reshape(len(kets), WIDTH, -1).transpose(0, 2, 1)
    return kets


@subroutine
def _number(bra: Pointer, index: int) -> Vector:
    return join(bra[2 * index], bra[2 * index + 1])


@Kernel
def overlap_tile(
    bras: Array, kets: Array, row_sums: Array, column_sums: Array, band: Array, tile: Array
) -> None:
    """Sums are (real or imaginary, index); columns are added to. `band` is scratch for BAND rows.

    If `tile`, which is (real or imaginary, row, column), has any rows, the overlaps are kept in it.
    """
    length, groups = bras.shape[1], len(kets)
    dimension = length // 2 - 1
    for row in range(0, len(bras), BAND):
        b0, b1 = at(bras, row * length), at(bras, (row + 1) * length)
        b2, b3 = at(bras, (row + 2) * length), at(bras, (row + 3) * length)
        for group in range(groups):
            ket = at(kets, group * length * WIDTH)
            c = load_complex(ket, 2 * dimension * WIDTH)
            e0, e1 = c + _number(b0, dimension), c + _number(b1, dimension)
            e2, e3 = c + _number(b2, dimension), c + _number(b3, dimension)
            for axis in range(dimension):
                alpha = load_complex(ket, 2 * axis * WIDTH)
                e0, e1 = add_product(e0, _number(b0, axis), alpha), add_product(e1, _number(b1, axis), alpha)
                e2, e3 = add_product(e2, _number(b2, axis), alpha), add_product(e3, _number(b3, axis), alpha)
            exponents = at(band, group * 2 * BAND * WIDTH)
            store_complex(exponents, 0, e0)
            store_complex(exponents, 2 * WIDTH, e1)
            store_complex(exponents, 4 * WIDTH, e2)
            store_complex(exponents, 6 * WIDTH, e3)
        # A loop of its own, so that the series' coefficients stay in registers.
        for member in range(BAND):
            total = join(0.0, 0.0)
            for group in range(groups):
                overlap = exp_complex(load_complex(band, (group * BAND + member) * 2 * WIDTH))
                total += overlap
                column, gap = group * WIDTH, column_sums.shape[1]
                store_complex(column_sums, column, load_complex(column_sums, column, gap) + overlap, gap)
                if tile.shape[1]:
                    store_complex(tile, (row + member) * tile.shape[2] + column, overlap, tile.size // 2)
            row_sums[0, row + member] = sum_lanes(real_part(total))
            row_sums[1, row + member] = sum_lanes(imag_part(total))
