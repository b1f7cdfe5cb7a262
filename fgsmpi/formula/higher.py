"""A formula's third and fourth derivatives, for the second order."""

import weakref
from typing import Any

from fgsmpi.errors import JobError

from . import calculus
from .function import ForceProgram, Formula, force_program
from .graph import Graph

Entry = tuple[int, ...]
"""The axes of a derivative, in rising order."""
_FORMED: weakref.WeakKeyDictionary[Formula, tuple[list[Entry], ForceProgram] | None]
_FORMED = weakref.WeakKeyDictionary()


def fourth_order_program(formula: Formula) -> tuple[list[Entry], ForceProgram] | None:
    """The Hessian's entries, the higher ones that are not zero, and the program for V, ∇V and those.

    None if they are past the limit on a formula's operations.
    """
    if formula not in _FORMED:
        try:
            _FORMED[formula] = _differentiate(formula)
        except JobError:
            _FORMED[formula] = None
    return _FORMED[formula]


def _differentiate(formula: Formula) -> tuple[list[Entry], ForceProgram]:
    graph = Graph()  # Its own, so that a failure leaves the formula's with room to grow.
    root = graph.copy_in(formula._graph, formula._root, lambda axis: graph.node("variable", axis))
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
