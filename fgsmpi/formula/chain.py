"""Derivatives of a long polynomial of other formulas, by the chain rule.

Such a function is taken apart as V = P(s), s = L ξ(y), y = A x + b. Each ξ depends on few of the y, so its
derivatives are short. With w = Lᵀ ∇P and K = ∂s/∂y,

    ∇V = Aᵀ ∇(w·ξ),    ∇²V = Aᵀ (∇²(w·ξ) + Kᵀ ∇²P K) A

Written out, these products would take m³ instructions. As matrices they are a few loops.
"""

import itertools
from collections import Counter
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from fgsmpi.common.arrays import Floats

from . import calculus, monomials
from .graph import Graph, Program
from .programs import symmetric, with_hessian

_FEWEST_TERMS = 30


class Links(NamedTuple):
    outer: Graph
    polynomial: int
    """P, in `outer`, whose variables are s."""
    mixing: Floats
    """L"""
    inner: Graph
    primitives: list[int]
    """ξ, in `inner`, whose variables are y."""
    forms: Floats
    """A"""
    origin: Floats
    """b"""


def find_links(graph: Graph, root: int, dimension: int) -> Links | None:
    """None if the function has no such form, or has too few terms to pay for dense matrices."""
    terms, products = monomials.summands(graph, root), monomials.products(graph, root)
    long = [products[node] for node in terms if len(products[node]) >= 3]
    factors = sorted({factor for product in long for factor in product})
    is_plain = all(graph.nodes[node][0] == "variable" for node in factors)
    if is_plain or len(long) < max(_FEWEST_TERMS, max(len(factors), dimension) ** 2 / 2):
        return None
    outer, place = Graph(), {node: index for index, node in enumerate(factors)}
    own = [node for node in terms if all(factor in place for factor in products[node])]

    def monomial(node: int) -> int:
        return reduce(outer.multiply, (outer.node("variable", place[factor]) for factor in products[node]))

    polynomial = outer.sum((terms[node], monomial(node)) for node in own)
    # A sum that several others use stays whole, as one ξ.
    uses = Counter(operand for node in graph.needed(factors) for operand in graph.operands(node))
    shared = {node for node, count in uses.items() if count > 1 and graph.nodes[node][0] == "add"}
    sums = [monomials.summands(graph, factor, whole=shared) for factor in factors]
    if others := sorted(terms.keys() - set(own)):
        polynomial = outer.add(polynomial, outer.node("variable", len(sums)))
        sums.append({graph.sum((terms[node], node) for node in others): 1.0})
    primitives = sorted({node for weights in sums for node in weights})
    mixing = np.array([[weights.get(node, 0.0) for node in primitives] for weights in sums])
    inner, forms = Graph(), _linear_forms(graph, primitives, dimension)
    variables = {node: inner.node("variable", index) for index, node in enumerate(forms)}
    rows = np.array(list(forms.values()))
    copies = inner.copy_in(graph, primitives, variables)
    return Links(outer, polynomial, mixing, inner, copies, rows[:, :-1].copy(), rows[:, -1].copy())


def _linear_forms(graph: Graph, roots: list[int], dimension: int) -> dict[int, Floats]:
    """The largest parts of `roots` that are linear in x, each as its coefficients and then its constant."""
    rows: dict[int, Floats] = {}
    used, unit = set(roots), np.eye(dimension + 1)
    for node in graph.needed(roots):
        (operation, *rest), (factor, scaled) = graph.nodes[node], graph.split(node)
        if operation in ("variable", "constant"):
            rows[node] = factor * unit[rest[0] if operation == "variable" else -1]
        elif operation == "add" and all(operand in rows for operand in rest):
            rows[node] = rows[rest[0]] + rows[rest[1]]
        elif scaled in rows:
            rows[node] = factor * rows[scaled]
        else:
            used.update(graph.operands(node))
    return {node: row for node, row in rows.items() if node in used and graph.varies[node]}


class Chain(Program):
    """It gives V, ∇V and, if it `has_hessian`, the whole upper triangle. Its own instructions give ξ(y)."""

    def __init__(self, links: Links, has_hessian: bool) -> None:
        inner, (size, count), width = links.inner, links.mixing.shape, len(links.forms)
        forward = inner.program(links.primitives)
        super().__init__(forward.instructions, forward.outputs)
        self.links, self.has_hessian = links, has_hessian
        triangle = itertools.combinations_with_replacement(range(links.forms.shape[1]), 2)
        self.entries = list(triangle) if has_hessian else []
        self.outer_entries, self.outer = with_hessian(links.outer, links.polynomial, size)
        weights = (inner.node("variable", width + index) for index in range(count))
        weighted = reduce(inner.add, map(inner.multiply, weights, links.primitives))
        slopes = {k: node for k, node in calculus.gradient(inner, weighted).items() if k < width}
        curvatures, jacobian = {}, dict[tuple[int, int], int]()
        if has_hessian:
            hessian = calculus.hessian(inner, slopes)
            curvatures = {key: node for key, node in hessian.items() if key[1] < width}
            for index, primitive in enumerate(links.primitives):
                jacobian |= {(index, k): node for k, node in calculus.gradient(inner, primitive).items()}
        self.inner_entries, self.jacobian_entries = list(curvatures), list(jacobian)
        gradient = [slopes.get(k, inner.constant(0)) for k in range(width)]
        self.backward = inner.program([*gradient, *curvatures.values(), *jacobian.values()])
        """From y and w to ∇(w·ξ), the entries of its Hessian, and those of ∂ξ/∂y."""

    @np.errstate(all="ignore")
    def __call__(self, variables: Floats, time: Any = 0.0) -> Floats:
        forms, mixing, shape = self.links.forms, self.links.mixing, variables.shape[:-1]
        y = variables.reshape(-1, forms.shape[1]) @ forms.T + self.links.origin
        size, width, time = len(mixing), len(forms), np.broadcast_to(time, shape).ravel()
        outer = self.outer(super().__call__(y, time) @ mixing.T)
        value, slopes, curvatures = np.split(outer, [1, 1 + size], 1)
        back = self.backward(np.hstack([y, slopes @ mixing]), time)
        gradient, weighted, derivatives = np.split(back, [width, width + len(self.inner_entries)], 1)
        parts = [value, gradient @ forms]
        if self.has_hessian:
            jacobian = np.zeros((len(y), mixing.shape[1], width))
            jacobian[:, *np.transpose(self.jacobian_entries)] = derivatives
            turn = mixing @ jacobian
            middle = turn.swapaxes(1, 2) @ symmetric(curvatures, self.outer_entries, size) @ turn
            middle += symmetric(weighted, self.inner_entries, width)
            parts.append((forms.T @ middle @ forms)[:, *np.transpose(self.entries)])
        out = np.hstack(parts)
        return out.reshape(*shape, out.shape[1])
