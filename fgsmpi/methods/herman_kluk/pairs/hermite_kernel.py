"""The two loops of a sum in a Hermite basis: adding packets, and applying an operator.

The lanes of a vector are replicas. Coefficients are (function, real or imaginary, replica). There are always
three axes: those that a job lacks come first, and have one function each.
"""

import functools
import itertools

from fgsmpi.jit import COMPLEXES, FLOATS, INDICES, WIDTH, Code, Complex, Int, Memory, Routine
from fgsmpi.jit.elementary import cis, exp

AXES = 3
ROWS, COLUMNS, LANES = 3, 4, 8
"""A tile's functions of the second and of the third axis, and the multiple that replicas are padded to.
They are the same on every processor, since ranks add up their coefficients."""
_COLUMNS_IN_REGISTERS = 4 if WIDTH == 8 else 2
POINTS = 32
"""The packets of each replica that are added together, up to one limit on their quanta."""
_SIDE_BY_SIDE = 4
"""Packets whose recurrences overlap, so that the processor need not wait for each."""
ENTRY = 2 * WIDTH
"""The doubles of a vector of complex numbers."""


def _fill_table(
    code: Code, table: Memory, count: Int, alphas: Memory, gap: Int, lanes: Int, slope: Memory, roots: Memory
) -> None:
    """⟨n|g⟩ = exp(−|α|²/2) αⁿ/√n! on one axis, as (n, point), with the phase of `NormalOrder.log_scale`."""
    for point in code.range(POINTS):
        alpha = alphas.complex(point * lanes, gap)
        phase = cis(-alpha.real * (alpha.imag + slope.scalar(0)))
        table.put_complex(point * ENTRY, phase * exp(-0.5 * alpha.squared_modulus()))
    for first in code.range(0, POINTS, _SIDE_BY_SIDE):
        points = [first + member for member in range(_SIDE_BY_SIDE)]
        factors = [alphas.complex(point * lanes, gap) for point in points]
        values = [code.variable(table.complex(point * ENTRY)) for point in points]
        floors = [1e-30 * (abs(value.value.real) + abs(value.value.imag)) for value in values]
        for n in code.range(1, count):
            for point, alpha, value, floor in zip(points, factors, values, floors, strict=True):
                # The far end is cut off, since subnormal numbers are slow.
                counts = abs(value.value.real) + abs(value.value.imag) > floor
                value.value *= alpha * counts.choose(roots.scalar(n - 1), 0.0)
                table.put_complex((n * POINTS + point) * ENTRY, value.value)


def _add_strip(
    code: Code, rows: int, out: Memory, lanes: Int, count: Int, heads: Memory, last: Memory
) -> None:
    """out[n, row] += Σ heads[row, point] last[n, point], for n below `count` and on to a whole tile."""
    places = list(itertools.product(range(_COLUMNS_IN_REGISTERS), range(rows)))
    for n in code.range(0, (count + (COLUMNS - 1)) // COLUMNS * COLUMNS, _COLUMNS_IN_REGISTERS):
        totals = [code.variable(code.complex(0)) for _ in places]
        for point in code.range(POINTS):
            left = [heads.complex((row * POINTS + point) * ENTRY) for row in range(rows)]
            for total, (column, row) in zip(totals, places, strict=True):
                right = last.complex(((n + column) * POINTS + point) * ENTRY)
                total.value = total.value.plus_product(left[row], right)
        for total, (column, row) in zip(totals, places, strict=True):
            place = ((n + column) * rows + row) * 2 * lanes
            out.put_complex(place, out.complex(place, lanes) + total.value, lanes)


def _emit_adding(
    code: Code, rows: int, sums: Int, size: Int, lanes: Int, chunks: Int, strip_count: Int, *arrays: Memory
) -> None:
    """`packets` is (α of each axis and then each sum's weight, real or imaginary, point, replica)."""
    coefficients, packets, limits, strips, box, slopes, roots, room = arrays
    gap, heads = chunks * POINTS * lanes, room
    starts = itertools.accumulate((box.integer(axis) for axis in range(AXES - 1)), initial=code.integer(rows))
    tables = [room + start * (POINTS * ENTRY) for start in starts]

    fill_table = functools.partial(_fill_table, code)

    def add_strip(strip: Memory, limit: Int, weights: Memory, out: Memory) -> None:
        first, second, length, start = (strip.integer(k) for k in range(4))
        with code.when(first + second < limit):
            for point in code.range(POINTS):
                entry = tables[0].complex((first * POINTS + point) * ENTRY)
                head = weights.complex(point * lanes, gap) * entry
                for row in range(rows):
                    factor = tables[1].complex(((second + row) * POINTS + point) * ENTRY)
                    heads.put_complex((row * POINTS + point) * ENTRY, head * factor)
            count = length.minimum(limit - first - second)
            _add_strip(code, rows, out + start * 2 * lanes, lanes, count, heads, tables[2])

    for lane in code.range(0, lanes, WIDTH):
        for chunk in code.range(chunks):
            limit, own = limits.integer(chunk), packets + (chunk * POINTS * lanes + lane)
            for axis, table in enumerate(tables):
                count = box.integer(axis).minimum(limit + max(ROWS, COLUMNS))
                code.call(fill_table, table, count, own + 2 * axis * gap, gap, lanes, slopes + axis, roots)
            for number in code.range(sums):
                out = coefficients + (number * size * 2 * lanes + lane)
                for strip in code.range(strip_count):
                    add_strip(strips + 4 * strip, limit, own + 2 * (AXES + number) * gap, out)


def _emit_applying(code: Code, _: None, count: Int, lanes: Int, term_count: Int, *arrays: Memory) -> None:
    """A function is its quanta and its place in a box. A term is where its factors start, for each axis, and
    how far it reaches in the box. `numbers` gives the function at each place."""
    out, coefficients, functions, numbers, terms, values, factors = arrays
    for function in code.range(count):
        *quanta, place = (functions.integer(4 * function + k) for k in range(4))
        for lane in code.range(0, lanes, WIDTH):
            total = code.variable(code.complex(0))
            for term in code.range(term_count):
                *starts, reach = (terms.integer(4 * term + k) for k in range(4))
                x, y, z = (factors.scalar(start + n) for start, n in zip(starts, quanta, strict=True))
                source = coefficients.complex(numbers.integer(place + reach) * 2 * lanes + lane, lanes)
                value = Complex(values.scalar(2 * term), values.scalar(2 * term + 1))
                total.value += value * source * (x * y * z)
            out.put_complex(function * 2 * lanes + lane, total.value, lanes)


@functools.cache
def adding_routine(rows: int) -> Routine:
    return Routine(_emit_adding, rows, [*[int] * 5, FLOATS, FLOATS, *[INDICES] * 3, *[FLOATS] * 3])


@functools.cache
def applying_routine() -> Routine:
    return Routine(_emit_applying, None, [int, int, int, FLOATS, FLOATS, *[INDICES] * 3, COMPLEXES, FLOATS])
