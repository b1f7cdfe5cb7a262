"""The two loops of a sum of packets on a uniform grid. A packet is a product of one factor for each axis.

Both add whole vectors, with zeros past a packet's end, so their targets need WIDTH more numbers.
"""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fgsmpi.jit.code import Code, Memory
from fgsmpi.jit.elementary import cis, exp
from fgsmpi.jit.routine import COMPLEXES, FLOATS, INDICES, Routine
from fgsmpi.jit.target import WIDTH
from fgsmpi.jit.vectors import Complex, Int

Array = NDArray[Any]
# The recurrence's rounding error grows as the square of its length, so it restarts this often.
_RUN = 16 * WIDTH


def _emit_factors(code: Code, differentiates: bool, packets: Int, *arrays: Memory) -> None:
    """From one vector of points to the next, a Gaussian changes by a ratio, and that by a constant."""
    target, windows, numbers, axis = arrays
    spacing, curvature = axis.scalar(0), axis.scalar(1)
    leap, lanes = spacing * WIDTH, code.reals(range(WIDTH))
    decay = exp(-curvature * leap * leap)
    for packet in code.range(packets):
        start, count = (windows.integer(2 * packet + k) for k in range(2))
        first, wavenumber, *height = (numbers.scalar(4 * packet + k) for k in range(4))
        end, turn = count.real(), cis(wavenumber * leap)
        for done in code.range(0, count, _RUN):
            point = code.variable(lanes + done.real())
            offset = point.value * spacing + first
            value = code.variable(
                Complex(*height) * cis(wavenumber * offset) * exp(-0.5 * curvature * offset * offset)
            )
            ratio = code.variable(turn * exp(-curvature * leap * (offset + 0.5 * leap)))
            for place in code.range(start + done, start + count.minimum(done + _RUN), WIDTH):
                term = value.value
                if differentiates:
                    term *= Complex(-curvature * (point.value * spacing + first), wavenumber)
                real, imag = ((end > point.value).choose(part, 0.0) for part in (term.real, term.imag))
                terms = real.shuffled([lane + part for lane in range(WIDTH) for part in (0, WIDTH)], imag)
                target[2 * place] = target.wide(2 * WIDTH)[2 * place] + terms
                value.value *= ratio.value
                ratio.value *= decay
                point.value += WIDTH


def _emit_products(code: Code, _: None, packets: Int, lines: Int, length: Int, *arrays: Memory) -> None:
    field, starts, offsets, heights, profiles = arrays
    signs = code.reals([-1.0, 1.0] * (WIDTH // 2))
    for packet in code.range(packets):
        corner, profile = field + 2 * starts.integer(packet), profiles + 2 * packet * length
        for number in code.range(lines):
            line, height = corner + 2 * offsets.integer(number), heights + 2 * (packet * lines + number)
            real, imag = height.scalar(0), height.scalar(1) * signs
            for point in code.range(0, 2 * length, 2 * WIDTH):
                for place in (point, point + WIDTH):
                    values = profile[place]
                    swapped = values.shuffled(lane ^ 1 for lane in range(WIDTH))
                    line[place] = swapped.fused(imag, values.fused(real, line[place]))


@functools.cache
def factors_routine(differentiates: bool) -> Routine:
    return Routine(_emit_factors, differentiates, [int, COMPLEXES, INDICES, FLOATS, FLOATS])


@functools.cache
def products_routine() -> Routine:
    return Routine(_emit_products, None, [int, int, int, COMPLEXES, INDICES, INDICES, COMPLEXES, COMPLEXES])


def add_factors(
    target: Array,
    start: Array,
    count: Array,
    offset: Array,
    wavenumber: Array,
    height: Array,
    spacing: float,
    curvature: float,
    differentiate: bool,
) -> None:
    """For each packet, add height · exp(−curvature d²/2 + i wavenumber d), or its
    derivative, to `target[start + k]`, with d = offset + k spacing and 0 ≤ k < count."""
    windows, numbers = np.empty((len(start), 2), dtype=np.int64), np.empty((len(start), 4))
    windows[:, 0], windows[:, 1] = start, count
    numbers[:, 0], numbers[:, 1], numbers.view(complex)[:, 1] = offset, wavenumber, height
    factors_routine(differentiate)(len(start), target, windows, numbers, np.array([spacing, curvature]))


def add_products(field: Array, starts: Array, offsets: Array, heights: Array, profiles: Array) -> None:
    """field[starts[j] + offsets[l] + k] += heights[j, l] · profiles[j, k], for whole vectors of k."""
    products_routine()(*heights.shape, profiles.shape[1], field, starts, offsets, heights, profiles)
