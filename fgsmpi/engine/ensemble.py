"""All of a job's trajectories, any of which any rank can draw by its number."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cached_property
from typing import cast

import numpy as np

from fgsmpi import JobError, Message, Packets, RunError
from fgsmpi.common.arrays import Complexes, Floats, Indices
from fgsmpi.job.tables import Sampling
from fgsmpi.plugin_api.checked import ESCAPE_ADVICE
from fgsmpi.plugin_api.guards import point_text
from fgsmpi.plugin_api.interruption import InterruptiblePotential
from fgsmpi.propagation.compiled_stepper import CompiledStepper
from fgsmpi.propagation.integrators import INTEGRATORS
from fgsmpi.propagation.schedule import Schedule
from fgsmpi.propagation.stepper import Stepper
from fgsmpi.sequences.blocks import shuffled_blocks
from fgsmpi.sequences.streams import Keys, Streams
from fgsmpi.units.messages import in_units

ORIGIN = np.dtype([("weight", complex), ("probability", float), ("energy", float)])
"""What a trajectory keeps of its start."""
_MOST_SOBOL_POINTS = 2**36

Draw = Callable[[Floats, Indices], tuple[Floats, Floats, Complexes, Floats]]
"""Uniform numbers (n, uniforms) and replicas (n), to positions, momenta, weights and probabilities."""


class Ensemble:
    shares_batches = True
    """Whether several ranks may hold the parts of one."""

    def __init__(
        self,
        sampling: Sampling,
        stepper: Stepper,
        probe: Packets,
        draw: Draw,
        uniforms: int,
        states: int = 1,
        sums_pairs: bool = False,
    ) -> None:
        """Each of several initial `states` has the job's trajectories, and replicas of its own:
        the replica r of the state s is the ensemble's replica r·states + s. All states are drawn
        from the same uniform numbers."""
        self.stepper, self.setup, self.probe, self._draw = stepper, stepper.setup, probe, draw
        self.states, self.replicas, self.uniforms = states, states * sampling.replicas, uniforms
        self.size = states * sampling.trajectories
        """The most that the job runs."""
        self.batch = sampling.batch if isinstance(sampling.batch, int) else None
        """None if all pairs are summed."""
        self.compiled = stepper.compiled
        self.seed, sobol = sampling.seed, sampling.sequence == "sobol"
        self._block = self.batch // self.replicas if sobol and sums_pairs and self.batch else None
        """The points that a replica gives to a batch, if it shuffles such blocks."""
        most = _MOST_SOBOL_POINTS // (2 if self._block else 1)
        if sobol and self.size > most * self.replicas:
            raise JobError(
                f"sampling.trajectories: a Sobol replica ends at {most:.1e} points. "
                'Use more replicas, or sequence = "random".'
            )
        self._streams = Streams(sampling.seed, sampling.replicas, uniforms, sobol)
        self.chunk_length = min(max(2**16 // self.setup.dimension, 256), 8192)
        """Trajectories that are handled at a time."""
        if self.compiled:
            # Compiled code cannot be interrupted, so one step of a chunk must stay short.
            self.chunk_length = min(self.chunk_length, max(2**27 // max(stepper.work, 1), 8))

    @cached_property
    def classical_stepper(self) -> CompiledStepper:
        """For probes that carry nothing but their centre."""
        own = self.stepper
        if isinstance(own, CompiledStepper) and own.is_classical:
            return own
        integrator = getattr(own, "integrator", INTEGRATORS["symplectic4"])
        return CompiledStepper(self.setup, integrator, np.inf, self.probe.position, tangent=False)

    def stoppable(self) -> AbstractContextManager[None]:
        """A block that may be left between two calls of the potential."""
        return cast(InterruptiblePotential, self.setup.potential).stoppable()

    def start(self, uniforms: Floats, replicas: Indices) -> tuple[Floats, Floats]:
        """The states and origins of the trajectories that these uniform numbers stand for."""
        q, p, weight, probability = self._draw(uniforms, replicas)
        state = self.stepper.start(q, p)
        origin = np.column_stack([weight.real, weight.imag, probability, self.stepper.energy(state)])
        return state, origin.view(ORIGIN)[:, 0]

    def draw(self, numbers: Indices) -> tuple[Floats, Floats]:
        points, replicas = np.divmod(numbers, self.replicas)
        if self._block:
            blocks, within = np.divmod(points, self._block)
            points = shuffled_blocks(blocks, replicas) * self._block + within
        return self.start(self._streams.points(replicas // self.states, points), replicas)

    def packets(self, state: Floats, origin: Floats, time: float) -> tuple[Packets, Complexes]:
        """With their weights. A lost trajectory has weight 0, at some harmless point.

        `state` may also be a transposed record.
        """
        stepper = self.stepper
        q, p = stepper.position(state).copy(order="K"), stepper.momentum(state).copy(order="K")
        weight = origin["weight"] * stepper.factor(state)
        if not np.isfinite(weight).all():
            lost = ~np.isfinite(weight)
            q[lost], p[lost], weight[lost] = self.probe.position[0], self.probe.momentum[0], 0
        return Packets(q, p, float(time)), weight

    def require_finite(self, state: Floats, numbers: range, schedule: Schedule) -> None:
        if not self.stepper.discards and (lost := ~np.isfinite(self.stepper.factor(state))).any():
            raise self._explain_loss(numbers[int(np.argmax(lost))], schedule)

    def _explain_loss(self, number: int, schedule: Schedule) -> RunError:
        """Follow one trajectory again, to where it stops being finite."""
        stepper = self.stepper
        state, _ = self.draw(np.array([number]))
        step, stride = 0, 256
        while step < schedule.steps and stride:
            trial, end = state.copy(), min(step + stride, schedule.steps)
            stepper.advance(
                trial, schedule.span(step, end), None, True, Keys(self.seed, np.array([number]), step)
            )
            if np.isfinite(stepper.factor(trial)[0]):
                state, step = trial, end
            else:
                stride //= 2
        time, x = schedule.time(step), point_text(stepper.position(state)[0])
        template = "trajectory {number} became non-finite after t = {time:.6g time}, at the position x = {x}."
        message = Message("lost", template + ESCAPE_ADVICE, number=number, time=time, x=x)
        return RunError(in_units(message, self.setup.output_units))
