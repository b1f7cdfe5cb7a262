"""Advance trajectories through many steps, a cache-sized batch at a time.

A splitting scheme alternates kicks and drifts:

    kick(b)    P −= b ∇V    S −= b V           B −= b ∇²V A
    drift(a)   Q += a P/μ   S += a Σ P²/2μ     A += a B/μ     t += a

It starts and ends with a kick, so a step's last force call serves the next step too. That last kick
stays *pending* until the next step's first: whatever is measured in between allows for it.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from . import elementary
from .code import Code, Int, Memory, Routine
from .frames import Blocks
from .layout import ACTION, FACTOR, POTENTIAL, Axes
from .tangent import Tangent
from .target import WIDTH
from .vectors import Complex, Real


class Scheme(NamedTuple):
    kicks: Any
    drifts: Any
    """One for each kick; the last is zero."""
    runge_kutta: bool
    """Whether RK4 moves Q, P and S. Its three inner force calls fill the buffers 1 to 3."""
    buffers: Any
    """The buffer for the forces after each drift; the last is 0."""
    hessian_weights: Any
    """None, or (kick, buffer): A and B then follow after the step, with these blends of its Hessians."""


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
    """(row of the layout, lane)."""
    forces: Any
    """(buffer, force row, lane). Blends of Hessians go to the last buffer."""
    stages: Any
    """Runge–Kutta's starting point and summed slopes: (2, 2m + 1, lane)."""


def compile_advance(flow: Flow) -> Routine:
    """advance(force, states, their count, times, steps, recorded, history, its row length) → status.

    `force` is the address of status = force(time, positions, out, count), on rows of the batch's length.
    After each step whose entry in `recorded` is not zero, Q, P and FACTOR are appended to `history`,
    which is (record, row, trajectory) with room to round the last up to whole vectors.
    """
    return Routine(_emit, flow, [int, np.ndarray, int, np.ndarray, int, np.ndarray, np.ndarray, int])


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
    batch = _Batch(code, flow, force)
    all_states.shape = (0, flow.state_length)
    for first in code.range(0, total, batch.lanes):
        states, count = all_states + first * flow.state_length, (total - first).minimum(batch.lanes)
        batch.load(states, count)
        batch.evaluate(count, times.scalar(0), 0)
        record = code.variable(first)
        for index in code.range(steps):
            batch.step(count, times.scalar(index), times.scalar(index + 1))
            due = code.variable(recorded.integer(index) + code.count(steps.equals(index + 1)))
            if flow.checks_every_step:
                with code.when(due.value.equals(0)):
                    due.value = batch.may_pass_limit(count)
            with code.when(due.value > 0):
                batch.update_factor(count)
            with code.when(recorded.integer(index) > 0):
                batch.record(count, history + record.value, row_length)
                record.value += row_length * (2 * batch.dimension + 2)
        with code.when(steps > 0):
            batch.make_pending_kick(count)
        batch.save(states, count)


class _Batch:
    """Emits the passes over the `count` trajectories that are in `flow.rows`."""

    def __init__(self, code: Code, flow: Flow, force: Int) -> None:
        self.code, self._flow, self._force, self._rows = code, flow, force, flow.rows
        self.dimension, self.lanes = flow.axes.inverse_mass.shape[0], flow.rows.shape[1]
        self._scalars = 2 * self.dimension
        self._tangent = Tangent(code, flow.rows, flow.axes, flow.blocks)
        self._blends = flow.scheme.hessian_weights is not None
        # The blocks make their pending kick before their factorisation, and so have one of their own.
        self._pending, self._blocks_pending = code.variable(0.0), code.variable(0.0)

    def _vectors(self, count: Int) -> Any:
        return self.code.range(0, count, WIDTH)

    def load(self, states: Memory, count: Int) -> None:
        """The last state also fills the rest of its vector."""
        for lane in self.code.range((count + (WIDTH - 1)) // WIDTH * WIDTH):
            state = states.part(lane.minimum(count - 1))
            for row in self.code.range(self._rows.shape[0], unroll=16):
                self._rows.copy_double((row, lane), state, row)
        self._tangent.load(states, count)
        self._pending.value = self._blocks_pending.value = 0.0

    def save(self, states: Memory, count: Int) -> None:
        for lane in self._vectors(count):
            self._rows[self._scalars + POTENTIAL, lane] = self._flow.forces[lane]
        self._tangent.save(states, count)
        for lane in self.code.range(count):
            state = states.part(lane)
            for row in self.code.range(self._rows.shape[0], unroll=16):
                state.copy_double(row, self._rows, (row, lane))

    def evaluate(self, count: Int, time: Real, buffer: Int | int) -> None:
        status = self.code.call_address(self._force, time, self._rows, self._flow.forces.part(buffer), count)
        with self.code.when(self.code.builder.not_(status.equals(0)), likely=False):
            self.code.leave(1)

    def step(self, count: Int, start: Real, end: Real) -> None:
        code, scheme, step = self.code, self._flow.scheme, end - start
        if scheme.runge_kutta:
            for stage in range(4):
                self._runge_kutta_stage(count, stage, step)
                if stage < 3:
                    self.evaluate(count, end if stage == 2 else start + step * 0.5, stage + 1)
        else:
            self._split(count, start, end)
        if self._blends:
            for stage in code.range(scheme.kicks.shape[0]):
                self._shear_by_blend(count, stage, step)
        if scheme.runge_kutta:
            self.evaluate(count, end, 0)

    def _split(self, count: Int, start: Real, end: Real) -> None:
        code, scheme, step = self.code, self._flow.scheme, end - start
        stages, elapsed, buffer = scheme.buffers.shape[0], code.variable(0.0), code.variable(0)
        for stage in code.range(stages, unroll=0):
            kick, drift = scheme.kicks.scalar(stage) * step, scheme.drifts.scalar(stage) * step
            self._move(count, buffer.value, kick, drift)
            elapsed.value += drift
            buffer.value = scheme.buffers.integer(stage)
            self.evaluate(
                count, end.choose(stage.equals(stages - 1), end, start + elapsed.value), buffer.value
            )
        self._pending.value = self._blocks_pending.value = scheme.kicks.scalar(stages) * step

    def make_pending_kick(self, count: Int) -> None:
        if not self._flow.scheme.runge_kutta:
            self._move(count, 0, self.code.real(0.0), self.code.real(0.0), blocks=False)

    def _move(self, count: Int, buffer: Int | int, kick: Real, drift: Real, blocks: bool = True) -> None:
        """The pending kick, this kick and this drift."""
        forces = self._flow.forces.part(buffer)
        self.code.call(self._move_axes, count, forces, self._pending.value, kick, drift)
        if blocks:
            self._shear_blocks(count, forces, kick, drift)
        self._pending.value = 0.0

    def _shear_blocks(self, count: Int, forces: Memory, kick: Real, drift: Real) -> None:
        if self._flow.blocks and not self._blends:
            for lane in self._vectors(count):
                self._tangent.shear_blocks(lane, forces, self._blocks_pending.value + kick, drift)
            self._blocks_pending.value = 0.0

    def _move_axes(self, count: Int, forces: Memory, pending: Real, kick: Real, drift: Real) -> None:
        """The kicks are made in turn, so that a pause between steps changes no bit of Q, P or S."""
        code, rows, m = self.code, self._rows, self.dimension
        for lane in self._vectors(count):
            kinetic = code.variable(0.0)
            for axis in code.range(m):
                slope = forces[1 + axis, lane]
                momentum = slope.fused(-kick, slope.fused(-pending, rows[m + axis, lane]))
                shift = momentum * (drift * self._flow.axes.inverse_mass.scalar(axis))
                rows[axis, lane] += shift
                rows[m + axis, lane] = momentum
                kinetic.value = shift.fused(momentum, kinetic.value) if m > 1 else shift * momentum
            value, action = forces[lane], rows[self._scalars + ACTION, lane]
            action = value.fused(-kick, value.fused(-pending, action))
            rows[self._scalars + ACTION, lane] = kinetic.value.fused(0.5, action)
            if not self._blends:
                self._tangent.shear_uncoupled(lane, forces, pending + kick, drift)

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

    def _shear_by_blend(self, count: Int, stage: Int, step: Real) -> None:
        """A and B move by shears under every scheme, since shears keep the branch exact."""
        scheme, forces = self._flow.scheme, self._flow.forces
        weights = [scheme.hessian_weights.scalar((stage, k)) for k in range(scheme.hessian_weights.shape[1])]
        kick, drift = scheme.kicks.scalar(stage) * step, scheme.drifts.scalar(stage) * step
        blend = forces.part(len(weights))
        for lane in self._vectors(count):
            for row in self.code.range(1 + self.dimension, forces.shape[1]):
                blend[row, lane] = sum(weight * forces[k, row, lane] for k, weight in enumerate(weights))
            self._tangent.shear_uncoupled(lane, blend, kick, drift)
            self._tangent.shear_blocks(lane, blend, kick, drift)

    def _tangent_pending(self) -> Real | None:
        return None if self._blends else self._pending.value

    def _momentum(self, axis: Any, lane: Int) -> Real:
        slope = self._flow.forces[0, 1 + axis, lane]
        return slope.fused(-self._pending.value, self._rows[self.dimension + axis, lane])

    def may_pass_limit(self, count: Int) -> Int:
        """1 if a bound on the prefactor of some live trajectory is near the limit or beyond; else 0."""
        largest = self.code.variable(0.0)
        for lane in self._vectors(count):
            bound = self._tangent.prefactor_bound(lane, self._flow.forces, self._tangent_pending())
            largest.value = (bound + 0.0 * self._rows[self._scalars + ACTION, lane]).maximum(largest.value)
        limit = self._flow.limit.scalar(0)
        return self.code.count(largest.value.sqrt().any_above(0.999 * limit))

    def update_factor(self, count: Int) -> None:
        """Set FACTOR to R exp(iS/ε). If that is too large or not finite, it becomes NaN for good."""
        code, flow, rows, zero = self.code, self._flow, self._rows, self.code.real(0.0)
        self._shear_blocks(count, flow.forces.part(0), zero, zero)
        # In two loops: one chain through roots and sines is too long for the processor to overlap.
        for lane in self._vectors(count):
            prefactor, turned = self._tangent.prefactor(lane, flow.forces, self._tangent_pending())
            action = flow.forces[lane].fused(-self._pending.value, rows[self._scalars + ACTION, lane])
            momenta = code.variable(action)
            for axis in code.range(self.dimension):
                momenta.value += self._momentum(axis, lane)
            size = prefactor.squared_modulus() + 0.0 * momenta.value
            lost = flow.limit.scalar(0).if_above(size, 0.0, math.nan)
            rows[self._scalars + ACTION, lane] += lost
            rows[0, lane] += lost
            rows.part(self._scalars + FACTOR, lane).put_complex(
                0, prefactor + Complex(lost, lost), self.lanes
            )
            if not flow.classical:
                # POTENTIAL is free until the batch is saved.
                rows[self._scalars + POTENTIAL, lane] = action * flow.inverse_epsilon.scalar(0) - turned
        if not flow.classical:
            for lane in self._vectors(count):
                factor, phase = rows.part(self._scalars + FACTOR, lane), rows[self._scalars + POTENTIAL, lane]
                factor.put_complex(0, factor.complex(0, self.lanes) * elementary.cis(phase), self.lanes)

    def record(self, count: Int, record: Memory, row_length: Int) -> None:
        m = self.dimension
        for axis in self.code.range(m):
            for lane in self._vectors(count):
                record[axis * row_length + lane] = self._rows[axis, lane]
                record[(m + axis) * row_length + lane] = self._momentum(axis, lane)
        for lane in self._vectors(count):
            for row in (self._scalars + FACTOR, self._scalars + FACTOR + 1):
                record[row * row_length + lane] = self._rows[row, lane]
