"""A formula in other coordinates."""

from functools import partial, reduce

import numpy as np

from fgsmpi.common.arrays import Floats

from .function import Formula
from .graph import LEAVES, Graph


def substituted(formula: Formula, origin: Floats, matrix: Floats) -> Formula:
    """The formula of y that `formula` is at x = origin + matrix y."""
    old, graph, nodes = formula._graph, Graph(), {}
    for node in old.needed([formula._root]):
        operation, *rest = old.nodes[node]
        if operation == "variable":
            row = matrix[rest[0]]
            terms = (graph.scale(float(row[k]), graph.node("variable", int(k))) for k in np.flatnonzero(row))
            nodes[node] = reduce(graph.add, terms, graph.constant(float(origin[rest[0]])))
        elif operation in LEAVES:
            nodes[node] = graph.node(operation, *rest)
        else:
            combine = {"add": graph.add, "mul": graph.multiply}.get(
                operation, partial(graph.apply, operation)
            )
            nodes[node] = combine(*(nodes[operand] for operand in rest))
    result = Formula("0", matrix.shape[1], 1.0)
    result._graph, result._root = graph, nodes[formula._root]
    return result
