"""Add a sum of monomials and its derivatives to a buffer of forces. `formula/monomials.py` has the method.

The terms are read from tables, so the code is short for a molecule of any size.
"""

import functools
import operator
from typing import Any

from fgsmpi.jit import FLOATS, WIDTH, Code, Int, Memory, Routine, aligned_zeros

SPAN = 4 * WIDTH
"""The lanes that share each reading of the tables. A row's length must be a multiple of it."""


def compile_monomials(tables: Any, dimension: int, lanes: int) -> Routine:
    """add(positions, forces, count), on rows that are `lanes` long."""
    assert lanes % SPAN == 0
    products = aligned_zeros(dimension + len(tables.factors), SPAN)
    offsets = tables._replace(factors=tables.factors * SPAN, products=tables.products * SPAN)
    return Routine(_emit, (offsets, products, lanes), [FLOATS, FLOATS, int])


def _emit(code: Code, data: Any, positions: Memory, forces: Memory, count: Int) -> None:
    tables, products, lanes = data[0], data[1].wide(SPAN), data[2]
    dimension, zero = products.shape[0] - tables.factors.shape[0], code.real(0.0, SPAN)
    degrees = len(tables.weights[0])
    for lane in code.range(0, count, SPAN):
        out = (forces + lane).wide(SPAN)
        for axis in code.range(dimension):
            products[axis, 0] = positions.wide(SPAN)[axis * lanes + lane]
        for index in code.range(tables.factors.shape[0]):
            left, right = (products[tables.factors.integer((index, side))] for side in range(2))
            products[dimension + index, 0] = left * right
        for entry in code.range(tables.entries.shape[0]):
            parts = []
            for place in range(degrees):
                part, first = code.variable(zero), entry * degrees + place
                for term in code.range(tables.starts.integer(first), tables.starts.integer(first + 1)):
                    part.value += tables.coefficients.scalar(term) * products[tables.products.integer(term)]
                parts.append(part.value)
            i, j, row = (tables.entries.integer((entry, column)) for column in range(3))
            curvature, slope, value = (
                functools.reduce(operator.add, map(operator.mul, parts, weights))
                for weights in tables.weights
            )
            out[row * lanes] += curvature * ((i == j).count() + 1).real()
            out[(1 + i) * lanes] += slope * products[j, 0]
            out[(1 + j) * lanes] += slope * products[i, 0]
            out[0] += value * products[i, 0] * products[j, 0]
