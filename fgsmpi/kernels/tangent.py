"""The tangent (A, B) and prefactor of a batch of trajectories: uncoupled axes here, blocks by `frames`.

On an uncoupled axis a kick leaves A alone, and a drift moves it along a straight line, clockwise
about the origin. So sign changes of Im A count its half turns exactly, at any step. Z/A lies in
the right half-plane, which fixes the branch of sqrt Z.
"""

import math
from collections.abc import Iterator
from typing import Any

from .code import Code, Int, Memory
from .frames import Blocks, Frames
from .layout import FACTOR, HALF_TURNS, ROOT, SCALARS, Axes
from .roots import RootProduct
from .target import WIDTH
from .vectors import Complex, Real


class Tangent:
    """Emits that work. `rows` holds the batch's state as (row of the layout, lane).

    `forces` is a buffer of forces, and a `pending` kick is one by its Hessian that is yet to be made.
    """

    def __init__(self, code: Code, rows: Memory, axes: Axes, blocks: tuple[Blocks, ...]) -> None:
        self.code, self._rows, self._axes, self._lanes = code, rows, axes, rows.shape[1]
        self._scalars, self._uncoupled = 2 * axes.inverse_mass.shape[0], axes.sources.shape[0]
        self.frames = [Frames(code, each, self._lanes) for each in blocks]

    def _row(self, offset: Any, lane: Int) -> Memory:
        return self._rows.part(self._scalars + offset, lane)

    def _each_frame(self, lane: Int) -> Iterator[tuple[Frames, Any, Memory]]:
        for frames in self.frames:
            for block, frame in frames.each(lane):
                yield frames, block, frame

    def _each_axis(self, lane: Int, forces: Memory, kick: Real | None) -> Iterator[Any]:
        """Loop over the uncoupled axes. Yields each one's number, its rows, and A and B after the kick."""
        for axis in self.code.range(self._uncoupled):
            rows = self._row(SCALARS + 4 * axis, lane)
            a, b = (rows.complex(row * self._lanes, self._lanes) for row in (0, 2))
            if kick is not None:
                curvature = (forces + lane)[self._axes.sources.integer(axis)]
                b = b - a * (kick * self._axes.scales.scalar(axis) * curvature)
            yield axis, rows, a, b

    def shear_uncoupled(self, lane: Int, forces: Memory, kick: Real, drift: Real) -> None:
        if not self._uncoupled:
            return
        builder, direction = self.code.builder, drift.like(1.0).intrinsic("copysign", drift)
        turns = self.code.variable(self._row(HALF_TURNS, lane)[0])
        for axis, rows, a, b in self._each_axis(lane, forces, kick):
            moved = a + b * (drift * self._axes.mobility.scalar(axis))
            crossed = builder.xor(a.imag.above(0.0), moved.imag.above(0.0))
            turns.value += direction.choose(crossed, direction, 0.0)
            rows.put_complex(0, moved, self._lanes)
            rows.put_complex(2 * self._lanes, b, self._lanes)
        self._row(HALF_TURNS, lane)[0] = turns.value

    def shear_blocks(self, lane: Int, forces: Memory, kick: Real, drift: Real) -> None:
        for frames, block, frame in self._each_frame(lane):
            self.code.call(frames.shear, frame, block, forces + lane, self._row(ROOT, lane), kick, drift)

    def prefactor(self, lane: Int, forces: Memory, pending: Real | None) -> tuple[Complex, Real]:
        """(r, θ) with R = r exp(−iθ). The pending kick is for the uncoupled axes alone."""
        code, roots = self.code, RootProduct(self.code)
        for _, _, a, b in self._each_axis(lane, forces, pending):
            # Turned back by (half turns + ½)π, Z is off the cut. θ undoes that.
            roots.include((a.times_i() - b) * a.imag.if_above(0.0, -0.5, 0.5))
        turned = (self._row(HALF_TURNS, lane)[0] + 0.5 * self._uncoupled) * (math.pi / 2)
        if not self.frames:
            return roots.value(), turned
        product = self._row(FACTOR, lane)
        product.put_complex(0, self._row(ROOT, lane).complex(0, self._lanes) * roots.value(), self._lanes)
        for frames, _, frame in self._each_frame(lane):
            code.call(frames.factorise, frame, product)
        return product.complex(0, self._lanes), turned

    def prefactor_bound(self, lane: Int, forces: Memory, pending: Real | None) -> Real:
        """At least |R|⁴, with no root and no factorisation."""
        bound = self.code.variable(1.0)
        for _, _, a, b in self._each_axis(lane, forces, pending):
            bound.value *= 0.25 * (a + b.times_i()).squared_modulus()
        if self.frames:
            square = self._row(ROOT, lane).complex(0, self._lanes).squared_modulus()
            bound.value *= square * square
        for frames, block, frame in self._each_frame(lane):
            bound.value *= frames.determinant_bound(frame, block, forces + lane, pending)
        return bound.value

    def _copy_triangles(self, state: Memory, lane: Int, saving: bool) -> None:
        for frames, block, frame in self._each_frame(lane):
            frames.copy_triangle(frame + lane % WIDTH, state + frames.blocks.fields.integer(block), saving)

    def load(self, states: Memory, count: Int) -> None:
        """The blocks' frames, from `count` states. The last one also fills the rest of its vector."""
        if not self.frames:
            return
        for first in self.code.range(0, count, WIDTH):
            for lane in self.code.range(first, first + WIDTH):
                self._copy_triangles(states.part(lane.minimum(count - 1)), lane, saving=False)
            for frames, _, frame in self._each_frame(first):
                self.code.call(frames.complete, frame)

    def save(self, states: Memory, count: Int) -> None:
        """Anchor the frames, which changes the row ROOT, and store their triangles."""
        if not self.frames:
            return
        for first in self.code.range(0, count, WIDTH):
            for frames, _, frame in self._each_frame(first):
                self.code.call(frames.anchor, frame, self._row(ROOT, first))
            for lane in self.code.range(first, count.minimum(first + WIDTH)):
                self._copy_triangles(states.part(lane), lane, saving=True)
