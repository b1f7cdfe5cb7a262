"""The tangent matrices (A, B) of a block of coupled axes, and the root of det Z, Z = (A + iB)/2.

Coordinates are scaled so that γ = 1. To *anchor* a frame is to multiply it by Z⁻¹ and move
sqrt det Z into a running product. Z is then I and the frame has norm at most 2, however chaotic
the trajectory. While the kicks and the drifts since then each sum to less than REACH in norm, Z
keeps a positive definite Hermitian part. So it factorises without pivoting, every pivot lies in
the right half-plane, and the product of their principal roots is the continuous branch.

A frame is laid out as [panel][A or B][row][2 columns][real or imaginary][lane]. A *tile* is two
rows of a panel: a 2×2 complex matrix in each lane. An odd block is padded with an idle axis.
"""

import math

from .compiler import subroutine
from .simd import (
    Array,
    Pointer,
    Vector,
    add_product,
    at,
    broadcast,
    if_above,
    join,
    load,
    load_complex,
    magnitude,
    max_lanes,
    principal_root,
    reciprocal,
    store,
    store_complex,
    times_i,
)
from .target import WIDTH

REACH = 0.8
# A kick that would need more anchors than this belongs to a trajectory that has escaped.
LARGEST_KICK = 4096.0
ENTRY = 2 * WIDTH
ROW = 2 * ENTRY
TILE = 2 * ROW


def frame_length(size: int) -> int:
    """Doubles in a frame, with a last vector that holds the reach spent by kicks and by drifts."""
    return (size + 1) // 2 * 2 * ((size + 3) // 4 * 4) * ROW + WIDTH


def scratch_length(size: int) -> int:
    """Doubles to factorise in: Z, one row of A, the pivots' inverses and a spare tile."""
    panels = (size + 1) // 2
    return ((panels + 2) * panels + 1) * TILE


@subroutine
def half_panel(size: int) -> int:
    """The distance from a panel's A to its B."""
    return (size + 3) // 4 * 4 * ROW


@subroutine
def spent_reach(frame: Pointer, size: int) -> Pointer:
    return at(frame, (size + 1) // 2 * 2 * half_panel(size))


@subroutine
def entry_offset(size: int, row: int, column: int) -> int:
    return (column >> 1) * 2 * half_panel(size) + row * ROW + (column & 1) * ENTRY


@subroutine
def complete_frame(frame: Pointer, size: int) -> None:
    """Fill in an anchored frame from A's upper triangle: A is symmetric, and B = i(A − 2)."""
    half = half_panel(size)
    for row in range(size + (size & 1)):
        for column in range(row, size + (size & 1)):
            upper, lower = entry_offset(size, row, column), entry_offset(size, column, row)
            diagonal = join(1.0 if row == column else 0.0, 0.0)
            a = load_complex(frame, upper) if column < size else diagonal
            b = times_i(a - 2.0 * diagonal)
            store_complex(frame, upper, a)
            store_complex(frame, lower, a)
            store_complex(frame, upper + half, b)
            store_complex(frame, lower + half, b)
    store(spent_reach(frame, size), 0, 0.0)


@subroutine
def _add_products(target: Pointer, left: Pointer, right: Pointer, right_step: int, count: int) -> None:
    """target += Σ left[k] right[k], over a row of tiles and a column of tiles."""
    t00, t01 = load_complex(target, 0), load_complex(target, ENTRY)
    t10, t11 = load_complex(target, ROW), load_complex(target, ROW + ENTRY)
    for k in range(2 * count):
        a, b = at(left, (k >> 1) * TILE + (k & 1) * ENTRY), at(right, (k >> 1) * right_step + (k & 1) * ROW)
        a0, a1, b0, b1 = load_complex(a, 0), load_complex(a, ROW), load_complex(b, 0), load_complex(b, ENTRY)
        t00, t01 = add_product(t00, a0, b0), add_product(t01, a0, b1)
        t10, t11 = add_product(t10, a1, b0), add_product(t11, a1, b1)
    store_complex(target, 0, t00)
    store_complex(target, ENTRY, t01)
    store_complex(target, ROW, t10)
    store_complex(target, ROW + ENTRY, t11)


@subroutine
def _eliminate(scratch: Pointer, panels: int, row: int) -> None:
    """Turn a row of tiles into its row of −L (left of the diagonal) and of U."""
    step = panels * TILE
    tiles, inverses = at(scratch, row * step), at(scratch, (panels + 1) * step)
    spare = at(inverses, step)
    for column in range(panels):
        tile = at(tiles, column * TILE)
        _add_products(tile, tiles, at(scratch, column * TILE), step, min(row, column))
        if column < row:
            for offset in range(0, TILE, WIDTH):
                store(spare, offset, load(tile, offset))
                store(tile, offset, 0.0)
            _add_products(tile, spare, at(inverses, column * TILE), step, 1)


@subroutine
def factorise(frame: Pointer, size: int, scratch: Pointer) -> Vector:
    """Leave Z's block LU factors in `scratch`, and return sqrt det Z."""
    panels, half = (size + 1) // 2, half_panel(size)
    root = join(1.0, 0.0)
    for row in range(panels):
        for column in range(panels):
            source, tile = (
                at(frame, column * 2 * half + row * TILE),
                at(scratch, (row * panels + column) * TILE),
            )
            for offset in range(0, TILE, ENTRY):
                z = load_complex(source, offset) + times_i(load_complex(source, offset + half))
                store_complex(tile, offset, 0.5 * z)
        _eliminate(scratch, panels, row)
        pivot = at(scratch, (row * panels + row) * TILE)
        a, b = load_complex(pivot, 0), load_complex(pivot, ENTRY)
        c, d = load_complex(pivot, ROW), load_complex(pivot, ROW + ENTRY)
        determinant = a * d - b * c
        root = root * principal_root(determinant)
        scale, minus_inverse = reciprocal(determinant), at(scratch, ((panels + 1) * panels + row) * TILE)
        store_complex(minus_inverse, 0, -1.0 * d * scale)
        store_complex(minus_inverse, ENTRY, b * scale)
        store_complex(minus_inverse, ROW, c * scale)
        store_complex(minus_inverse, ROW + ENTRY, -1.0 * a * scale)
    return root


@subroutine
def anchor(frame: Pointer, size: int, scratch: Pointer, root: Pointer, stride: int) -> None:
    store_complex(root, 0, load_complex(root, 0, stride) * factorise(frame, size, scratch), stride)
    panels, half = (size + 1) // 2, half_panel(size)
    step = panels * TILE
    tiles = at(scratch, panels * step)
    for row in range(panels):
        for column in range(panels):
            for offset in range(0, TILE, WIDTH):
                store(tiles, column * TILE + offset, load(frame, column * 2 * half + row * TILE + offset))
        _eliminate(scratch, panels, panels)
        # The row now holds −A U⁻¹. The result is symmetric, so substitution stops at the diagonal.
        for column in range(panels - 1, row - 1, -1):
            tile, below = at(tiles, column * TILE), at(scratch, (column + 1) * step + column * TILE)
            _add_products(tile, at(tile, TILE), below, step, panels - 1 - column)
            for offset in range(0, TILE, WIDTH):
                store(frame, column * 2 * half + row * TILE + offset, -1.0 * load(tile, offset))
    complete_frame(frame, size)


@subroutine
def _kick_columns_together(
    panel: Pointer, half: int, kick: float, hessian: Pointer, bands: Array, columns: Array
) -> None:
    """B −= kick H A, four rows at a time, over the columns in which those rows have entries."""
    for band in range(len(bands) - 1):
        t00 = t01 = t10 = t11 = t20 = t21 = t30 = t31 = join(0.0, 0.0)
        for entry in range(bands[band], bands[band + 1]):
            a, h = at(panel, columns[entry] * ROW), at(hessian, entry * 4 * WIDTH)
            a0, a1 = load_complex(a, 0), load_complex(a, ENTRY)
            h0, h1, h2, h3 = load(h, 0), load(h, WIDTH), load(h, 2 * WIDTH), load(h, 3 * WIDTH)
            t00, t01, t10, t11 = t00 + h0 * a0, t01 + h0 * a1, t10 + h1 * a0, t11 + h1 * a1
            t20, t21, t30, t31 = t20 + h2 * a0, t21 + h2 * a1, t30 + h3 * a0, t31 + h3 * a1
        b = at(panel, half + band * 4 * ROW)
        store_complex(b, 0, load_complex(b, 0) - kick * t00)
        store_complex(b, ENTRY, load_complex(b, ENTRY) - kick * t01)
        store_complex(b, 2 * ENTRY, load_complex(b, 2 * ENTRY) - kick * t10)
        store_complex(b, 3 * ENTRY, load_complex(b, 3 * ENTRY) - kick * t11)
        store_complex(b, 4 * ENTRY, load_complex(b, 4 * ENTRY) - kick * t20)
        store_complex(b, 5 * ENTRY, load_complex(b, 5 * ENTRY) - kick * t21)
        store_complex(b, 6 * ENTRY, load_complex(b, 6 * ENTRY) - kick * t30)
        store_complex(b, 7 * ENTRY, load_complex(b, 7 * ENTRY) - kick * t31)


@subroutine
def _kick_columns_in_turn(
    panel: Pointer, half: int, kick: float, hessian: Pointer, bands: Array, columns: Array
) -> None:
    """The same in half the registers."""
    for band in range(len(bands) - 1):
        for side in range(0, ROW, ENTRY):
            t0 = t1 = t2 = t3 = join(0.0, 0.0)
            for entry in range(bands[band], bands[band + 1]):
                a, h = load_complex(panel, columns[entry] * ROW + side), at(hessian, entry * 4 * WIDTH)
                t0, t1 = t0 + load(h, 0) * a, t1 + load(h, WIDTH) * a
                t2, t3 = t2 + load(h, 2 * WIDTH) * a, t3 + load(h, 3 * WIDTH) * a
            b = at(panel, half + band * 4 * ROW + side)
            store_complex(b, 0, load_complex(b, 0) - kick * t0)
            store_complex(b, ROW, load_complex(b, ROW) - kick * t1)
            store_complex(b, 2 * ROW, load_complex(b, 2 * ROW) - kick * t2)
            store_complex(b, 3 * ROW, load_complex(b, 3 * ROW) - kick * t3)


# AVX-512 has 32 registers, and AVX2 only 16.
_kick_panel = _kick_columns_together if WIDTH == 8 else _kick_columns_in_turn


@subroutine
def _drift_panel(panel: Pointer, half: int, drift: float, mobility: Array) -> None:
    for row in range(len(mobility)):
        a, rate = at(panel, row * ROW), drift * mobility[row]
        store_complex(a, 0, load_complex(a, 0) + rate * load_complex(a, half))
        store_complex(a, ENTRY, load_complex(a, ENTRY) + rate * load_complex(a, half + ENTRY))


@subroutine
def _gather_hessian(forces: Pointer, stride: int, bands: Array, blocks: Array) -> Vector:
    """Copy the scaled entries into the order of use; return the largest row sum, which bounds the norm."""
    bound = broadcast(0.0)
    for band in range(len(bands) - 1):
        for row in range(4):
            total = broadcast(0.0)
            for entry in range(4 * bands[band] + row, 4 * bands[band + 1], 4):
                value = blocks.scales[entry] * load(forces, blocks.sources[entry] * stride)
                store(blocks.hessian, entry * WIDTH, value)
                total += magnitude(value)
            bound = if_above(total, bound, total, bound)
    return bound


@subroutine
def shear(
    frame: Pointer,
    blocks: Array,
    block: int,
    forces: Pointer,
    root: Pointer,
    stride: int,
    kick: float,
    drift: float,
) -> None:
    """A kick and then a drift of one frame, anchoring as often as they need."""
    size, first_band, first_axis = blocks.sizes[block], blocks.first_band[block], blocks.first_axis[block]
    bands = blocks.bands[first_band : first_band + (size + 3) // 4 + 1]
    mobility = blocks.mobility[first_axis : first_axis + size]
    strength = abs(kick) * _gather_hessian(forces, stride, bands, blocks)
    store(root, 0, if_above(strength, LARGEST_KICK, math.nan, load(root, 0)))
    kick_reach = max_lanes(if_above(strength, LARGEST_KICK, 0.0, strength))
    drift_reach = abs(drift) * blocks.largest_mobility[block]

    # A shear is exactly the product of its pieces, so one that is too long is split: kicks, then drifts.
    split = max(kick_reach, drift_reach) > REACH
    kicks, drifts = int(kick_reach / REACH) + 1, int(drift_reach / REACH) + 1
    spent, half = spent_reach(frame, size), half_panel(size)
    for piece in range(kicks + drifts if split else 1):
        kick_share = 1.0 / kicks if piece < kicks else 0.0
        drift_share = 1.0 / drifts if piece >= kicks or not split else 0.0
        if max(spent[0] + kick_share * kick_reach, spent[1] + drift_share * drift_reach) > REACH:
            anchor(frame, size, at(blocks.scratch, 0), root, stride)
        spent[0] += kick_share * kick_reach
        spent[1] += drift_share * drift_reach
        for index in range((size + 1) // 2):
            panel = at(frame, index * 2 * half)
            _kick_panel(panel, half, kick_share * kick, at(blocks.hessian, 0), bands, blocks.columns)
            if drift_share * drift:
                _drift_panel(panel, half, drift_share * drift, mobility)
