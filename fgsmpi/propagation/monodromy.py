"""The monodromy matrix, as (A, B), and the prefactor. `monodromy_blocks.py` has the blocks of coupled axes.

On an uncoupled axis a kick leaves A alone, and a drift moves it along a straight line, clockwise
about the origin. So sign changes of Im A count its half turns exactly, at any step. Z/A lies in
the right half-plane, which fixes the branch of sqrt Z.
"""

import functools
import math
import operator
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from fgsmpi.jit import PAIR, WIDTH, Code, Complex, Int, Memory, Real

from .monodromy_blocks import Blocks, MonodromyBlocks
from .named_columns import InLanes
from .roots import RootProduct


def columns(uncoupled: int, block_sizes: list[int]) -> dict[str, Any]:
    """The root is the blocks' running product. An uncoupled axis has its A and B, and a block the upper
    triangle of its anchored A, row by row. Only those triangles are not kept in the lanes."""
    triangles = [np.eye(size, dtype=complex)[np.triu_indices(size)] for size in block_sizes]
    lone = np.tile([1, -1j], uncoupled)
    packed = np.concatenate([[], *triangles])
    return {"half turns": [0.0], "root": [1 + 0j], "axes": lone, "triangles": packed}


class Axes(NamedTuple):
    """For the uncoupled axes: where each one's ∂²V is in a buffer of forces, 1/γ and γ/μ."""

    sources: Any
    scales: Any
    mobility: Any


class Monodromy:
    """Emits the work on A, B and the prefactor, which need the Hessian.

    `forces` is a buffer of forces, and a `deferred` kick is one by its Hessian that is yet to be made.
    """

    def __init__(self, code: Code, rows: InLanes, axes: Axes, blocks: tuple[Blocks, ...]) -> None:
        self.code, self._rows, self._axes, self._lanes = code, rows, axes, rows.memory.shape[1]
        self._uncoupled = axes.sources.shape[0]
        self._sizes = [MonodromyBlocks(code, each, self._lanes) for each in blocks]

    def _row(self, name: str, lane: Int) -> Memory:
        return self._rows[name] + lane

    def _each_block(self, lane: Int) -> Iterator[tuple[MonodromyBlocks, Any, Memory]]:
        for own in self._sizes:
            for block, matrix in own.each(lane):
                yield own, block, matrix

    def _axis(self, axis: Any, lane: Int) -> tuple[Memory, Complex, Complex]:
        """An uncoupled axis's rows, A and B, for a pair of vectors."""
        rows = self._rows["axes"].part(4 * axis, lane).wide(PAIR)
        return rows, rows.complex(0, self._lanes), rows.complex(2 * self._lanes, self._lanes)

    def _each_axis(
        self, lane: Int, forces: Memory, deferred: Real | None
    ) -> Iterator[tuple[Complex, Complex]]:
        """Loop over the uncoupled axes. Yields A and B after the deferred kick."""
        for axis in self.code.range(self._uncoupled):
            _, a, b = self._axis(axis, lane)
            if deferred is not None:
                curvature = (forces + lane).wide(PAIR)[self._axes.sources.integer(axis)]
                b = b - a * (deferred * self._axes.scales.scalar(axis) * curvature)
            yield a, b

    def shear_uncoupled(self, count: Int, buffers: Memory, kicks: list[Real], drifts: list[Real]) -> None:
        """Make a step's kicks and drifts, each kick by the next of the `buffers` of forces."""
        code, axes = self.code, self._axes
        directions = [drift.like(1.0).intrinsic("copysign", drift) for drift in drifts]
        for axis in code.range(self._uncoupled):
            pushes = [kick * axes.scales.scalar(axis) for kick in kicks]
            rates = [drift * axes.mobility.scalar(axis) for drift in drifts]
            curvatures = (buffers + axes.sources.integer(axis)).wide(PAIR)
            for lane in code.range(0, count, PAIR):
                rows, a, b = self._axis(axis, lane)
                turns = self._row("half turns", lane).wide(PAIR)[0]
                for stage, (push, rate, direction) in enumerate(zip(pushes, rates, directions, strict=True)):
                    b = b - a * (push * curvatures[stage, 0, lane])
                    was_above, a = a.imag > 0.0, a + b * rate
                    turns += (was_above ^ (a.imag > 0.0)).choose(direction, 0.0)
                rows.put_complex(0, a, self._lanes)
                rows.put_complex(2 * self._lanes, b, self._lanes)
                self._row("half turns", lane)[0] = turns

    def shear_blocks(self, count: Int, buffers: Memory, kicks: list[Real], drifts: list[Real]) -> None:
        """The same for the blocks. A matrix goes through all its shears while it is in the cache."""
        for lane in self.code.range(0, count, WIDTH) if self._sizes else ():
            for own, block, matrix in self._each_block(lane):
                for stage, shear in enumerate(zip(kicks, drifts, strict=True)):
                    forces = buffers.part(stage) + lane
                    self.code.call(own.shear, matrix, block, forces, self._row("root", lane), *shear)

    def each_prefactor(self, count: Int, forces: Memory, deferred: Real | None) -> Iterator[Any]:
        """Loop over pairs of vectors. Yields the first lane, r and θ, with R = r exp(−iθ).

        The deferred kick is for the uncoupled axes alone. The factor is overwritten.
        """
        code, lanes = self.code, self._lanes
        for lane in code.range(0, count, WIDTH) if self._sizes else ():
            root, rest = self._row("root", lane), self._row("factor", lane)
            rest.put_complex(0, code.complex(1), lanes)
            for own, _, matrix in self._each_block(lane):
                code.call(own.include_root, matrix, root, rest)
            rest.put_complex(0, rest.complex(0, lanes) * root.complex(0, lanes), lanes)
        for lane in code.range(0, count, PAIR):
            parts = [self._row("factor", lane).wide(PAIR).complex(0, lanes)] if self._sizes else []
            if self._uncoupled or not parts:
                roots = RootProduct(code, PAIR, headroom=2.0**200)  # No |Z| is below 1.
                for a, b in self._each_axis(lane, forces, deferred):
                    # Turned back by (half turns + ½)π, Z is off the cut. θ undoes that.
                    roots.include((a.times_i() - b) * (a.imag > 0.0).choose(-0.5, 0.5))
                parts.append(roots.value())
            turns = self._row("half turns", lane).wide(PAIR)[0] + 0.5 * self._uncoupled
            yield lane, functools.reduce(operator.mul, parts), turns * (math.pi / 2)

    def each_bound(self, count: Int, forces: Memory, deferred: Real | None) -> Iterator[tuple[Int, Real]]:
        """Loop over pairs of vectors. Yields the first lane and a bound on |R|⁴, which takes no root and no
        factorisation. The factor is overwritten."""
        code = self.code
        for lane in code.range(0, count, WIDTH) if self._sizes else ():
            square = self._row("root", lane).complex(0, self._lanes).squared_modulus()
            bound = code.variable(square * square)
            for own, block, matrix in self._each_block(lane):
                bound.value *= own.determinant_bound(matrix, block, forces + lane, deferred)
            self._row("factor", lane)[0] = bound.value
        for lane in code.range(0, count, PAIR):
            of_blocks = self._row("factor", lane).wide(PAIR)[0]
            bound = code.variable(of_blocks if self._sizes else of_blocks.like(1.0))
            for a, b in self._each_axis(lane, forces, deferred):
                bound.value *= 0.25 * (a + b.times_i()).squared_modulus()
            yield lane, bound.value

    def _copy_triangles(self, state: Memory, lane: Int, saving: bool) -> None:
        for own, block, matrix in self._each_block(lane):
            own.copy_triangle(matrix + lane % WIDTH, state + own.blocks.fields.integer(block), saving)

    def load(self, states: Memory, count: Int) -> None:
        """The blocks' matrices, from `count` states. The last one also fills the rest of its vector."""
        if not self._sizes:
            return
        for first in self.code.range(0, count, WIDTH):
            for lane in self.code.range(first, first + WIDTH):
                self._copy_triangles(states.part(lane.minimum(count - 1)), lane, saving=False)
            for own, _, matrix in self._each_block(first):
                self.code.call(own.complete, matrix)

    def save(self, states: Memory, count: Int) -> None:
        """Anchor the matrices, which changes the root, and store their triangles."""
        if not self._sizes:
            return
        for first in self.code.range(0, count, WIDTH):
            for own, _, matrix in self._each_block(first):
                self.code.call(own.anchor, matrix, self._row("root", first))
            for lane in self.code.range(first, count.minimum(first + WIDTH)):
                self._copy_triangles(states.part(lane), lane, saving=True)
