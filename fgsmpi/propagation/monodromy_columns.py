"""The columns of the monodromy matrix (A, B) for a few axes, and the prefactor of those axes alone.

A column needs only the Hessian's product with it, which a force call gives after ∇V. The axes' own block is
not symplectic, so nothing fixes the branch of its root. That is followed from drift to drift.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fgsmpi.common.arrays import Floats
from fgsmpi.jit import PAIR, Code, Complex, Int, Memory, Real, elementary

from .named_columns import InLanes


def columns(axes: Sequence[int], exponent: Floats) -> dict[str, Any]:
    """A and B, each as (column, real or imaginary, axis)."""
    unit = np.eye(len(exponent))[list(axes)]
    return {"A": np.hstack([unit, 0 * unit]).ravel(), "B": np.hstack([0 * unit, -exponent * unit]).ravel()}


class Axes(NamedTuple):
    numbers: tuple[int, ...]
    inverse_exponent: Any


class MonodromyColumns:
    """Emits the columns' part of a step. The column "root" holds R."""

    def __init__(self, code: Code, rows: InLanes, axes: Axes, inverse_mass: Memory) -> None:
        self.code, self._rows, self._axes, self._inverse_mass = code, rows.wide(PAIR), axes, inverse_mass
        self._m, self._lanes = inverse_mass.shape[0], rows.memory.shape[1]

    def shear(self, count: Int, forces: Memory, kick: Real, drift: Real) -> None:
        code, rows, m = self.code, self._rows, self._m
        for lane in code.range(0, count, PAIR):
            for first in code.range(0, 2 * len(self._axes.numbers) * m, m):
                for axis in code.range(m):
                    place = first + axis, lane
                    b = forces.wide(PAIR)[1 + m + first + axis, lane].fused(-kick, rows["B"][place])
                    rows["B"][place] = b
                    rows["A"][place] += b * (drift * self._inverse_mass.scalar(axis))
            root = rows["root"] + lane
            root.put_complex(0, self.prefactor(lane, forces, code.real(0.0)), self._lanes)

    def prefactor(self, lane: Int, forces: Memory, deferred: Real) -> Complex:
        """After the deferred kick: the root of det Z that is nearest to the last."""
        rows, m, numbers = self._rows, self._m, self._axes.numbers

        def entry(row: int, column: int) -> Complex:
            a, b, product = (
                memory.part(2 * m * column + numbers[row], lane).complex(0, m * self._lanes)
                for memory in (rows["A"], rows["B"], forces.wide(PAIR) + (1 + m) * self._lanes)
            )
            return (a + (b - product * deferred).times_i() * self._axes.inverse_exponent.scalar(row)) * 0.5

        @functools.cache
        def minor(columns: tuple[int, ...]) -> Complex:
            """Of the first rows, by Laplace's expansion, which needs no pivot."""
            row = len(columns) - 1
            if not row:
                return entry(0, columns[0])
            terms = [entry(row, c) * minor(columns[:k] + columns[k + 1 :]) for k, c in enumerate(columns)]
            return functools.reduce(lambda total, term: term - total, terms)

        before = (rows["root"] + lane).complex(0, self._lanes)
        root = elementary.principal_root(minor(tuple(range(len(numbers)))))
        return root * (root.real * before.real + root.imag * before.imag < 0.0).choose(-1.0, 1.0)
