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

from fgsmpi.jit import elementary
from fgsmpi.jit.code import Code, Memory
from fgsmpi.jit.routine import FLOATS, INDICES, Routine
from fgsmpi.jit.target import PAIR, WIDTH
from fgsmpi.jit.vectors import Complex, Int, Real

from .frames import Blocks
from .layout import ACTION, FACTOR, POTENTIAL, Axes
from .tangent import Tangent


class Scheme(NamedTuple):
    kicks: Any
    drifts: Any
    """One for each kick; the last is zero."""
    runge_kutta: bool
    """Whether RK4 moves Q, P and S, with four force calls."""
    hessian_weights: Any
    """None, or (kick, force call): each kick of B is then by this blend of the step's Hessians."""

    def buffer_count(self, classical: bool) -> int:
        """One for each force call of a step that must be kept, and one for each blend."""
        if self.hessian_weights is not None:
            return int(sum(self.hessian_weights.shape))
        return 4 if self.runge_kutta else 1 if classical else len(self.kicks) - 1


class Flow(NamedTuple):
    """What the kernel works with. It is compiled for the constants here and the shapes of the arrays."""

    scheme: Scheme
    axes: Axes
    blocks: tuple[Blocks, ...]
    state_length: int
    classical: bool
    checks_every_step: bool
    inverse_epsilon: Any
    limit: Any
    """The square of the largest prefactor that a trajectory may have."""
    rows: Any
    """(row of the layout, lane). The lanes are whole pairs of vectors."""
    forces: Any
    """(buffer, force row, lane)."""
    stages: Any
    """Runge–Kutta's starting point and summed slopes: (2, 2m + 1, lane)."""


def compile_advance(flow: Flow) -> Routine:
    """advance(force, states, their count, times, steps, recorded, history, its row length) → status.

    `force` is the address of status = force(time, positions, out, count), on rows as long as `flow.rows`.
    After each step whose entry in `recorded` is not zero, Q, P and FACTOR are appended to `history`,
    which is (record, row, trajectory) with room to round the last up to whole vectors.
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
    all_states = all_states.shaped(0, flow.state_length)  # Rows, of a number that is not fixed.
    for first in code.range(0, total, lanes.length):
        states, count = all_states + first * flow.state_length, (total - first).minimum(lanes.length)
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
                record.value += row_length * (2 * lanes.dimension + 2)
        with code.when(steps > 0):
            lanes.make_deferred_kick(count)
        lanes.save(states, count)


class _Lanes:
    """Emits the passes over the `count` trajectories that are in `flow.rows`."""

    def __init__(self, code: Code, flow: Flow, force: Int) -> None:
        self.code, self._flow, self._force, self._rows = code, flow, force, flow.rows
        self.dimension, self.length = flow.axes.inverse_mass.shape[0], flow.rows.shape[1]
        self._scalars = 2 * self.dimension
        self._tangent = Tangent(code, flow.rows, flow.axes, flow.blocks)
        self._blends = flow.scheme.hessian_weights is not None
        # The blocks make their deferred kick before their factorisation, and so have one of their own.
        self._deferred, self._blocks_deferred = code.variable(0.0), code.variable(0.0)

    def _vectors(self, count: Int) -> Any:
        return self.code.range(0, count, WIDTH)

    def load(self, states: Memory, count: Int) -> None:
        self._copy_rows(states, count, saving=False)
        self._tangent.load(states, count)
        self._deferred.value = self._blocks_deferred.value = 0.0

    def save(self, states: Memory, count: Int) -> None:
        for lane in self._vectors(count):
            self._rows[self._scalars + POTENTIAL, lane] = self._flow.forces[lane]
            if self._flow.classical:  # S only marks a lost trajectory, by being NaN.
                self._rows[self._scalars + ACTION, lane] *= 0.0
        self._tangent.save(states, count)
        self._copy_rows(states, count, saving=True)

    def _copy_rows(self, states: Memory, count: Int, saving: bool) -> None:
        """The last state also stands for the lanes after it, so it is saved after them."""
        for first in self.code.range(0, count, PAIR):
            own = [states.part((first + lane).minimum(count - 1)) for lane in range(PAIR)]
            for row in self.code.range(self._rows.shape[0]):
                lanes = self._rows.part(row, first)
                for lane in reversed(range(PAIR)):
                    if saving:
                        own[lane][row] = lanes.double(lane)
                    else:
                        lanes[lane] = own[lane].double(row)

    def evaluate(self, count: Int, time: Real, buffer: Int | int) -> None:
        status = self.code.call_address(self._force, time, self._rows, self._flow.forces.part(buffer), count)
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
                self._runge_kutta_stage(count, stage, step)
                if stage < 3:
                    self.evaluate(count, end if stage == 2 else start + step * 0.5, stage + 1)
        else:
            self.code.call(self._move_after_deferred, count, self._deferred.value, kicks[0], drifts[0])
            for stage in range(1, len(kicks) - 1):
                buffer = 0 if self._flow.classical else stage
                self.evaluate(count, start + functools.reduce(operator.add, drifts[:stage]), buffer)
                self.code.call(self._move, count, forces.part(buffer), kicks[stage], drifts[stage])
        if self._blends:
            blends = self._blend_hessians(count)
            self._tangent.shear_uncoupled(count, blends, kicks, drifts)
            self._tangent.shear_blocks(count, blends, kicks, drifts)
        elif not self._flow.classical:
            first, later = kicks[0], kicks[1:-1]
            self._tangent.shear_uncoupled(count, forces, [self._deferred.value + first, *later], drifts[:-1])
            merged = self._blocks_deferred.value + first
            self._tangent.shear_blocks(count, forces, [merged, *later], drifts[:-1])
        if not scheme.runge_kutta:
            self._deferred.value = self._blocks_deferred.value = kicks[-1]
        self.evaluate(count, end, 0)

    def make_deferred_kick(self, count: Int) -> None:
        """For P, S and the uncoupled axes. `update_factor` has made the blocks' deferred kick."""
        zero = self.code.real(0.0)
        if not self._flow.scheme.runge_kutta:
            self.code.call(self._move_after_deferred, count, self._deferred.value, zero, zero)
        if not self._blends:
            self._tangent.shear_uncoupled(count, self._flow.forces, [self._deferred.value], [zero])

    def _move_after_deferred(self, count: Int, deferred: Real, kick: Real, drift: Real) -> None:
        """The kicks are made in turn, so that a pause between steps changes no bit of Q, P or S."""
        self._move(count, self._flow.forces.part(0), deferred, kick, drift)

    def _move(self, count: Int, forces: Memory, *kicks_and_drift: Real) -> None:
        code, rows, forces, m = self.code, self._rows.wide(PAIR), forces.wide(PAIR), self.dimension
        *kicks, drift = kicks_and_drift

        def kicked(quantity: Real, rate: Real) -> Real:
            return functools.reduce(lambda total, kick: rate.fused(-kick, total), kicks, quantity)

        for lane in code.range(0, count, PAIR):
            kinetic = code.variable(code.real(0.0, PAIR))
            for axis in code.range(m):
                momentum = kicked(rows[m + axis, lane], forces[1 + axis, lane])
                shift = momentum * (drift * self._flow.axes.inverse_mass.scalar(axis))
                rows[axis, lane] += shift
                rows[m + axis, lane] = momentum
                kinetic.value = shift.fused(momentum, kinetic.value)
            action = kicked(rows[self._scalars + ACTION, lane], forces[lane])
            rows[self._scalars + ACTION, lane] = kinetic.value.fused(0.5, action)

    def _runge_kutta_stage(self, count: Int, stage: int, step: Real) -> None:
        """Add this stage's slope to the sum, and move Q, P and S to where the next force call is."""
        rows, stages, m = self._rows, self._flow.stages, self.dimension
        weight, lead = step / (3.0 if 0 < stage < 3 else 6.0), step / (1.0 if stage == 2 else 2.0)

        def follow(row: Any, index: Any, lane: Int, slope: Real) -> None:
            if stage == 0:
                stages[0, index, lane] = stages[1, index, lane] = rows[row, lane]
            stages[1, index, lane] = total = stages[1, index, lane] + weight * slope
            rows[row, lane] = total if stage == 3 else stages[0, index, lane] + lead * slope

        for lane in self._vectors(count):
            lagrangian = self.code.variable(-self._flow.forces[stage, 0, lane])
            for axis in self.code.range(m):
                velocity = self._flow.axes.inverse_mass.scalar(axis) * rows[m + axis, lane]
                lagrangian.value += 0.5 * velocity * rows[m + axis, lane]
                follow(axis, axis, lane, velocity)
                follow(m + axis, m + axis, lane, -self._flow.forces[stage, 1 + axis, lane])
            follow(self._scalars + ACTION, self._scalars, lane, lagrangian.value)

    def _blend_hessians(self, count: Int) -> Memory:
        """Returns the buffers that hold the blends."""
        weights, forces = self._flow.scheme.hessian_weights, self._flow.forces
        kicks, calls = weights.shape
        for kick in self.code.range(kicks):
            for row in self.code.range(1 + self.dimension, forces.shape[1]):
                for lane in self._vectors(count):
                    terms = [weights.scalar((kick, call)) * forces[call, row, lane] for call in range(calls)]
                    forces[calls + kick, row, lane] = functools.reduce(operator.add, terms)
        return forces + calls * math.prod(forces.shape[1:])

    def _tangent_deferred(self) -> Real | None:
        return None if self._blends else self._deferred.value

    def _momentum(self, axis: Any, lane: Int) -> Real:
        slope = self._flow.forces[0, 1 + axis, lane]
        return slope.fused(-self._deferred.value, self._rows[self.dimension + axis, lane])

    def may_pass_limit(self, count: Int) -> Int:
        """1 if a bound on the prefactor of some live trajectory is near the limit or beyond; else 0."""
        code, rows = self.code, self._rows.wide(PAIR)
        largest = code.variable(code.real(0.0, PAIR))
        for lane, bound in self._tangent.each_bound(count, self._flow.forces, self._tangent_deferred()):
            largest.value = (bound + 0.0 * rows[self._scalars + ACTION, lane]).maximum(largest.value)
        return (largest.value.sqrt() > 0.999 * self._flow.limit.scalar(0)).any().count()

    def update_factor(self, count: Int) -> None:
        """Set FACTOR to R exp(iS/ε). If that is too large or not finite, it becomes NaN for good."""
        code, flow, zero = self.code, self._flow, self.code.real(0.0)
        rows, forces = self._rows.wide(PAIR), flow.forces.wide(PAIR)
        if not self._blends:
            self._tangent.shear_blocks(count, flow.forces, [self._blocks_deferred.value], [zero])
            self._blocks_deferred.value = zero
        prefactors = self._tangent.each_prefactor(count, flow.forces, self._tangent_deferred())
        for lane, prefactor, turned in prefactors:
            action = forces[lane].fused(-self._deferred.value, rows[self._scalars + ACTION, lane])
            # A last force that is not finite has yet to reach P and S.
            total = code.variable(action)
            for axis in code.range(self.dimension):
                total.value += forces[0, 1 + axis, lane]
            size = prefactor.squared_modulus() + 0.0 * total.value
            lost = (flow.limit.scalar(0) > size).choose(0.0, math.nan)
            rows[self._scalars + ACTION, lane] += lost
            rows[0, lane] += lost
            factor = rows.part(self._scalars + FACTOR, lane)
            factor.put_complex(0, prefactor + Complex(lost, lost), self.length)
            # POTENTIAL is free until the states are saved.
            rows[self._scalars + POTENTIAL, lane] = action * flow.inverse_epsilon.scalar(0) - turned
        # A second loop: one chain through roots and sines is too long for the processor to overlap.
        for lane in () if flow.classical else code.range(0, count, PAIR):
            factor, phase = rows.part(self._scalars + FACTOR, lane), rows[self._scalars + POTENTIAL, lane]
            factor.put_complex(0, factor.complex(0, self.length) * elementary.cis(phase), self.length)

    def record(self, count: Int, record: Memory, row_length: Int) -> None:
        m = self.dimension
        for axis in self.code.range(m):
            for lane in self._vectors(count):
                record[axis * row_length + lane] = self._rows[axis, lane]
                record[(m + axis) * row_length + lane] = self._momentum(axis, lane)
                for row in (axis, m + axis):  # The next record is then in the cache when it is due.
                    record.prefetch((2 * m + 2 + row) * row_length + lane)
        for lane in self._vectors(count):
            for row in (self._scalars + FACTOR, self._scalars + FACTOR + 1):
                record[row * row_length + lane] = self._rows[row, lane]
