"""Derivatives of a long sum of monomials, such as a force field, in few operations.

Only the Hessian is formed term by term. By Euler's theorem, the part of degree d, whose Hessian is H, has
the gradient H x/(d − 1) and the value x·H x/d(d − 1).
"""

import functools
import itertools
from collections import Counter, defaultdict
from collections.abc import Container, Sequence
from typing import Any, NamedTuple

import numpy as np

from fgsmpi.common import limits
from fgsmpi.common.arrays import Floats, Indices

from .graph import Graph
from .polynomial import Polynomial

# With fewer terms, in all or for each entry of the Hessian, differentiating them one by one is as quick.
_FEWEST_TERMS, _TERMS_AN_ENTRY = 30, 1.5


def summands(graph: Graph, root: int, whole: Container[int] = ()) -> dict[int, float]:
    """The nodes that `root` adds, with their weights. Sums that are to stay `whole` count as one."""
    weights: dict[int, float] = defaultdict(float, {root: 1.0})
    found = {}
    for node in reversed(graph.needed([root])):
        if not (weight := weights.get(node)):
            continue
        factor, scaled = graph.split(node)
        if graph.nodes[node][0] == "add" and node not in whole:
            for operand in graph.operands(node):
                weights[operand] += weight
        elif scaled not in (node, None):
            weights[scaled] += weight * factor
        else:
            found[node] = weight
    return found


def products(graph: Graph, root: int) -> dict[int, tuple[int, ...]]:
    """The factors of each node. One that is no product, or too long a one, is its own."""
    found: dict[int, tuple[int, ...]] = {}
    for node in graph.needed([root]):
        operation, *rest = graph.nodes[node]
        factors = found[rest[0]] + found[rest[1]] if operation == "mul" else (node,)
        found[node] = factors if len(factors) <= limits.POLYNOMIAL_DEGREE else (node,)
    return found


def separate(graph: Graph, root: int) -> tuple[Polynomial, int]:
    """The monomials of degree 3 and up that `root` adds, and the rest; or none, if they are too few.

    No product of sums is multiplied out, since that could cancel digits.
    """
    terms: Polynomial = defaultdict(float)
    others, factors = [], products(graph, root)
    for node, weight in summands(graph, root).items():
        leaves = [graph.nodes[factor] for factor in factors[node]]
        if len(leaves) >= 3 and all(leaf[0] == "variable" for leaf in leaves):
            terms[tuple(sorted(leaf[1] for leaf in leaves))] += weight
        else:
            others.append((weight, node))
    if len(terms) < max(_TERMS_AN_ENTRY * len(hessian_entries(terms)), _FEWEST_TERMS):
        return {}, root
    return terms, graph.sum(others[::-1])


def hessian_entries(terms: Polynomial) -> set[Any]:
    return {pair for monomial in terms for pair in itertools.combinations(monomial, 2)}


class Monomials(NamedTuple):
    """The Hessian's entries as sums of products, degree by degree. A diagonal entry's sums are halved."""

    factors: Indices
    """The first m products are the variables. Each later one is that of these two earlier ones."""
    entries: Indices
    """Each one's two axes, and its row in a buffer of forces."""
    starts: Indices
    """Where the terms of each entry and degree start, in the two arrays below."""
    coefficients: Floats
    products: Indices
    weights: tuple[tuple[float, ...], ...]
    """What each degree counts for in the Hessian, in the gradient and in the value."""

    def add_to(self, forces: Floats, x: Floats) -> None:
        """With NumPy: `forces` is (row, point), and `x` (axis, point)."""
        products = np.concatenate([x, np.empty((len(self.factors), x.shape[1]))])
        for index, (left, right) in enumerate(self.factors, len(x)):
            products[index] = products[left] * products[right]
        sums = (
            self.coefficients[a:b] @ products[self.products[a:b]] for a, b in itertools.pairwise(self.starts)
        )
        for i, j, row in self.entries:
            curvature, slope, value = np.dot(self.weights, [next(sums) for _ in self.weights[0]])
            forces[row] += curvature * (1 + (i == j))
            forces[1 + i] += slope * x[j]
            forces[1 + j] += slope * x[i]
            forces[0] += value * x[i] * x[j]


def tabulate(terms: Polynomial, dimension: int, entries: Sequence[tuple[int, int]]) -> Monomials:
    """For a buffer of forces that holds V, ∇V and these entries of the Hessian."""
    factors: list[tuple[int, int]] = []

    @functools.cache
    def product(monomial: tuple[int, ...]) -> int:
        if len(monomial) == 1:
            return monomial[0]
        factors.append((product(monomial[:-1]), monomial[-1]))
        return dimension + len(factors) - 1

    sums: dict[tuple[int, int, int], list[tuple[float, int]]] = defaultdict(list)
    for monomial, coefficient in sorted(terms.items()):
        for (i, j), ways in Counter(itertools.combinations(monomial, 2)).items():
            rest = list(monomial)
            rest.remove(i)
            rest.remove(j)
            sums[i, j, len(monomial)].append((coefficient * ways, product(tuple(rest))))
    degrees, own = sorted(set(map(len, terms))), hessian_entries(terms)
    rows = [(*entry, row) for row, entry in enumerate(entries, 1 + dimension) if entry in own]
    ordered = [sums[i, j, degree] for i, j, _ in rows for degree in degrees]
    coefficients, products = zip(*itertools.chain(*ordered), strict=True)
    return Monomials(
        factors=np.array(factors, dtype=np.int64).reshape(-1, 2),
        entries=np.array(rows),
        starts=np.cumsum([0, *map(len, ordered)]),
        coefficients=np.array(coefficients),
        products=np.array(products),
        weights=tuple(zip(*((1.0, 1 / (d - 1), 2 / (d * (d - 1))) for d in degrees), strict=True)),
    )
