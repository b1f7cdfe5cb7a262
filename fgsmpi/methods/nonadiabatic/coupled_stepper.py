"""Connect a matrix potential and a rule to the stepping kernel, and read populations off its records."""

import contextlib
import copy
from typing import Any, Self, cast

import numpy as np

from fgsmpi import Setup
from fgsmpi.common.arrays import Floats
from fgsmpi.formula.matrix import Matrix
from fgsmpi.jit import WIDTH, aligned_empty, aligned_zeros, round_up
from fgsmpi.observables.population import Basis
from fgsmpi.plugin_api.checked_matrix import CheckedMatrix
from fgsmpi.propagation.stepper import Stepper
from fgsmpi.sequences.streams import Keys

from . import coupled_step, jacobi, lanes
from .rules import Rule
from .surfaces import Surfaces

_HOPPING = {"mash": lanes.MASH, "fewest-switches": lanes.FEWEST_SWITCHES}


class CoupledStepper(Stepper):
    order = 2

    def __init__(
        self, setup: Setup, rule: Rule, is_driven: bool, records_nuclei: bool, discards: bool
    ) -> None:
        self.setup, self.rule, self.records_nuclei, self.discards = setup, rule, records_nuclei, discards
        self.potential = potential = cast(CheckedMatrix, setup.potential)
        matrix, baths, own = potential.matrix, potential.baths, np.ones(potential.own_axes, np.int64)
        self.size, self._parts = matrix.size, 1 + matrix.is_complex
        self.columns = lanes.columns(setup.dimension, self.size, self._parts, records_nuclei)
        self._surfaces = surfaces = Surfaces(potential, self.columns.width)
        axes = lanes.Axes(
            edges=np.cumsum([0, *own, *(len(bath.couplings) for bath in baths)]),
            coupling=np.concatenate([1.0 * own, *(bath.couplings for bath in baths)]),
            stiffness=np.concatenate([matrix.stiffness, *(bath.frequencies**2 for bath in baths)]),
            inverse_mass=1 / setup.mass,
        )
        self._flow = lanes.Flow(
            columns=self.columns,
            axes=axes,
            surfaces=surfaces.tables,
            jacobi=jacobi.tables(self.size, self._parts, is_driven),
            inverse_epsilon=np.array([1 / setup.epsilon]),
            is_driven=is_driven,
            rows=aligned_zeros(surfaces.lanes // WIDTH, lanes.row_count(self.columns), WIDTH),
            work=aligned_zeros(4 * self.size * 2 * WIDTH),
            switches=np.zeros(3, np.int64),
            numbers=np.zeros(2),
        )
        self._kernel = coupled_step.compile_advance(self._flow)
        self.compiled, self.work = not potential.is_plugin, self.size**3 * self._parts**2
        self.workspace_bytes = self._flow.rows.nbytes + 2 * surfaces.tables.matrix.nbytes

    def under(self, rule: Rule) -> Self:
        """The same kernel, with another rule."""
        other = copy.copy(self)
        other.rule = rule
        return other

    def advance(
        self,
        state: Floats,
        times: Floats,
        recorded: Floats | None = None,
        allow_nan: bool = False,
        keys: Keys | None = None,
    ) -> Floats:
        """A trajectory carries the key of its own random numbers."""
        times, steps, rule = np.ascontiguousarray(times, dtype=float), len(times) - 1, self.rule
        marks = np.zeros(steps, np.int64) if recorded is None else np.not_equal(recorded, 0).astype(np.int64)
        if state.shape[1:] != (self.columns.width,) or marks.shape != (steps,) or not state.flags.writeable:
            raise ValueError(
                f"cannot advance the shape {state.shape} by {steps} steps with {len(marks)} marks."
            )
        kind = _HOPPING.get(rule.name, lanes.MEAN_FIELD)
        self._flow.switches[:] = kind, rule.decoherence is not None, rule.rescales_velocity
        self._flow.numbers[:] = rule.gain(self.size) if kind == lanes.MEAN_FIELD else 1, rule.decoherence or 0
        history = aligned_empty(int(marks.sum()), self.columns.recorded, round_up(len(state)))
        plugin, arguments = self._surfaces.plugin, (state, len(state), times, steps, marks, history)
        with plugin.serving(times[-1], True) if plugin else contextlib.nullcontext():
            self._kernel(*self._surfaces.addresses, *arguments, history.shape[2])
        return history[:, :, : len(state)]

    def eigenvectors(self, record: Floats, times: Floats, basis: Basis) -> Any:
        """(time, eigenvector, state of the basis, n), from a record, (time, column, n)."""
        count, size = record.shape[2], self.size
        if basis == "adiabatic":
            order = np.argsort(record[:, self.columns["energies"]], axis=1, kind="stable")
            return 1.0 * (order[:, None] == np.arange(size)[:, None, None])
        parts = record[:, self.columns["vectors"]].reshape(len(record), size, size, self._parts, count)
        vectors = parts[..., 0, :] + 1j * parts[..., 1, :] if self._parts == 2 else parts[..., 0, :]
        if basis == "diabatic":
            return vectors
        turned = []
        for each, row, time in zip(vectors, record, times, strict=True):
            states = basis_states(self.potential, np.nan_to_num(self.position(row.T)), time, basis)
            turned.append((np.ascontiguousarray(each.transpose(2, 0, 1)) @ states).transpose(1, 2, 0))
        return np.array(turned)

    def populations(self, record: Floats, times: Floats, basis: Basis = "diabatic") -> Floats:
        """(time, state, n)"""
        amplitudes = record[:, self.columns["amplitudes"]].reshape(len(record), self.size, 2, record.shape[2])
        vectors = self.eigenvectors(record, times, basis)
        return self.rule.populations(amplitudes, record[:, self.columns["active"]], vectors)


def basis_states(potential: CheckedMatrix, x: Floats, time: float, basis: Basis) -> Any:
    """(n, diabatic state, adiabatic or spin-free state), in order of energy in each block."""
    matrices, matrix = potential.matrices(x, time), potential.matrix
    if basis == "adiabatic":
        return np.linalg.eigh(matrices)[1]
    matrices = (matrices - cast(Matrix, matrix.spin_orbit).value(x, time)).real
    states = np.zeros(matrices.shape)
    for block in (slice(block.start, block.stop) for block in matrix.blocks):
        states[:, block, block] = np.linalg.eigh(matrices[:, block, block])[1]
    return states
