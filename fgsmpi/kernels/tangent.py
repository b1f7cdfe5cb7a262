"""The prefactor of a batch of trajectories: uncoupled axes here, coupled blocks through `frames`.

`rows` holds the batch's state as (row of the layout, lane). `blocks` is None without coupled axes,
and Numba then compiles none of their code.

On an uncoupled axis a kick leaves A alone, and a drift moves it along a straight line, clockwise
about the origin. So sign changes of Im A count its half turns exactly, at any step. Z/A lies in
the right half-plane, which fixes the branch of sqrt Z.
"""

import math

from . import frames
from .compiler import inlined, subroutine
from .layout import ACTION, FACTOR, HALF_TURNS, ROOT, SCALARS, Axes, Blocks
from .simd import (
    Array,
    Pointer,
    at,
    cis,
    if_above,
    if_one_positive,
    imag_part,
    load,
    load_complex,
    principal_root,
    squared_modulus,
    store,
    store_complex,
    times_i,
)
from .target import WIDTH


@subroutine
def _frame(blocks: Blocks, block: int, lane: int) -> Pointer:
    return at(blocks.frames, lane // WIDTH * blocks.frame_offsets[-1] + blocks.frame_offsets[block])


@inlined
def shear(
    rows: Array, count: int, axes: Axes, blocks: Blocks | None, forces: Pointer, kick: float, drift: float
) -> None:
    stride = rows.shape[1]
    scalars = at(rows, 2 * len(axes.inverse_mass) * stride)
    turns, direction = at(scalars, HALF_TURNS * stride), math.copysign(1.0, drift)
    for axis in range(len(axes.sources)):
        a_row, curvature = at(scalars, (SCALARS + 4 * axis) * stride), at(forces, axes.sources[axis] * stride)
        b_row, push, rate = at(a_row, 2 * stride), kick * axes.scales[axis], drift * axes.mobility[axis]
        for lane in range(0, count, WIDTH):
            a = load_complex(a_row, lane, stride)
            b = load_complex(b_row, lane, stride) - (push * load(curvature, lane)) * a
            store_complex(b_row, lane, b, stride)
            if drift:
                moved = a + rate * b
                crossed = if_one_positive(imag_part(a), imag_part(moved), direction)
                store(turns, lane, load(turns, lane) + crossed)
                store_complex(a_row, lane, moved, stride)
    if blocks is not None:
        for lane in range(0, count, WIDTH):
            root = at(scalars, ROOT * stride + lane)
            for block in range(len(blocks.sizes)):
                frames.shear(
                    _frame(blocks, block, lane), blocks, block, at(forces, lane), root, stride, kick, drift
                )


@subroutine
def update_factor(
    rows: Array, count: int, axes: Axes, blocks: Blocks | None, epsilon: float, max_prefactor: float
) -> None:
    """Set FACTOR to R exp(iS/ε). A trajectory with too large or no finite a value becomes NaN for good."""
    stride, dimension, uncoupled = rows.shape[1], len(axes.inverse_mass), len(axes.sources)
    for lane in range(0, count, WIDTH):
        scalars = at(rows, 2 * dimension * stride + lane)
        prefactor = load_complex(scalars, ROOT * stride, stride)
        for axis in range(uncoupled):
            a = load_complex(scalars, (SCALARS + 4 * axis) * stride, stride)
            b = load_complex(scalars, (SCALARS + 4 * axis + 2) * stride, stride)
            # Turned back by (half turns + ½)π, Z is off the cut. The phase below undoes that.
            prefactor *= principal_root((times_i(a) - b) * if_above(imag_part(a), 0.0, -0.5, 0.5))
        if blocks is not None:
            for block in range(len(blocks.sizes)):
                frame = _frame(blocks, block, lane)
                prefactor *= frames.factorise(frame, blocks.sizes[block], at(blocks.scratch, 0))
        store_complex(scalars, FACTOR * stride, prefactor, stride)
    # A second loop: one chain through roots and sines is too long for the processor to overlap.
    for lane in range(0, count, WIDTH):
        scalars = at(rows, 2 * dimension * stride + lane)
        prefactor = load_complex(scalars, FACTOR * stride, stride)
        turned = (load(scalars, HALF_TURNS * stride) + 0.5 * uncoupled) * (math.pi / 2)
        action = load(scalars, ACTION * stride)
        lost = if_above(max_prefactor**2, squared_modulus(prefactor) + 0.0 * action, 0.0, math.nan)
        store_complex(
            scalars, FACTOR * stride, prefactor * cis(action * (1 / epsilon) - turned + lost), stride
        )
        store(scalars, ACTION * stride, action + lost)
        store(rows, lane, load(rows, lane) + lost)


@subroutine
def _copy_triangles(state: Array, rows: Array, blocks: Blocks, saving: bool) -> None:
    for lane in range((len(state) + WIDTH - 1) // WIDTH * WIDTH):
        field = rows.shape[0]
        for block in range(len(blocks.sizes)):
            size, frame = blocks.sizes[block], at(_frame(blocks, block, lane), lane % WIDTH)
            for row in range(size):
                for column in range(row, size):
                    for part in range(2):
                        offset = frames.entry_offset(size, row, column) + part * WIDTH
                        if not saving:
                            frame[offset] = state[lane, field] if lane < len(state) else math.nan
                        elif lane < len(state):
                            state[lane, field] = frame[offset]
                        field += 1


@subroutine
def load_batch(state: Array, rows: Array, blocks: Blocks | None) -> None:
    """Lanes past the end of `state` become NaN, like lost trajectories, and so affect nothing."""
    count = len(state)
    for lane in range((count + WIDTH - 1) // WIDTH * WIDTH):
        for row in range(rows.shape[0]):
            rows[row, lane] = state[lane, row] if lane < count else math.nan
    if blocks is not None:
        _copy_triangles(state, rows, blocks, False)
        for lane in range(0, count, WIDTH):
            for block in range(len(blocks.sizes)):
                frames.complete_frame(_frame(blocks, block, lane), blocks.sizes[block])


@subroutine
def save_batch(state: Array, rows: Array, axes: Axes, blocks: Blocks | None) -> None:
    count, stride = len(state), rows.shape[1]
    if blocks is not None:
        for lane in range(0, count, WIDTH):
            root = at(rows, (2 * len(axes.inverse_mass) + ROOT) * stride + lane)
            for block in range(len(blocks.sizes)):
                frames.anchor(
                    _frame(blocks, block, lane), blocks.sizes[block], at(blocks.scratch, 0), root, stride
                )
        _copy_triangles(state, rows, blocks, True)
    for lane in range(count):
        for row in range(rows.shape[0]):
            state[lane, row] = rows[row, lane]
