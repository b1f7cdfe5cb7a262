"""A formula in other coordinates."""

from functools import reduce

import numpy as np

from fgsmpi.common.arrays import Floats

from .function import Formula
from .graph import Graph


def substituted(formula: Formula, origin: Floats, matrix: Floats) -> Formula:
    """The formula of y that `formula` is at x = origin + matrix y."""
    graph, result = Graph(), Formula("0", matrix.shape[1], 1.0)

    def variable(axis: int) -> int:
        row = matrix[axis]
        terms = (graph.scale(float(row[k]), graph.node("variable", int(k))) for k in np.flatnonzero(row))
        return reduce(graph.add, terms, graph.constant(float(origin[axis])))

    result._graph, result._root = graph, graph.copy_in(formula._graph, formula._root, variable)
    return result
