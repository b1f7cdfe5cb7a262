"""Groups of trajectories that share their point of the classical axes.

Trajectory n is in the group n // batch, and group g in the replica g mod R. A group has two independent
halves, each a block of a sequence of its own.
"""

from abc import abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from fgsmpi import JobError, Packets, Setup
from fgsmpi.common.arrays import Complexes, Floats, Indices
from fgsmpi.engine import Ensemble, Exchanging, Shard, Team
from fgsmpi.engine.measurement import Task
from fgsmpi.engine.shard import pieces
from fgsmpi.job.bath_setup import SetupWithBaths
from fgsmpi.job.definition import Job
from fgsmpi.methods.classical.wigner import wigner_points
from fgsmpi.model.model import Model
from fgsmpi.propagation.compiled_stepper import CompiledStepper
from fgsmpi.propagation.integrators import INTEGRATORS
from fgsmpi.sequences.blocks import shuffled_blocks
from fgsmpi.sequences.streams import Streams

_POWER = 1.0


def _part(setup: Setup, state: dict[str, Any], axes: Indices) -> Setup:
    """The system and the initial state of these axes alone."""
    part = Setup(len(axes), setup.epsilon, setup.mass[axes], setup.frozen_exponent[axes], setup.power)
    table = {
        key: np.array(value)[np.ix_(*[axes] * np.ndim(value))].tolist() if isinstance(value, list) else value
        for key, value in state.items()
    }
    part.initial = part.build_initial(table)
    return part


def _with_baths(state: dict[str, Any], setup: Setup) -> dict[str, Any]:
    """A gaussian's table, extended to the axes of the job's baths."""
    if not isinstance(setup, SetupWithBaths) or state["kind"] != "gaussian":
        return state
    own, zeros = setup.own, 0 * setup.frequencies
    rest = {"position": zeros, "momentum": zeros, "quanta": zeros, "temperature": setup.temperatures}
    whole = {key: np.append(own.per_axis(state.get(key, 0)), values).tolist() for key, values in rest.items()}
    given, exponent = np.array(state["exponent"]), np.diag(setup.frozen_exponent)
    exponent[: own.dimension, : own.dimension] = given if given.ndim == 2 else np.diag(own.per_axis(given))
    return state | whole | {"exponent": (exponent if given.ndim == 2 else np.diag(exponent)).tolist()}


def _require_product(state: dict[str, Any], quantum: Indices, classical: Indices, setup: Setup) -> None:
    if state["kind"] != "gaussian":
        raise JobError(f'initial.kind: method = "mixed" starts from a gaussian, not from {state["kind"]}.')
    if np.ndim(state["exponent"]) == 2 and np.array(state["exponent"])[np.ix_(quantum, classical)].any():
        raise JobError(
            "initial.exponent: it couples a quantum axis to a classical one. Make those entries 0."
        )
    if setup.per_axis(state.get("temperature", 0))[quantum].any():
        raise JobError("initial.temperature: a quantum axis must start pure. Give a list, with 0 for those.")
    if setup.per_axis(state.get("quanta", 0))[classical].any():
        raise JobError(
            "initial.quanta: only a quantum axis can have any. Give a list, with 0 for the others."
        )


class Groups(Ensemble):
    batch: int
    shares_batches = False

    def __init__(self, job: Job, model: Model) -> None:
        sampling: Any = job.sampling
        setup, state = model.setup, _with_baths(job.document()["initial"], model.setup)
        self.quantum = np.array(sorted(sampling.quantum_axes)) - 1
        self.classical = np.setdiff1d(np.arange(setup.dimension), self.quantum)
        if self.quantum[-1] >= setup.dimension or not len(self.classical):
            raise JobError(
                f"sampling.quantum_axes: the dimension is {setup.dimension}, and these must be some of its "
                'axes, but not all. For all, use method = "herman-kluk".'
            )
        _require_product(state, self.quantum, self.classical, setup)
        self.centre = setup.per_axis(state["position"])
        setup.power = sampling.power or _POWER
        self.quantum_setup = _part(setup, state, self.quantum)
        self._bath = wigner_points(_part(setup, state, self.classical))
        self._split = self.quantum_setup.initial.uniforms
        integrator, few = INTEGRATORS[job.time.integrator], tuple(self.quantum.tolist())
        stepper = CompiledStepper(
            setup, integrator, sampling.max_prefactor, model.probe.position, False, few=few
        )
        super().__init__(sampling, stepper, model.probe, self._points, self._split + self._bath.uniforms)
        sobol = sampling.sequence == "sobol"
        self._halves, self._baths = (
            Streams(sampling.seed, 3 * self.replicas, count, sobol)
            for count in (self._split, self._bath.uniforms)
        )

    def _points(self, uniforms: Floats, replicas: Indices) -> tuple[Floats, Floats, Complexes, Floats]:
        q, p = np.empty((2, len(uniforms), self.setup.dimension))
        own, others = np.hsplit(uniforms, [self._split])
        q[:, self.quantum], p[:, self.quantum], weight, probability = self.quantum_setup.initial.draw(own)
        q[:, self.classical], p[:, self.classical], *_ = self._bath.draw(others)
        return q, p, weight, probability

    def draw(self, numbers: Indices) -> tuple[Floats, Floats]:
        groups, members = np.divmod(numbers, self.batch)
        (places, replicas), (halves, points) = (
            np.divmod(groups, self.replicas),
            np.divmod(members, self.batch // 2),
        )
        streams = 3 * replicas + halves
        own = self._halves.points(streams, shuffled_blocks(places, streams) * (self.batch // 2) + points)
        return self.start(np.hstack([own, self._baths.points(3 * replicas + 2, places)]), replicas)


class Group(NamedTuple):
    number: int
    packets: Packets
    weight: Complexes
    """Over the size of a half."""
    probability: Floats


class ByGroup(Exchanging):
    """A measurement that takes in whole groups."""

    ensemble: Groups
    phase = "pairs"
    needs_whole_batches = True

    @abstractmethod
    def add_group(self, group: Group, step: int) -> None: ...

    def group(self, shard: Shard, rows: slice | Indices, number: int, step: int) -> Group:
        packets, weight = shard.packets(rows, self.schedule.time(step))
        return Group(number, packets, weight / (len(weight) / 2), shard.origin["probability"][rows])

    def measure(self, shard: Shard, step: int, team: Team) -> Iterator[Task]:
        yield self._add_pending(shard, step)

    def _add_pending(self, shard: Shard, step: int) -> Iterator[None]:
        size = self.ensemble.batch
        for rows in pieces(slice(0, len(shard.numbers)), size):
            if shard.pending[rows.start]:
                self.add_group(self.group(shard, rows, shard.numbers[rows.start] // size, step), step)
                shard.pending[rows] = False
                yield
