"""Derivatives of a long sum of monomials, such as a force field, in few operations.

Only the Hessian is formed term by term. By Euler's theorem, the part of degree d, whose Hessian is H, has
the gradient H x/(d − 1) and the value x·H x/d(d − 1).
"""

import functools
import itertools
from collections import Counter, defaultdict
from collections.abc import Iterable

from fgsmpi.common import limits

from .calculus import Derivatives
from .graph import Graph
from .polynomial import Polynomial

# Below this many terms for each entry of the Hessian, differentiating them one by one is as quick.
_TERMS_AN_ENTRY = 1.5


def separate(graph: Graph, root: int) -> tuple[Polynomial, int]:
    """The monomials of degree 3 and up that `root` adds, and the rest; or none, if they are too few.

    No product of sums is multiplied out, since that could cancel digits.
    """
    order, monomials = graph.needed([root]), dict[int, tuple[int, ...]]()
    for node in order:
        operation, *rest = graph.nodes[node]
        if operation == "variable":
            monomials[node] = (rest[0],)
        elif operation == "mul" and all(operand in monomials for operand in rest):
            product = monomials[rest[0]] + monomials[rest[1]]
            if len(product) <= limits.POLYNOMIAL_DEGREE:
                monomials[node] = tuple(sorted(product))
    weights: dict[int, float] = defaultdict(float, {root: 1.0})
    terms: Polynomial = defaultdict(float)
    others = []
    for node in reversed(order):
        if not (weight := weights.get(node)):
            continue
        factor, scaled = graph.split(node)
        if graph.nodes[node][0] == "add":
            for operand in graph.operands(node):
                weights[operand] += weight
        elif scaled not in (node, None):
            weights[scaled] += weight * factor
        elif len(monomials.get(node, ())) >= 3:
            terms[monomials[node]] += weight
        else:
            others.append((weight, node))
    entries = {pair for monomial in terms for pair in itertools.combinations(monomial, 2)}
    if len(terms) <= _TERMS_AN_ENTRY * len(entries):
        return {}, root
    return terms, _combination(graph, others[::-1])


def _combination(graph: Graph, terms: Iterable[tuple[float, int]]) -> int:
    return functools.reduce(graph.add, itertools.starmap(graph.scale, terms), graph.constant(0))


def derivatives(graph: Graph, terms: Polynomial) -> Derivatives:
    """The nodes are made entry by entry, which is a good order in which to evaluate them."""

    @functools.cache
    def product(monomial: tuple[int, ...]) -> int:
        last = graph.node("variable", monomial[-1])
        return graph.multiply(product(monomial[:-1]), last) if len(monomial) > 1 else last

    # By entry and degree, the terms of the Hessian.
    table: dict[tuple[int, ...], dict[int, list[tuple[float, int]]]] = defaultdict(lambda: defaultdict(list))
    for monomial, coefficient in sorted(terms.items()):
        for (i, j), ways in Counter(itertools.combinations(monomial, 2)).items():
            rest = list(monomial)
            rest.remove(i)
            rest.remove(j)
            table[i, j][len(monomial)].append((coefficient * ways * (1 + (i == j)), product(tuple(rest))))

    # The highest degree's divisors are applied once, at the end.
    top = max(map(len, terms))
    values, hessian = [graph.constant(0), graph.constant(0)], {}
    rows: dict[int, list[tuple[int, int]]] = defaultdict(list)
    for (i, j), by_degree in sorted(table.items()):
        parts = [(d, _combination(graph, by_degree[d])) for d in sorted(by_degree)]
        hessian[i, j] = _combination(graph, ((1, part) for _, part in parts))
        for_slope = _combination(graph, (((top - 1) / (d - 1), part) for d, part in parts))
        for_value = _combination(graph, ((top * (top - 1) / (d * (d - 1)), part) for d, part in parts))
        values[i != j] = graph.add(values[i != j], graph.multiply(for_value, product((i, j))))
        for row, column in {(i, j), (j, i)}:
            rows[row].append((for_slope, product((column,))))
    gradient = {
        axis: graph.scale(1 / (top - 1), _combination(graph, ((1, graph.multiply(*pair)) for pair in row)))
        for axis, row in rows.items()
    }
    value = _combination(graph, ((k / (top * (top - 1)), values[k - 1]) for k in (1, 2)))
    return Derivatives(value, gradient, hessian)
