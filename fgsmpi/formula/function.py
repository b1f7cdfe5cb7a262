"""A formula as a function of position."""

from collections.abc import Collection, Mapping, Sequence
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from fgsmpi.common.arrays import Floats

from . import calculus, monomials
from .binding import Binder, check_names
from .graph import Graph, Program
from .monomials import Monomials
from .parser import parse
from .polynomial import NotPolynomialError, Polynomial, expand


class Formula:
    """A formula of the job language, with exact derivatives. As a potential, it is compiled.

    `variables` holds some of "x", "p" and "t". Mistakes in `text` raise JobError.
    """

    def __init__(
        self,
        text: str,
        dimension: int,
        epsilon: float,
        parameters: Mapping[str, Any] | None = None,
        variables: Collection[str] = ("x", "t"),
    ) -> None:
        values = {
            name: value.tolist() if isinstance(value, np.ndarray) else value
            for name, value in (parameters or {}).items()
        }
        check_names(text, variables, values)
        binder = Binder(variables, values, dimension, epsilon)
        self._dimension = dimension
        self._root = binder.bind(parse(text))
        self._graph = binder.graph

    def value(self, x: Floats, t: Any = 0.0) -> Floats:
        """Points (…, m) to values (…). `t` is a number, or one for each point."""
        return self._value_program(x, t)[..., 0]

    def evaluate(self, x: Floats, t: float = 0.0) -> tuple[Floats, Floats, Floats]:
        """Points (n, m) to values (n), gradients (n, m) and Hessians (n, m, m)."""
        entries, program = self._derivatives
        m, out = self._dimension, program(x, t)
        hessian = np.zeros((len(x), m, m))
        rows, columns = np.array(entries, dtype=int).reshape(-1, 2).T
        hessian[:, rows, columns] = hessian[:, columns, rows] = out[:, 1 + m :]
        return out[:, 0], out[:, 1 : 1 + m], hessian

    def polynomial(self, t: float = 0.0) -> Polynomial | None:
        """The monomials at time `t`; None if the formula is no polynomial, or is past the limits on one."""
        try:
            return expand(self._graph, self._root, t)
        except NotPolynomialError:
            return None

    def restrict(self, axes: Sequence[int], point: Floats) -> "Formula":
        """A formula of these axes alone (counted from 0), with the others held at `point`."""
        origin = np.array(point, dtype=float)
        origin[list(axes)] = 0
        return substituted(self, origin, np.eye(len(origin))[:, list(axes)])

    @cached_property
    def _value_program(self) -> Program:
        return self._graph.program([self._root])

    def _on_all_axes(self, slopes: dict[int, int]) -> list[int]:
        return [slopes.get(axis, self._graph.constant(0)) for axis in range(self._dimension)]

    @cached_property
    def _gradient_program(self) -> Program:
        slopes = calculus.gradient(self._graph, self._root)
        return self._graph.program([self._root, *self._on_all_axes(slopes)])

    @cached_property
    def _derivatives(self) -> tuple[list[tuple[int, int]], "ForceProgram"]:
        graph = self._graph
        terms, rest = monomials.separate(graph, self._root)
        slopes = calculus.gradient(graph, rest)
        curvatures = dict.fromkeys(monomials.hessian_entries(terms), graph.constant(0))
        curvatures |= calculus.hessian(graph, slopes)
        entries = sorted(curvatures)
        program = graph.program([rest, *self._on_all_axes(slopes), *map(curvatures.__getitem__, entries)])
        return entries, ForceProgram(
            program, monomials.tabulate(terms, self._dimension, entries) if terms else None
        )


class ForceProgram(NamedTuple):
    """V, ∇V and perhaps entries of the Hessian: the program's outputs, plus those of the monomials."""

    program: Program
    monomials: Monomials | None = None

    def __call__(self, x: Floats, t: float = 0.0) -> Floats:
        """Evaluate with NumPy: (point, axis) to (point, output)."""
        out = self.program(x, t)
        if self.monomials is not None:
            with np.errstate(all="ignore"):
                self.monomials.add_to(out.T, x.T)
        return out


def uses_time(formula: Formula) -> bool:
    return ("time",) in formula._value_program.instructions


def gradient_program(formula: Formula) -> Program:
    """The program for V and ∇V. No Hessian is formed for it."""
    return formula._gradient_program


def force_program(formula: Formula) -> tuple[list[tuple[int, int]], ForceProgram]:
    """The Hessian's non-zero entries, and the program for V, ∇V and those entries."""
    return formula._derivatives


def substituted(formula: Formula, origin: Floats, matrix: Floats) -> Formula:
    """The formula of y that `formula` is at x = origin + matrix y."""
    graph, result = Graph(), Formula("0", matrix.shape[1], 1.0)

    def variable(axis: int) -> int:
        row = matrix[axis]
        terms = (graph.scale(float(row[k]), graph.node("variable", int(k))) for k in np.flatnonzero(row))
        return reduce(graph.add, terms, graph.constant(float(origin[axis])))

    result._graph, result._root = graph, graph.copy_in(formula._graph, formula._root, variable)
    return result
