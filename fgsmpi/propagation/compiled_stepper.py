"""Connect a potential, compiled or plain NumPy, to the stepping kernel."""

import math
from typing import Any

import numpy as np

from fgsmpi.common.arrays import Complexes, Floats
from fgsmpi.formula.function import ForceProgram, Formula, force_program, gradient_program
from fgsmpi.formula.higher import fourth_order_program, variation_program
from fgsmpi.formula.native import compile_force, lane_unit
from fgsmpi.jit.machine import MachineCode
from fgsmpi.jit.target import aligned_empty, aligned_zeros, round_up
from fgsmpi.plugin_api.setup import Setup
from fgsmpi.sequences.streams import Keys

from . import layout, monodromy_columns, stepping
from .correction import products_a_drift
from .differenced_force import DifferencedForce, VariationForce, with_higher_entries
from .integrators import Integrator, scheme
from .plugin_force import PluginForce
from .stepper import Stepper

# Doubles in all lanes. Compiled forces want the first-level cache; calls into Python want long arrays.
_COMPILED_DOUBLES, _PYTHON_DOUBLES = 3_000, 300_000


def _lanes(row_doubles: int, frame_doubles: int, program: ForceProgram | None) -> int:
    """How many trajectories step together. Frames pass through the first-level cache one by one."""
    if program:
        fitting = _COMPILED_DOUBLES // row_doubles
    else:
        fitting = max(_PYTHON_DOUBLES // (row_doubles + frame_doubles), 128)
    unit = lane_unit(program)
    # An odd number keeps the rows from landing in the same cache sets.
    return unit * (fitting // unit | 1)


class CompiledStepper(Stepper):
    """Advances states: arrays with a row for each trajectory, as `propagation/layout.py` describes."""

    def __init__(
        self,
        setup: Setup,
        integrator: Integrator,
        max_prefactor: float | None,
        probe: Floats,
        tangent: bool = True,
        spare_hessians: bool = False,
        gain: float = 0.0,
        few: tuple[int, ...] = (),
    ) -> None:
        """`probe` holds positions at which the potential can be called.

        Without `tangent`, trajectories are classical: no Hessian is formed, S stays 0 and the factor 1.
        With `spare_hessians`, a Hessian that comes from differences is formed only at the integrator's
        `hessian_stages`, if it has any, and by m force calls each.
        With a `gain`, the factor has the second order's correction, magnified by that.
        In place of the tangent, trajectories may carry its columns of a `few` axes, which then give R.
        """
        self.setup, self.integrator, self.tangent = setup, integrator, tangent
        self.discards, self.order = max_prefactor is not None, integrator.order
        self.is_classical = not (tangent or few)
        self.compiled = isinstance(setup.potential.source, Formula)
        potential, source = setup.potential, setup.potential.source
        entries: Any = potential.hessian_entries(probe) if tangent else None
        program = None
        if gain:
            symbolic = fourth_order_program(source) if isinstance(source, Formula) else None
            entries, program = symbolic or (with_higher_entries(entries, setup.dimension), None)
        elif isinstance(source, Formula):
            program = force_program(source)[1] if tangent else ForceProgram(gradient_program(source))
        steps = {}
        spares = tangent and spare_hessians and integrator.hessian_stages
        if spares and (forward := potential.hessian_steps(probe)) is not None:
            # Forward and backward in turn, so that their errors cancel over a step.
            steps = dict(zip(integrator.hessian_stages, (forward, -forward), strict=True))
        self.layout = layout.Layout(entries, setup, 2 if gain else 1, few)
        self.columns, stages = self.layout.columns, scheme(integrator, tangent, spare_hessians=bool(steps))
        buffers = stages.buffer_count(tangent)
        if few and isinstance(source, Formula):
            program = variation_program(source, self.columns["A"].start, 2 * len(few))
        doubles = self.layout.lane_rows + buffers * self.layout.force_rows
        lanes = _lanes(doubles, self.layout.frame_doubles, program)
        limit = max_prefactor if (tangent or few) and max_prefactor else math.inf
        flow = stepping.Flow(
            scheme=stages,
            columns=self.columns,
            inverse_mass=1 / setup.mass,
            axes=self.layout.axes(lanes),
            blocks=self.layout.blocks(lanes),
            correction=self.layout.correction(lanes, gain) if gain else None,
            section=monodromy_columns.Axes(few, 1 / setup.frozen_exponent[list(few)]) if few else None,
            has_tangent=tangent,
            checks_every_step=limit < math.inf,
            inverse_epsilon=np.array([1 / setup.epsilon]),
            limit=np.array([limit * limit], dtype=float),
            rows=aligned_zeros(self.layout.lane_rows, lanes),
            forces=aligned_zeros(buffers, self.layout.force_rows, lanes),
            stages=aligned_zeros(2 * integrator.runge_kutta, 2 * setup.dimension + 1, lanes),
        )
        self.force: MachineCode | PluginForce
        if program:
            self.force = compile_force(program, setup.dimension, lanes)
        elif few:
            self.force = VariationForce(potential, flow.rows, self.columns, flow.forces)
        else:
            callback = DifferencedForce if gain else PluginForce
            self.force = callback(potential, entries, flow.rows[: setup.dimension], flow.forces, steps)
        self.work = sum(len(block) ** 3 for block in self.layout.coupled)
        self.work += sum(4 * products_a_drift(len(block)) for block in self.layout.groups if gain)
        self.kernel = stepping.compile_advance(flow)
        self.workspace_bytes = 8 * lanes * (doubles + 3 * self.layout.frame_doubles // 2)

    def advance(
        self,
        state: Floats,
        times: Floats,
        recorded: Floats | None = None,
        allow_nan: bool = False,
        keys: Keys | None = None,
    ) -> Floats:
        times, steps = np.ascontiguousarray(times, dtype=float), len(times) - 1
        marks = np.zeros(steps, np.int64) if recorded is None else np.not_equal(recorded, 0).astype(np.int64)
        # The kernel checks types and strides, but trusts these.
        fits = state.shape[1:] == (self.columns.width,) and marks.shape == (steps,)
        if not (fits and state.flags.writeable):
            raise ValueError(
                f"cannot advance the shape {state.shape} by {steps} steps with {len(marks)} marks."
            )
        history = aligned_empty(int(marks.sum()), self.columns.recorded, round_up(len(state)))
        arguments = self.force.address, state, len(state), times, steps, marks, history, history.shape[2]
        if isinstance(self.force, PluginForce):
            with self.force.serving(times[-1], allow_nan or self.discards):
                self.kernel(*arguments)
        else:
            self.kernel(*arguments)
        return history[:, :, : len(state)]

    def _squared_frequencies(self, positions: Floats) -> Floats:
        if not self.tangent:
            return super()._squared_frequencies(positions)
        mass, hessian = self.setup.mass, self.setup.potential.evaluate(positions, allow_nan=True)[2]
        return np.abs(hessian / np.sqrt(np.outer(mass, mass))).sum(axis=-1)

    def forces(self, x: Floats, time: float) -> Floats:
        """−∇V. The momentum after an instant from rest is many times quicker than a long formula in NumPy."""
        if not self.compiled:
            return -self.setup.potential.gradient(x, time)
        state, instant = self.start(x, 0 * x), np.array([time - 1e-9 * self.setup.stop, time])
        self.advance(state, instant)
        return self.momentum(state) / np.ptp(instant)

    def corrections(self, state: Floats) -> Complexes:
        """εb of the second order, (trajectory, block), in the order of `layout.groups`."""
        return state[:, self.columns["corrections"]].copy().view(complex)
