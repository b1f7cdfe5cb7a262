"""The oscillators of a bath, and their terms in a formula."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fgsmpi.common.arrays import Floats

from .function import Formula
from .graph import Graph


class Oscillators(NamedTuple):
    """Of unit mass. They act on the system through one collective coordinate, y = Σ c x."""

    frequencies: Floats
    couplings: Floats
    temperature: float
    couples: Formula | list[float]
    """f(x), for Σ ω² (x − c f/ω²)²/2; or s for each electronic state, for Σ ω² x²/2 + s y."""
    cut: float = 0.0
    """The reorganisation energy of the faster modes, which are left out."""

    def interaction(self, graph: Graph, collective: int) -> int:
        """The node of −f y + λ f², from that of y."""
        assert isinstance(self.couples, Formula)
        f, reorganisation = node_of(self.couples, graph), np.sum((self.couplings / self.frequencies) ** 2) / 2
        return graph.multiply(f, graph.subtract(graph.scale(float(reorganisation), f), collective))


def node_of(formula: Formula, graph: Graph) -> int:
    return graph.copy_in(formula._graph, [formula._root], {})[0]


def with_oscillators(formula: Formula, baths: Sequence[Oscillators]) -> Formula:
    """The formula with the baths' potential energy. Their axes follow its own."""
    first = formula._dimension
    result = Formula("0", first + sum(len(bath.frequencies) for bath in baths), 1.0)
    graph = result._graph
    terms = [(1.0, node_of(formula, graph))]
    for bath in baths:
        axes = [graph.node("variable", first + mode) for mode in range(len(bath.frequencies))]
        terms += zip((bath.frequencies**2 / 2).tolist(), map(graph.multiply, axes, axes), strict=True)
        collective = graph.sum(zip(bath.couplings.tolist(), axes, strict=True))
        terms.append((1.0, bath.interaction(graph, collective)))
        first += len(axes)
    result._root = graph.sum(terms)
    return result
