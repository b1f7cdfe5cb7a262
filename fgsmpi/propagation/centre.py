"""A trajectory's centre (Q, P) and its action S, which need V and ∇V."""

import functools
from typing import Any

import numpy as np

from fgsmpi.jit import PAIR, WIDTH, Code, Int, Memory, Real

from .named_columns import InLanes


def columns(dimension: int) -> dict[str, Any]:
    """The factor is R exp(iS/ε), or NaN once the trajectory is lost."""
    zeros = np.zeros(dimension)
    return {"position": zeros, "momentum": zeros, "factor": [1 + 0j], "potential": [0.0], "action": [0.0]}


class Centre:
    """Emits the part of a step that moves Q, P and S. `forces` is (buffer, force row, lane)."""

    def __init__(self, code: Code, rows: InLanes, forces: Memory, inverse_mass: Memory) -> None:
        self.code, self._rows, self._forces, self._inverse_mass = code, rows, forces, inverse_mass
        self._dimension = inverse_mass.shape[0]

    def move_after_deferred(self, count: Int, deferred: Real, kick: Real, drift: Real) -> None:
        """The kicks are made in turn, so that a pause between steps changes no bit of Q, P or S."""
        self.move(count, self._forces.part(0), deferred, kick, drift)

    def move(self, count: Int, forces: Memory, *kicks_and_drift: Real) -> None:
        code, rows, forces = self.code, self._rows.wide(PAIR), forces.wide(PAIR)
        *kicks, drift = kicks_and_drift

        def kicked(quantity: Real, rate: Real) -> Real:
            return functools.reduce(lambda total, kick: rate.fused(-kick, total), kicks, quantity)

        for lane in code.range(0, count, PAIR):
            kinetic = code.variable(code.real(0.0, PAIR))
            for axis in code.range(self._dimension):
                momentum = kicked(rows["momentum"][axis, lane], forces[1 + axis, lane])
                shift = momentum * (drift * self._inverse_mass.scalar(axis))
                rows["position"][axis, lane] += shift
                rows["momentum"][axis, lane] = momentum
                kinetic.value = shift.fused(momentum, kinetic.value)
            rows["action"][lane] = kinetic.value.fused(0.5, kicked(rows["action"][lane], forces[lane]))

    def runge_kutta_stage(self, count: Int, stages: Memory, stage: int, step: Real) -> None:
        """Add this stage's slope to the sum, and move Q, P and S to where the next force call is."""
        rows, m = self._rows, self._dimension
        weight, lead = step / (3.0 if 0 < stage < 3 else 6.0), step / (1.0 if stage == 2 else 2.0)

        def follow(row: Memory, index: Any, lane: Int, slope: Real) -> None:
            if stage == 0:
                stages[0, index, lane] = stages[1, index, lane] = row[lane]
            stages[1, index, lane] = total = stages[1, index, lane] + weight * slope
            row[lane] = total if stage == 3 else stages[0, index, lane] + lead * slope

        for lane in self.code.range(0, count, WIDTH):
            lagrangian = self.code.variable(-self._forces[stage, 0, lane])
            for axis in self.code.range(m):
                velocity = self._inverse_mass.scalar(axis) * rows["momentum"][axis, lane]
                lagrangian.value += 0.5 * velocity * rows["momentum"][axis, lane]
                follow(rows["position"].part(axis), axis, lane, velocity)
                follow(rows["momentum"].part(axis), m + axis, lane, -self._forces[stage, 1 + axis, lane])
            follow(rows["action"], 2 * m, lane, lagrangian.value)

    def record(self, count: Int, record: Memory, row_length: Int, deferred: Real) -> None:
        rows, places = self._rows, self._rows.columns
        for axis in self.code.range(self._dimension):
            q, p = (record + (places[name].start + axis) * row_length for name in ("position", "momentum"))
            for lane in self.code.range(0, count, WIDTH):
                q[lane] = rows["position"][axis, lane]
                p[lane] = self._forces[0, 1 + axis, lane].fused(-deferred, rows["momentum"][axis, lane])
                for row in (q, p):  # The next record is then in the cache when it is due.
                    row.prefetch(places.recorded * row_length + lane)
        for lane in self.code.range(0, count, WIDTH):
            for part in range(2):
                record[(places["factor"].start + part) * row_length + lane] = rows["factor"][part, lane]
