"""Advance trajectories through many steps, a cache-sized batch at a time.

A splitting scheme alternates kicks and drifts:

    kick(b)    P −= b ∇V    S −= b V           B −= b ∇²V A
    drift(a)   Q += a P/μ   S += a Σ P²/2μ     A += a B/μ     t += a

It starts and ends with a kick, so a step's last force call serves the next step too.
"""

from typing import NamedTuple

from . import tangent
from .compiler import Kernel, inlined, subroutine
from .layout import ACTION, FACTOR, POTENTIAL, Axes, Blocks
from .simd import Array, Pointer, at, call_force, load, store
from .target import WIDTH


class Flow(NamedTuple):
    force: int
    """The address of a function of type FORCE_TYPE."""
    kicks: Array
    drifts: Array
    runge_kutta: bool
    epsilon: float
    max_prefactor: float
    check_every_step: bool
    rows: Array
    forces: Array
    """(buffer, force row, lane). Splitting uses one buffer, Runge–Kutta five."""
    stages: Array
    """Runge–Kutta's starting point and summed slopes: (2, 2m + 1, lane)."""


@inlined
def _move_centres(flow: Flow, axes: Axes, count: int, kick: float, drift: float) -> None:
    """The compiler hoists both conditions out of the inner loop."""
    stride, dimension = flow.rows.shape[1], len(axes.inverse_mass)
    rows, forces = at(flow.rows, 0), at(flow.forces, 0)
    actions = at(rows, (2 * dimension + ACTION) * stride)
    for axis in range(dimension):
        positions, momenta = at(rows, axis * stride), at(rows, (dimension + axis) * stride)
        slopes, rate = at(forces, (1 + axis) * stride), drift * axes.inverse_mass[axis]
        for lane in range(0, count, WIDTH):
            momentum, action = load(momenta, lane) - kick * load(slopes, lane), load(actions, lane)
            if axis == 0:
                action -= kick * load(forces, lane)
            if drift:
                store(positions, lane, load(positions, lane) + rate * momentum)
            store(momenta, lane, momentum)
            # Also with no drift: a momentum that is not finite must make the action NaN.
            store(actions, lane, action + (0.5 * rate) * momentum * momentum)


@subroutine
def _runge_kutta_stage(flow: Flow, axes: Axes, count: int, stage: int, step: float) -> None:
    """Add this stage's slope to the sum, and move Q, P and S to where the next force call is."""
    stride, dimension = flow.rows.shape[1], len(axes.inverse_mass)
    forces = at(flow.forces, stage * flow.forces.shape[1] * stride)
    weight, lead = step / (3.0 if 0 < stage < 3 else 6.0), step / (1.0 if stage == 2 else 2.0)
    for lane in range(0, count, WIDTH):
        lagrangian = -1.0 * load(forces, lane)
        for index in range(2 * dimension + 1):
            here = at(flow.rows, (index + ACTION if index == 2 * dimension else index) * stride + lane)
            if index < dimension:
                momentum = load(here, dimension * stride)
                slope = axes.inverse_mass[index] * momentum
                lagrangian += 0.5 * slope * momentum
            elif index < 2 * dimension:
                slope = -1.0 * load(forces, (1 + index - dimension) * stride + lane)
            else:
                slope = lagrangian
            start = at(flow.stages, index * stride + lane)
            total = at(start, (2 * dimension + 1) * stride)
            if stage == 0:
                store(start, 0, load(here, 0))
                store(total, 0, load(here, 0))
            store(total, 0, load(total, 0) + weight * slope)
            store(here, 0, load(total, 0) if stage == 3 else load(start, 0) + lead * slope)


@subroutine
def _interpolate_hessian(flow: Flow, dimension: int, count: int, s: float) -> Pointer:
    """The parabola through the Hessians of a Runge–Kutta step, at the fraction `s` of it."""
    stride = flow.rows.shape[1]
    gap = flow.forces.shape[1] * stride
    early, middle, late = (1 - s) * (1 - 2 * s), 2 * s * (1 - s), s * (2 * s - 1)
    for row in range(1 + dimension, flow.forces.shape[1]):
        for lane in range(0, count, WIDTH):
            h = at(flow.forces, row * stride + lane)
            blend = early * load(h, 0) + middle * (load(h, gap) + load(h, 2 * gap)) + late * load(h, 3 * gap)
            store(h, 4 * gap, blend)
    return at(flow.forces, 4 * gap)


@inlined
def _evaluate(flow: Flow, count: int, time: float, buffer: int) -> int:
    stride = flow.rows.shape[1]
    out = at(flow.forces, buffer * flow.forces.shape[1] * stride)
    return call_force(flow.force, time, flow.rows, out, (count, stride))


@subroutine
def _step(
    flow: Flow, axes: Axes, blocks: Blocks | None, count: int, start: float, end: float, owed: float
) -> int:
    """One step, but for a splitting scheme's last kick. Returns the status of the force calls.

    Runge–Kutta moves the centres first; A and B then follow by shears, which keep the branch exact.
    """
    step, elapsed, last = end - start, 0.0, len(flow.drifts) - 1
    if flow.runge_kutta:
        for stage in range(4):
            _runge_kutta_stage(flow, axes, count, stage, step)
            if stage < 3 and _evaluate(flow, count, end if stage == 2 else start + step / 2, stage + 1):
                return 1
        for stage in range(last + 2):
            drift = flow.drifts[stage] if stage <= last else 0.0
            hessian = _interpolate_hessian(flow, len(axes.inverse_mass), count, elapsed)
            tangent.shear(flow.rows, count, axes, blocks, hessian, flow.kicks[stage] * step, drift * step)
            elapsed += drift
        return _evaluate(flow, count, end, 0)
    if owed:
        # Not merged with the next kick, so that a pause between steps changes no bit of Q, P or S.
        _move_centres(flow, axes, count, owed, 0.0)
    for stage in range(last + 1):
        kick, drift = flow.kicks[stage] * step, flow.drifts[stage] * step
        _move_centres(flow, axes, count, kick, drift)
        tangent.shear(flow.rows, count, axes, blocks, at(flow.forces, 0), owed + kick, drift)
        owed = 0.0
        elapsed += drift
        if _evaluate(flow, count, end if stage == last else start + elapsed, 0):
            return 1
    return 0


@subroutine
def _advance(
    state: Array, times: Array, recorded: Array, history: Array, flow: Flow, axes: Axes, blocks: Blocks | None
) -> int:
    """Step `state` through `times`. After each step marked in `recorded`, append Q, P and FACTOR to
    `history`, which is (record, row, trajectory) with room to round the last up to whole vectors."""
    rows, stride, scalars = flow.rows, flow.rows.shape[1], 2 * len(axes.inverse_mass)
    for first in range(0, len(state), stride):
        batch = state[first : first + stride]
        count, record, owed = len(batch), 0, 0.0
        tangent.load_batch(batch, rows, blocks)
        if _evaluate(flow, count, times[0], 0):
            return 1
        for index in range(len(times) - 1):
            if _step(flow, axes, blocks, count, times[index], times[index + 1], owed):
                return 1
            owed = 0.0 if flow.runge_kutta else flow.kicks[-1] * (times[index + 1] - times[index])
            if recorded[index] or flow.check_every_step or index == len(times) - 2:
                _move_centres(flow, axes, count, owed, 0.0)
                tangent.shear(rows, count, axes, blocks, at(flow.forces, 0), owed, 0.0)
                owed = 0.0
                tangent.update_factor(rows, count, axes, blocks, flow.epsilon, flow.max_prefactor)
            if recorded[index]:
                for row in range(scalars + FACTOR + 2):
                    target = at(history, (record * history.shape[1] + row) * history.shape[2] + first)
                    for lane in range(0, count, WIDTH):
                        store(target, lane, load(rows, row * stride + lane))
                record += 1
        for lane in range(0, count, WIDTH):
            store(rows, (scalars + POTENTIAL) * stride + lane, load(flow.forces, lane))
        tangent.save_batch(batch, rows, axes, blocks)
    return 0


@Kernel
def advance_uncoupled(
    state: Array, times: Array, recorded: Array, history: Array, flow: Flow, axes: Axes
) -> int:
    return _advance(state, times, recorded, history, flow, axes, None)


@Kernel
def advance_coupled(
    state: Array, times: Array, recorded: Array, history: Array, flow: Flow, axes: Axes, blocks: Blocks
) -> int:
    return _advance(state, times, recorded, history, flow, axes, blocks)
