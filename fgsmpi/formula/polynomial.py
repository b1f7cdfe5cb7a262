"""Expand a graph into monomials."""

from typing import Any, TypeAlias

import numpy as np

from fgsmpi.common import limits

from .graph import Graph

Polynomial: TypeAlias = dict[tuple[int, ...], Any]
"""Coefficients by monomial. A monomial lists its variables, with repeats: (0, 0, 1) is x₁² x₂."""


def expand(graph: Graph, root: int, time: float) -> Polynomial | None:
    """The monomials of `root`; None if it is no polynomial, or is past the limits on one."""
    expanded: dict[int, Polynomial] = {}
    order = graph.needed([root])
    last_user = {operand: node for node in order for operand in graph.operands(node)}
    for node in order:
        operation, *rest = graph.nodes[node]
        if not graph.varies[node]:
            value = (
                rest[0] if operation == "constant" else graph.program([node])(np.empty((1, 0)), time)[0, 0]
            )
            expanded[node] = {(): float(value)}
        elif operation == "variable":
            expanded[node] = {(rest[0],): 1.0}
        elif operation == "add":
            larger, smaller = sorted(rest, key=lambda operand: -len(expanded[operand]))
            # Taking over the larger operand keeps a long sum linear in its length.
            total = expanded[larger] if last_user[larger] == node else dict(expanded[larger])
            for monomial, coefficient in list(expanded[smaller].items()):
                total[monomial] = total.get(monomial, 0.0) + coefficient
            expanded[node] = total
        elif operation == "mul" and (product := _product(expanded[rest[0]], expanded[rest[1]])):
            expanded[node] = product
        else:
            return None
        if len(expanded[node]) > limits.POLYNOMIAL_TERMS:
            return None
    return expanded[root]


def _product(left: Polynomial, right: Polynomial) -> Polynomial | None:
    degree = max(map(len, left)) + max(map(len, right))
    if degree > limits.POLYNOMIAL_DEGREE or len(left) * len(right) > 20 * limits.POLYNOMIAL_TERMS:
        return None
    product: Polynomial = {}
    for a, first in left.items():
        for b, second in right.items():
            monomial = tuple(sorted(a + b))
            product[monomial] = product.get(monomial, 0.0) + first * second
    return product
