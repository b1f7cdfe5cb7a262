"""A formula's derivatives beyond the Hessian, and the Hessian's products with vectors."""

import weakref
from typing import Any

import numpy as np

from fgsmpi.common.arrays import Floats
from fgsmpi.errors import JobError
from fgsmpi.jit import aligned_zeros

from . import calculus
from .compiled import FORCE_CALLBACK
from .function import ForceProgram, Formula, force_program
from .graph import Graph
from .native import compile_force, lane_unit

Entry = tuple[int, ...]
"""The axes of a derivative, in rising order."""
_FORMED: weakref.WeakKeyDictionary[Formula, tuple[list[Entry], ForceProgram] | None]
_FORMED = weakref.WeakKeyDictionary()


def fourth_order_program(formula: Formula) -> tuple[list[Entry], ForceProgram] | None:
    """The Hessian's entries, the higher ones that are not zero, and the program for V, ∇V and those.

    None if they would take too many operations, as for a long chain of definitions. Differences serve then.
    """
    if formula not in _FORMED:
        try:
            _FORMED[formula] = None if formula._links else _differentiate(formula)
        except JobError:
            _FORMED[formula] = None
    return _FORMED[formula]


def _differentiate(formula: Formula) -> tuple[list[Entry], ForceProgram]:
    graph = Graph()  # Its own, so that a failure leaves the formula's with room to grow.
    (root,) = graph.copy_in(formula._graph, [formula._root], {})
    orders: list[dict[Entry, int]] = [{(): root}]
    for _ in range(4):
        orders.append(
            {
                (*entry, axis): slope
                for entry, node in orders[-1].items()
                for axis, slope in calculus.gradient(graph, node).items()
                if axis >= max(entry, default=0)
            }
        )
    gradient = [orders[1].get((axis,), graph.constant(0)) for axis in range(formula._dimension)]
    hessian = {entry: orders[2].get(entry, graph.constant(0)) for entry in force_program(formula)[0]}
    higher: dict[Any, int] = hessian | orders[3] | orders[4]
    return list(higher), ForceProgram(graph.program([root, *gradient, *higher.values()]))


def operations(formula: Formula) -> tuple[float, float, float]:
    """About how many its Hessian takes, how many its fourth derivatives, and how many those compile."""
    (entries, force), m = force_program(formula), formula._dimension
    if formula._links:
        length = len(formula._value_program.instructions)
        return length * (2 + m), length * (2 + m) * (1 + m * (m + 1)), length
    own = len(force.program.instructions) + (len(force.monomials.products) if force.monomials else 0)
    return own, (higher := own * (2 + len(entries) / m / 2)), higher


class CompiledHessian:
    """Points (n, m) to the rows of `force_program`, (n, row)."""

    def __init__(self, formula: Formula) -> None:
        (entries, force), m = force_program(formula), formula._dimension
        lanes = 3 * lane_unit(force)
        self._code = compile_force(force, m, lanes)
        self._x, self._out = aligned_zeros(m, lanes), aligned_zeros(2 + m + len(entries), lanes)

    def __call__(self, x: Floats, t: float) -> Floats:
        force, lanes = FORCE_CALLBACK(self._code.address), self._x.shape[1]
        rows = np.empty((len(self._out) - 1, len(x)))
        for first in range(0, len(x), lanes):
            count = min(len(x) - first, lanes)
            self._x[:, :count] = x[first : first + count].T
            force(t, self._x.ctypes.data, self._out.ctypes.data, count)
            rows[:, first : first + count] = self._out[:-1, :count]
        return rows.T


def variation_program(formula: Formula, first: int, count: int) -> ForceProgram:
    """For V, ∇V and the Hessian's products with `count` vectors, which are the variables from `first` on."""
    graph, m = Graph(), formula._dimension
    (root,) = graph.copy_in(formula._graph, [formula._root], {})
    gradients = [slopes := calculus.gradient(graph, root)]
    for start in range(first, first + count * m, m):
        terms = (
            (1.0, graph.multiply(slope, graph.node("variable", start + k))) for k, slope in slopes.items()
        )
        gradients.append(calculus.gradient(graph, graph.sum(terms)))
    rows = [each.get(axis, graph.constant(0)) for each in gradients for axis in range(m)]
    return ForceProgram(graph.program([root, *rows]))
