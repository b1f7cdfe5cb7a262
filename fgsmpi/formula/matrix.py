"""A Hermitian matrix of functions of x and t: the potential of coupled electronic states."""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from fgsmpi.common.arrays import Floats

from .function import Formula
from .graph import Graph, Program
from .oscillators import Oscillators, node_of

MOST_STATES = 200
Element = tuple[int, int, int]
"""A row, a column that is not left of the diagonal, and 0 for the real part or 1 for the imaginary one."""
COMMON: Element = (-1, -1, 0)
"""Stands for a multiple of the unit matrix."""


class Matrix:
    """Each element is a sum of terms: a coefficient times a node of `graph`.

    Σ k x²/2, with k the `stiffness`, is common to all states, and is no part of the terms.
    """

    frequencies: Floats
    """Those of its reference oscillator, if it has one."""

    def __init__(self, size: int, dimension: int, graph: Graph | None = None) -> None:
        if size > MOST_STATES:
            raise ValueError(f"{size} electronic states are past the limit of {MOST_STATES}.")
        self.size, self.dimension, self.graph = size, dimension, graph or Graph()
        self.terms: list[tuple[Element, int, float]] = []
        self.stiffness = np.zeros(dimension)
        self.labels: list[Any] = list(range(1, size + 1))
        """For each state. The components of a spin multiplet share theirs."""
        self.spin_orbit: Matrix | None = None
        """Where spins are known: those of its terms that couple them."""
        self.blocks: list[range] = []
        """Where spins are known: the states of each multiplicity and projection."""

    @property
    def is_complex(self) -> bool:
        return any(element[2] for element, _, _ in self.terms)

    def add(self, row: int, column: int, node: int, coefficient: complex = 1.0) -> None:
        """To that element, and its conjugate to the opposite one."""
        factor, rest = self.graph.split(node)
        node, value = self.graph.constant(1) if rest is None else rest, complex(coefficient) * factor
        parts = value.real, np.sign(column - row) * value.imag
        place = min(row, column), max(row, column)
        self.terms += [((*place, part), node, float(size)) for part, size in enumerate(parts) if size]

    def with_baths(self, baths: Sequence[Oscillators]) -> "Matrix":
        """The same, with the collective coordinate of each bath as one more variable."""
        result, graph, multiplets = copy.copy(self), self.graph, list(dict.fromkeys(self.labels))
        result.__dict__.pop("_linear_map", None)
        result.terms = self.terms.copy()
        for index, bath in enumerate(baths):
            collective = graph.node("variable", self.dimension + index)
            if isinstance(bath.couples, Formula):
                result.add(*COMMON[:2], bath.interaction(graph, collective))
                continue
            if len(bath.couples) != len(multiplets):
                raise ValueError(
                    f"bath[{index + 1}].couples has {len(bath.couples)} numbers, but the potential has "
                    f"{len(multiplets)} electronic states."
                )
            for state, label in enumerate(self.labels):
                strength = bath.couples[multiplets.index(label)]
                result.add(state, state, collective, strength)
                # The modes that are cut off follow each state at once, which lowers it.
                result.add(state, state, graph.constant(1), -bath.cut * strength**2)
        return result

    @cached_property
    def _linear_map(self) -> tuple[Program, Any]:
        from scipy.sparse import csr_array

        nodes = {node: k for k, node in enumerate(dict.fromkeys(node for _, node, _ in self.terms))}
        n, rows, columns, values = self.size, list[int](), list[int](), list[complex]()
        for (a, b, part), node, value in self.terms:
            places = {a * n + b: 1, b * n + a: 1 - 2 * part} if a >= 0 else {k * (n + 1): 1 for k in range(n)}
            rows += places
            columns += [nodes[node]] * len(places)
            values += [value * sign * (1j if part else 1.0) for sign in places.values()]
        return self.graph.program(list(nodes)), csr_array((values, (rows, columns)), (n * n, len(nodes)))

    def value(self, x: Floats, t: float = 0.0) -> Any:
        """(n, N, N), from the variables (n, …)."""
        program, coefficients = self._linear_map
        values = np.ascontiguousarray((coefficients @ program(x, t).T).T)
        values[:, :: self.size + 1] += (
            np.sum(x[:, : self.dimension] ** 2 * self.stiffness, axis=1)[:, None] / 2
        )
        return values.reshape(len(x), self.size, self.size)

    def driven_terms(self) -> Program | None:
        """For the terms that depend on time, each with its largest coefficient."""
        graph, driven, sizes = self.graph, set[int](), dict[int, float]()
        for node in graph.needed(node for _, node, _ in self.terms):
            if graph.nodes[node] == ("time",) or not driven.isdisjoint(graph.operands(node)):
                driven.add(node)
        for _, node, value in self.terms:
            if node in driven:
                sizes[node] = max(sizes.get(node, 0.0), abs(value))
        return graph.program([graph.scale(size, node) for node, size in sizes.items()]) if sizes else None


def as_matrix(formula: Formula, dimension: int) -> Matrix:
    """Of one state."""
    matrix = Matrix(1, dimension)
    matrix.add(0, 0, node_of(formula, matrix.graph))
    return matrix
