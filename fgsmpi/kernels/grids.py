"""The two loops of a sum of packets on a uniform grid. A packet is a product of one factor for each axis.

Both add whole vectors, with zeros past a packet's end, so their targets need SPARE more numbers.
"""

import ctypes
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numpy.typing import NDArray

from .elementary import cis, exp
from .machine import INT, MachineCode, loop
from .target import WIDTH
from .vectors import DOUBLE, INDEX, Complex, Real

Array = NDArray[Any]
SPARE = WIDTH
"""Points that go through the recurrence side by side."""
# The recurrence's rounding error grows as the square of its length, so it restarts this often.
_RUN = 16 * SPARE
_DOUBLES, _INTEGERS = DOUBLE.as_pointer(), INT.as_pointer()


def _function(*arguments: Any) -> tuple[Any, Any]:
    function = ir.Function(ir.Module("grids"), ir.FunctionType(ir.VoidType(), arguments), "add")
    return ir.IRBuilder(function.append_basic_block()), function.args


def _shuffled(first: Real, second: Real, lanes: list[int]) -> Real:
    order = ir.Constant(ir.VectorType(INDEX, len(lanes)), lanes)
    return Real(first.builder, first.builder.shuffle_vector(first.value, second.value, order))


def _emit_factors(differentiates: bool) -> Any:
    """add(target, (start, count) by packet, (offset, wavenumber, height) by packet, packets, axis).

    `axis` holds the spacing and the curvature. From one vector of points to the next, a Gaussian changes
    by a ratio that itself changes by a constant factor.
    """
    builder, (target, windows, numbers, packets, axis) = _function(
        _DOUBLES, _INTEGERS, _DOUBLES, INT, _DOUBLES
    )

    def entries(array: Any, row: Any, length: int) -> list[Any]:
        first = builder.gep(array, [builder.mul(row, INT(length))])
        return [builder.load(builder.gep(first, [INT(k)])) for k in range(length)]

    def spread(scalar: Any) -> Real:
        return Real.broadcast(builder, scalar, SPARE)

    spacing, curvature = map(spread, entries(axis, INT(0), 2))
    leap, lanes = spacing * SPARE, Real(builder, ir.Constant(spacing.value.type, [*map(float, range(SPARE))]))
    decay = exp(-curvature * leap * leap)
    with loop(builder, packets) as (packet, _):
        start, count = entries(windows, packet, 2)
        first, wavenumber, *height = map(spread, entries(numbers, packet, 4))
        end, turn = spread(builder.sitofp(count, DOUBLE)), cis(wavenumber * leap)
        with loop(builder, count, _RUN) as (done, _):
            point, rest = lanes + spread(builder.sitofp(done, DOUBLE)), builder.sub(count, done)
            offset = point * spacing + first
            value = Complex(*height) * cis(wavenumber * offset) * exp(-0.5 * curvature * offset * offset)
            ratio = turn * exp(-curvature * leap * (offset + 0.5 * leap))
            run = builder.select(builder.icmp_signed("<", rest, INT(_RUN)), rest, INT(_RUN))
            line = builder.gep(target, [builder.shl(builder.add(start, done), INT(1))])
            carried = [point, value.real, value.imag, ratio.real, ratio.imag]
            with loop(builder, run, SPARE, carried) as (step, state):
                point, value, ratio = state[0], Complex(*state[1:3]), Complex(*state[3:])
                slope = Complex(-curvature * (point * spacing + first), wavenumber)
                term = value * slope if differentiates else value
                real, imag = (end.if_above(point, part, 0.0) for part in (term.real, term.imag))
                terms = _shuffled(real, imag, [lane + part for lane in range(SPARE) for part in (0, SPARE)])
                place = builder.add(step, step)
                (Real.load(builder, line, place, 2 * SPARE) + terms).store(line, place)
                value, ratio = value * ratio, ratio * decay
                state[:] = point + SPARE, value.real, value.imag, ratio.real, ratio.imag
    builder.ret_void()
    return builder.module


def _emit_products() -> Any:
    """add(field, starts, line offsets, heights, profiles, packets, lines, the profiles' length)."""
    builder, arguments = _function(_DOUBLES, _INTEGERS, _INTEGERS, _DOUBLES, _DOUBLES, INT, INT, INT)
    field, starts, offsets, heights, profiles, packets, lines, length = arguments

    def at(array: Any, index: Any) -> Any:
        return builder.gep(array, [builder.add(index, index)])

    signs = Real(builder, ir.Constant(ir.VectorType(DOUBLE, 2 * WIDTH), [-1.0, 1.0] * WIDTH))
    with loop(builder, packets) as (packet, _):
        corner = at(field, builder.load(builder.gep(starts, [packet])))
        profile = at(profiles, builder.mul(packet, length))
        with loop(builder, lines) as (number, _):
            line = at(corner, builder.load(builder.gep(offsets, [number])))
            height = at(heights, builder.add(builder.mul(packet, lines), number))
            real, imag = (
                Real.broadcast(builder, builder.load(builder.gep(height, [INT(k)])), 2 * WIDTH)
                for k in (0, 1)
            )
            imag = imag * signs
            with loop(builder, builder.add(length, length), 2 * WIDTH) as (place, _):
                values, sums = (Real.load(builder, array, place, 2 * WIDTH) for array in (profile, line))
                swapped = _shuffled(values, values, [lane ^ 1 for lane in range(2 * WIDTH)])
                swapped.fused(imag, values.fused(real, sums)).store(line, place)
    builder.ret_void()
    return builder.module


class _Loop(MachineCode):
    """Takes contiguous arrays and integers."""

    def __init__(self, emit: Callable[..., Any], *options: bool) -> None:
        module = emit(*options)
        super().__init__(module, "add", optimisation=1)
        count = len(module.get_global("add").args)
        self._function = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * count)(self.address)

    def __call__(self, *arguments: Any) -> None:
        self._function(*(given.ctypes.data if np.ndim(given) else given for given in arguments))


compiled = functools.cache(_Loop)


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
    """For each of one or more packets, add height · exp(−curvature d²/2 + i wavenumber d), or its
    derivative, to `target[start + k]`, with d = offset + k spacing and 0 ≤ k < count."""
    windows, numbers = np.empty((len(start), 2), dtype=np.int64), np.empty((len(start), 4))
    windows[:, 0], windows[:, 1] = start, count
    numbers[:, 0], numbers[:, 1], numbers.view(complex)[:, 1] = offset, wavenumber, height
    compiled(_emit_factors, differentiate)(
        target, windows, numbers, len(start), np.array([spacing, curvature])
    )


def add_products(field: Array, starts: Array, offsets: Array, heights: Array, profiles: Array) -> None:
    """field[starts[j] + offsets[l] + k] += heights[j, l] · profiles[j, k], for whole vectors of k."""
    compiled(_emit_products)(field, starts, offsets, heights, profiles, *heights.shape, profiles.shape[1])
