"""Advance trajectories through many steps, as many at a time as fit the cache, one in each lane.

A splitting scheme alternates kicks and drifts:

    kick(b)    P −= b ∇V    S −= b V           B −= b ∇²V A
    drift(a)   Q += a P/μ   S += a Σ P²/2μ     A += a B/μ     t += a

Q, P and S go through a step first, and each stage's forces are kept in a buffer. A and B then follow.
A step starts and ends with a kick, so its last force call serves the next step too. That last kick
is *deferred* until the next step's first: whatever is measured in between allows for it.
"""

import functools
import math
import operator
from typing import Any, NamedTuple

from fgsmpi.jit import FLOATS, INDICES, PAIR, WIDTH, Code, Complex, Int, Memory, Real, Routine, elementary

from . import monodromy_columns
from .centre import Centre
from .correction import Correction, Tables
from .monodromy import Axes, Monodromy
from .monodromy_blocks import Blocks
from .monodromy_columns import MonodromyColumns
from .named_columns import Columns, InLanes


class Scheme(NamedTuple):
    kicks: Any
    drifts: Any
    """One for each kick; the last is zero."""
    runge_kutta: bool
    """Whether RK4 moves Q, P and S, with four force calls."""
    hessian_weights: Any
    """None, or (kick, force call): each kick of B is then by this blend of the step's Hessians."""

    def buffer_count(self, has_tangent: bool) -> int:
        """One for each force call of a step that must be kept, and one for each blend."""
        if self.hessian_weights is not None:
            return int(sum(self.hessian_weights.shape))
        return 4 if self.runge_kutta else len(self.kicks) - 1 if has_tangent else 1


class Flow(NamedTuple):
    """What the kernel works with. It is compiled for the constants here and the shapes of the arrays."""

    scheme: Scheme
    columns: Columns
    inverse_mass: Any
    axes: Axes
    blocks: tuple[Blocks, ...]
    correction: Tables | None
    section: monodromy_columns.Axes | None
    has_tangent: bool
    checks_every_step: bool
    inverse_epsilon: Any
    limit: Any
    """The square of the largest prefactor that a trajectory may have."""
    rows: Any
    """(column, lane). The lanes are whole pairs of vectors."""
    forces: Any
    """(buffer, force row, lane)."""
    stages: Any
    """Runge–Kutta's starting point and summed slopes: (2, 2m + 1, lane)."""


def compile_advance(flow: Flow) -> Routine:
    """advance(force, states, their count, times, steps, recorded, history, its row length) → status.

    `force` is the address of status = force(time, positions, out, count), on rows as long as `flow.rows`.
    After each step whose entry in `recorded` is not zero, the recorded columns are appended to `history`,
    which is (record, column, trajectory) with room to round the last up to whole vectors.
    """
    return Routine(_emit, flow, [int, FLOATS, int, FLOATS, int, INDICES, FLOATS, int])


def _emit(
    code: Code,
    flow: Flow,
    force: Int,
    all_states: Memory,
    total: Int,
    times: Memory,
    steps: Int,
    recorded: Memory,
    history: Memory,
    row_length: Int,
) -> None:
    lanes = _Lanes(code, flow, force)
    all_states = all_states.shaped(0, flow.columns.width)  # Rows, of a number that is not fixed.
    for first in code.range(0, total, lanes.length):
        states, count = all_states + first * flow.columns.width, (total - first).minimum(lanes.length)
        lanes.load(states, count)
        lanes.evaluate(count, times.scalar(0), 0)
        record = code.variable(first)
        for index in code.range(steps):
            lanes.step(count, times.scalar(index), times.scalar(index + 1))
            due = code.variable(recorded.integer(index) + (steps == index + 1).count())
            if flow.checks_every_step:
                with code.when(due.value == 0):
                    due.value = lanes.may_pass_limit(count)
            with code.when(due.value > 0):
                lanes.update_factor(count)
            with code.when(recorded.integer(index) > 0):
                lanes.record(count, history + record.value, row_length)
                record.value += row_length * flow.columns.recorded
        with code.when(steps > 0):
            lanes.make_deferred_kick(count)
        lanes.save(states, count)


class _Lanes:
    """Emits the passes over the `count` trajectories that are in `flow.rows`."""

    def __init__(self, code: Code, flow: Flow, force: Int) -> None:
        self.code, self._flow, self._force, self.length = code, flow, force, flow.rows.shape[1]
        self._rows = InLanes(flow.rows, flow.columns)
        self._centre = Centre(code, self._rows, flow.forces, flow.inverse_mass)
        self._monodromy = Monodromy(code, self._rows, flow.axes, flow.blocks)
        self._corrections = [Correction(code, flow.correction)] if flow.correction else []
        self._few = flow.section and MonodromyColumns(code, self._rows, flow.section, flow.inverse_mass)
        self._has_phase = flow.has_tangent or bool(flow.section)
        self._blends = flow.scheme.hessian_weights is not None
        # The blocks make their deferred kick before their factorisation, and so have one of their own.
        self._deferred, self._blocks_deferred = code.variable(0.0), code.variable(0.0)

    def _vectors(self, count: Int) -> Any:
        return self.code.range(0, count, WIDTH)

    def load(self, states: Memory, count: Int) -> None:
        self._copy_rows(states, count, saving=False)
        self._monodromy.load(states, count)
        for correction in self._corrections:
            correction.copy_states(states, count, saving=False)
        self._deferred.value = self._blocks_deferred.value = 0.0

    def save(self, states: Memory, count: Int) -> None:
        for lane in self._vectors(count):
            self._rows["potential"][lane] = self._flow.forces[lane]
            if not self._has_phase:  # S only marks a lost trajectory, by being NaN.
                self._rows["action"][lane] *= 0.0
        self._monodromy.save(states, count)
        for correction in self._corrections:
            correction.copy_states(states, count, saving=True)
        self._copy_rows(states, count, saving=True)

    def _copy_rows(self, states: Memory, count: Int, saving: bool) -> None:
        """The last state also stands for the lanes after it, so it is saved after them."""
        for first in self.code.range(0, count, PAIR):
            own = [states.part((first + lane).minimum(count - 1)) for lane in range(PAIR)]
            for row in self.code.range(self._flow.rows.shape[0]):
                lanes = self._flow.rows.part(row, first)
                for lane in reversed(range(PAIR)):
                    if saving:
                        own[lane][row] = lanes.double(lane)
                    else:
                        lanes[lane] = own[lane].double(row)

    def evaluate(self, count: Int, time: Real, buffer: Int | int) -> None:
        out = self._flow.forces.part(buffer)
        status = self.code.call_address(self._force, time, self._rows["position"], out, count)
        with self.code.when(status != 0, likely=False):
            self.code.leave(1)

    def step(self, count: Int, start: Real, end: Real) -> None:
        scheme, step, forces = self._flow.scheme, end - start, self._flow.forces
        kicks, drifts = (
            [table.scalar(stage) * step for stage in range(table.shape[0])]
            for table in (scheme.kicks, scheme.drifts)
        )
        if scheme.runge_kutta:
            for stage in range(4):
                self._centre.runge_kutta_stage(count, self._flow.stages, stage, step)
                if stage < 3:
                    self.evaluate(count, end if stage == 2 else start + step * 0.5, stage + 1)
        else:
            self.code.call(self._centre.move_after_deferred, count, self._deferred.value, kicks[0], drifts[0])
            self._shear_columns(count, self._deferred.value + kicks[0], drifts[0])
            for stage in range(1, len(kicks) - 1):
                buffer = stage if self._flow.has_tangent else 0
                self.evaluate(count, start + functools.reduce(operator.add, drifts[:stage]), buffer)
                self.code.call(self._centre.move, count, forces.part(buffer), kicks[stage], drifts[stage])
                self._shear_columns(count, kicks[stage], drifts[stage])
        if self._blends:
            blends = self._blend_hessians(count)
            self._monodromy.shear_uncoupled(count, blends, kicks, drifts)
            self._shear_blocks(count, blends, kicks, drifts)
        elif self._flow.has_tangent:
            first, later = kicks[0], kicks[1:-1]
            self._monodromy.shear_uncoupled(
                count, forces, [self._deferred.value + first, *later], drifts[:-1]
            )
            merged = self._blocks_deferred.value + first
            self._shear_blocks(count, forces, [merged, *later], drifts[:-1])
        if not scheme.runge_kutta:
            self._deferred.value = self._blocks_deferred.value = kicks[-1]
        self.evaluate(count, end, 0)

    def _shear_columns(self, count: Int, kick: Real, drift: Real) -> None:
        """At once, since the next force call needs A."""
        if self._few:
            self.code.call(self._few.shear, count, self._flow.forces.part(0), kick, drift)

    def _shear_blocks(self, *arguments: Any) -> None:
        self._monodromy.shear_blocks(*arguments)
        for correction in self._corrections:
            correction.shear(*arguments)

    def make_deferred_kick(self, count: Int) -> None:
        """For P, S and the uncoupled axes. `update_factor` has made the blocks' deferred kick."""
        zero = self.code.real(0.0)
        if not self._flow.scheme.runge_kutta:
            self.code.call(self._centre.move_after_deferred, count, self._deferred.value, zero, zero)
            self._shear_columns(count, self._deferred.value, zero)
        if not self._blends:
            self._monodromy.shear_uncoupled(count, self._flow.forces, [self._deferred.value], [zero])

    def _blend_hessians(self, count: Int) -> Memory:
        """Returns the buffers that hold the blends."""
        weights, forces = self._flow.scheme.hessian_weights, self._flow.forces
        kicks, calls = weights.shape
        for kick in self.code.range(kicks):
            for row in self.code.range(1 + self._flow.inverse_mass.shape[0], forces.shape[1]):
                for lane in self._vectors(count):
                    terms = [weights.scalar((kick, call)) * forces[call, row, lane] for call in range(calls)]
                    forces[calls + kick, row, lane] = functools.reduce(operator.add, terms)
        return forces + calls * math.prod(forces.shape[1:])

    def _deferred_of_axes(self) -> Real | None:
        return None if self._blends else self._deferred.value

    def may_pass_limit(self, count: Int) -> Int:
        """1 if a bound on the prefactor of some live trajectory is near the limit or beyond; else 0."""
        code, rows = self.code, self._rows.wide(PAIR)
        largest = code.variable(code.real(0.0, PAIR))
        for lane, bound in self._monodromy.each_bound(count, self._flow.forces, self._deferred_of_axes()):
            if self._few:
                square = self._few.prefactor(lane, self._flow.forces.part(0), self._deferred.value)
                bound = square.squared_modulus() * square.squared_modulus()
            largest.value = (bound + 0.0 * rows["action"][lane]).maximum(largest.value)
        return (largest.value.sqrt() > 0.999 * self._flow.limit.scalar(0)).any().count()

    def update_factor(self, count: Int) -> None:
        """Set the factor to R exp(iS/ε). If that is too large or not finite, it becomes NaN for good."""
        code, flow, zero = self.code, self._flow, self.code.real(0.0)
        rows, forces = self._rows.wide(PAIR), flow.forces.wide(PAIR)
        for correction in self._corrections:
            correction.update_product(count, flow.forces, self._blocks_deferred.value)
        if not self._blends:
            self._monodromy.shear_blocks(count, flow.forces, [self._blocks_deferred.value], [zero])
            self._blocks_deferred.value = zero
        prefactors = self._monodromy.each_prefactor(count, flow.forces, self._deferred_of_axes())
        for lane, prefactor, turned in prefactors:
            if self._few:
                prefactor = self._few.prefactor(lane, flow.forces.part(0), self._deferred.value)
            action = forces[lane].fused(-self._deferred.value, rows["action"][lane])
            # A last force that is not finite has yet to reach P and S.
            total = code.variable(action)
            for axis in code.range(self._flow.inverse_mass.shape[0]):
                total.value += forces[0, 1 + axis, lane]
            size = prefactor.squared_modulus() + 0.0 * total.value
            for correction in self._corrections:
                prefactor *= correction.product(lane, PAIR)
                size += 0.0 * prefactor.real
            lost = (flow.limit.scalar(0) > size).choose(0.0, math.nan)
            rows["action"][lane] += lost
            rows["position"][lane] += lost
            (rows["factor"] + lane).put_complex(0, prefactor + Complex(lost, lost), self.length)
            # That column is free until the states are saved.
            rows["potential"][lane] = action * flow.inverse_epsilon.scalar(0) - turned
        # A second loop: one chain through roots and sines is too long for the processor to overlap.
        for lane in code.range(0, count, PAIR) if self._has_phase else ():
            factor, phase = rows["factor"] + lane, rows["potential"][lane]
            factor.put_complex(0, factor.complex(0, self.length) * elementary.cis(phase), self.length)

    def record(self, count: Int, record: Memory, row_length: Int) -> None:
        self._centre.record(count, record, row_length, self._deferred.value)
