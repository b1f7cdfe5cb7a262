"""A formula as a function of position."""

from collections.abc import Collection, Mapping, Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np

from fgsmpi.common.arrays import Floats

from .binding import Binder, Definitions, check_definitions, check_names
from .chain import Chain, Links, find_links
from .graph import Graph, Program
from .parser import parse
from .polynomial import Polynomial, expand
from .programs import Entries, ForceProgram, symmetric, with_gradient, with_hessian


class Formula:
    """A formula of the job language, with exact derivatives. As a potential, it is compiled.

    `variables` holds some of "x", "p" and "t". `definitions` names formulas, or lists of them, each of
    which may use those before it. Mistakes raise JobError.
    """

    def __init__(
        self,
        text: str,
        dimension: int,
        epsilon: float,
        parameters: Mapping[str, Any] | None = None,
        variables: Collection[str] = ("x", "t"),
        definitions: Definitions | None = None,
    ) -> None:
        values = {
            name: value.tolist() if isinstance(value, np.ndarray) else value
            for name, value in (parameters or {}).items()
        }
        check_definitions(definitions or {}, variables, values)
        check_names(text, variables, values | dict(definitions or {}))
        binder = Binder(variables, values, dimension, epsilon, definitions)
        self._dimension, self._has_definitions = dimension, bool(definitions)
        self._root = binder.bind(parse(text))
        self._graph = binder.graph

    def value(self, x: Floats, t: Any = 0.0) -> Floats:
        """Points (…, m) to values (…). `t` is a number, or one for each point."""
        return self._value_program(x, t)[..., 0]

    def evaluate(self, x: Floats, t: float = 0.0) -> tuple[Floats, Floats, Floats]:
        """Points (n, m) to values (n), gradients (n, m) and Hessians (n, m, m)."""
        entries, program = self._derivatives
        m, out = self._dimension, program(x, t)
        return out[:, 0], out[:, 1 : 1 + m], symmetric(out[:, 1 + m :], entries, m)

    def polynomial(self, t: float = 0.0) -> Polynomial | None:
        """The monomials at time `t`; None if the formula is no polynomial, or is past the limits on one."""
        return expand(self._graph, self._root, t)

    def restrict(self, axes: Sequence[int], point: Floats) -> "Formula":
        """A formula of these axes alone (counted from 0), with the others held at `point`."""
        origin = np.array(point, dtype=float)
        origin[list(axes)] = 0
        return substituted(self, origin, np.eye(len(origin))[:, list(axes)])

    @cached_property
    def _value_program(self) -> Program:
        return self._graph.program([self._root])

    @cached_property
    def _links(self) -> Links | None:
        return find_links(self._graph, self._root, self._dimension) if self._has_definitions else None

    @cached_property
    def _gradient_program(self) -> Program:
        if self._links:
            return Chain(self._links, has_hessian=False)
        return with_gradient(self._graph, self._root, self._dimension)

    @cached_property
    def _derivatives(self) -> tuple[Entries, ForceProgram]:
        if self._links:
            chain = Chain(self._links, has_hessian=True)
            return chain.entries, ForceProgram(chain)
        return with_hessian(self._graph, self._root, self._dimension)


def uses_time(formula: Formula) -> bool:
    return ("time",) in formula._value_program.instructions


def gradient_program(formula: Formula) -> Program:
    """The program for V and ∇V. No Hessian is formed for it."""
    return formula._gradient_program


def force_program(formula: Formula) -> tuple[Entries, ForceProgram]:
    """The Hessian's non-zero entries, and the program for V, ∇V and those entries."""
    return formula._derivatives


def substituted(formula: Formula, origin: Floats, matrix: Floats) -> Formula:
    """The formula of y that `formula` is at x = origin + matrix y."""
    graph, result = Graph(), Formula("0", matrix.shape[1], 1.0)

    def variable(axis: int) -> int:
        row = matrix[axis]
        terms = (graph.scale(float(row[k]), graph.node("variable", int(k))) for k in np.flatnonzero(row))
        return reduce(graph.add, terms, graph.constant(float(origin[axis])))

    source = formula._graph
    leaves = (node for node in source.needed([formula._root]) if source.nodes[node][0] == "variable")
    given = {node: variable(source.nodes[node][1]) for node in leaves}
    result._graph, (result._root,) = graph, graph.copy_in(source, [formula._root], given)
    result._has_definitions = formula._has_definitions
    return result
