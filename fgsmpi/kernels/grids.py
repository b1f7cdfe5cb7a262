"""Sum packets on a uniform grid, touching only the window in which each is not negligible."""

import math
from typing import NamedTuple

from .compiler import Kernel, subroutine
from .simd import Array, add_product, at, exp_complex, join, lane_numbers, load_complex, store_complex
from .target import WIDTH

WINDOW = 8.0
"""Half a window, in packet widths: a packet has fallen to exp(−32) there."""
# The recurrence's rounding error grows as the square of its length, so it restarts this often.
_RUN = 16 * WIDTH


class Mesh(NamedTuple):
    """By axis. In the field, the last axis has stride 1 and WIDTH spare points."""

    low: Array
    spacing: Array
    points: Array
    strides: Array
    exponent: Array
    epsilon: float
    factors: Array
    """Scratch: (axis, real or imaginary, point)."""
    window: Array
    """Scratch: (first point, count or counter; axis)."""


@subroutine
def _axis_factor(mesh: Mesh, axis: int, position: float, momentum: float, differentiate: bool) -> bool:
    """Tabulate one axis of a packet over its window; False if the window misses the grid."""
    spacing, curvature, wavenumber = (
        mesh.spacing[axis],
        mesh.exponent[axis] / mesh.epsilon,
        momentum / mesh.epsilon,
    )
    centre, reach = (position - mesh.low[axis]) / spacing, WINDOW / math.sqrt(curvature) / spacing
    lowest, highest = max(centre - reach, 0.0), min(centre + reach, mesh.points[axis] - 1.0)
    if not lowest <= highest:
        return False
    first = math.ceil(lowest)
    count = math.floor(highest) - first + 1
    mesh.window[0, axis], mesh.window[1, axis], mesh.window[2, axis] = first, count, 0
    gap, leap = mesh.factors.shape[2], WIDTH * spacing
    factor, decay = at(mesh.factors, 2 * axis * gap), math.exp(-curvature * leap * leap)
    for start in range(0, count, _RUN):
        offset = lane_numbers(float(first + start)) * spacing + (mesh.low[axis] - position)
        value = exp_complex(join(-0.5 * curvature * offset * offset, wavenumber * offset))
        ratio = exp_complex(join(-curvature * leap * (offset + 0.5 * leap), wavenumber * leap))
        for point in range(start, min(start + _RUN, count), WIDTH):
            store_complex(
                factor, point, value * join(-curvature * offset, wavenumber) if differentiate else value, gap
            )
            value, ratio, offset = value * ratio, ratio * decay, offset + leap
    return count > 0


@Kernel
def add_packets(
    position: Array, momentum: Array, weight: Array, derivative: int, mesh: Mesh, field: Array
) -> None:
    """Add Σ w g, without g's constant, to `field` (real or imaginary, flat index).

    With `derivative` ≥ 0, add its derivative along that axis instead.
    """
    last, window, factors = position.shape[1] - 1, mesh.window, mesh.factors
    gap, plane = factors.shape[2], field.shape[1]
    innermost = at(factors, 2 * last * gap)
    for packet in range(len(weight)):
        inside = True
        for axis in range(last + 1):
            inside = inside and _axis_factor(
                mesh, axis, position[packet, axis], momentum[packet, axis], axis == derivative
            )
        while inside:
            scale, start = weight[packet], window[0, last]
            for axis in range(last):
                scale *= complex(factors[axis, 0, window[2, axis]], factors[axis, 1, window[2, axis]])
                start += (window[0, axis] + window[2, axis]) * mesh.strides[axis]
            line, height = at(field, start), join(scale.real, scale.imag)
            for point in range(0, window[1, last], WIDTH):
                added = add_product(
                    load_complex(line, point, plane), height, load_complex(innermost, point, gap)
                )
                store_complex(line, point, added, plane)
            # Count through the outer axes like an odometer.
            inside = False
            for axis in range(last - 1, -1, -1):
                window[2, axis] += 1
                inside = window[2, axis] < window[1, axis]
                if inside:
                    break
                window[2, axis] = 0
