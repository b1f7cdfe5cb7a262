"""The program for a function's value and derivatives."""

from typing import NamedTuple

import numpy as np

from fgsmpi.common.arrays import Floats

from . import calculus, monomials
from .graph import Graph, Program
from .monomials import Monomials

Entries = list[tuple[int, int]]
"""Of a Hessian's upper triangle."""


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


def _on_all_axes(graph: Graph, slopes: dict[int, int], dimension: int) -> list[int]:
    return [slopes.get(axis, graph.constant(0)) for axis in range(dimension)]


def with_gradient(graph: Graph, root: int, dimension: int) -> Program:
    return graph.program([root, *_on_all_axes(graph, calculus.gradient(graph, root), dimension)])


def with_hessian(graph: Graph, root: int, dimension: int) -> tuple[Entries, ForceProgram]:
    terms, rest = monomials.separate(graph, root)
    slopes = calculus.gradient(graph, rest)
    curvatures = dict.fromkeys(monomials.hessian_entries(terms), graph.constant(0))
    curvatures |= calculus.hessian(graph, slopes)
    entries = sorted(curvatures)
    outputs = [rest, *_on_all_axes(graph, slopes, dimension), *map(curvatures.__getitem__, entries)]
    tables = monomials.tabulate(terms, dimension, entries) if terms else None
    return entries, ForceProgram(graph.program(outputs), tables)


def symmetric(values: Floats, entries: Entries, size: int) -> Floats:
    """(…, entry) to (…, size, size)."""
    matrix = np.zeros((*values.shape[:-1], size, size))
    rows, columns = np.array(entries, dtype=int).reshape(-1, 2).T
    matrix[..., rows, columns] = matrix[..., columns, rows] = values
    return matrix
