"""Connect a potential, compiled or plain NumPy, to the stepping kernel."""

import ctypes
import math

import numpy as np

from fgsmpi.common.arrays import Complexes, Floats
from fgsmpi.errors import RunError
from fgsmpi.extension.protocols import defines
from fgsmpi.extension.setup import Setup
from fgsmpi.formula.function import Formula, force_program, gradient_program
from fgsmpi.kernels import layout, stepping
from fgsmpi.kernels.native import FORCE_CALLBACK, NativeForce
from fgsmpi.kernels.target import WIDTH, aligned_zeros, round_up

from .integrators import Integrator

# Doubles in a batch. Compiled forces want the first-level cache; calls into Python want long arrays.
_COMPILED_BATCH, _PYTHON_BATCH = 3_000, 300_000
_POWER_ITERATIONS = 8


def _surely_finite(rows: Floats) -> bool:
    """By BLAS, several times quicker than `isfinite`. An overflow only costs a closer look."""
    return math.isfinite(np.vecdot(rows, rows).sum())


class Stepper:
    """Advances states: arrays with a row for each trajectory, as `kernels/layout.py` describes."""

    def __init__(
        self,
        setup: Setup,
        integrator: Integrator,
        max_prefactor: float | None,
        probe: Floats,
        tangent: bool = True,
        spare_hessians: bool = False,
    ) -> None:
        """`probe` is a batch of positions at which the potential can be called.

        Without `tangent`, trajectories are classical: no Hessian is formed, and the factor stays 1.
        """
        self.setup, self.integrator, self.tangent = setup, integrator, tangent
        self.discards = max_prefactor is not None
        entries = setup.potential.hessian_entries(probe) if tangent else None
        self.layout = layout.Layout(entries, setup.mass, setup.frozen_exponent)
        self._flat_entries = [i * setup.dimension + j for i, j in entries or []]
        self._failure: BaseException | None = None
        self._allow_nan = False
        if isinstance(source := setup.potential.source, Formula):
            program = force_program(source)[1] if tangent else gradient_program(source)
            self.native = NativeForce(program.instructions, program.outputs)
            address, lanes = self.native.address, self._lanes(_COMPILED_BATCH, 1, self.native.width)
        else:
            self._callback = FORCE_CALLBACK(self._call_plugin)
            address, lanes = (
                ctypes.cast(self._callback, ctypes.c_void_p).value or 0,
                self._lanes(_PYTHON_BATCH, least=128),
            )
        self._flow = stepping.Flow(
            force=address,
            kicks=np.array(integrator.kicks),
            drifts=np.array(integrator.drifts),
            runge_kutta=integrator.runge_kutta,
            epsilon=setup.epsilon if tangent else math.inf,
            max_prefactor=(tangent and max_prefactor) or math.inf,
            check_every_step=self.discards and tangent,
            rows=aligned_zeros(self.layout.lane_rows, lanes),
            forces=aligned_zeros(5 if integrator.runge_kutta else 1, self.layout.force_rows, lanes),
            stages=aligned_zeros(2, 2 * setup.dimension + 1, lanes),
        )
        self._buffers = {buffer.ctypes.data: buffer for buffer in self._flow.forces}
        self._tangent = (self.layout.axes(), *([self.layout.blocks(lanes)] if self.layout.coupled else []))
        self.workspace_bytes = 8 * lanes * (self._doubles_per_lane() + self.layout.frame_doubles // 2)

    def _doubles_per_lane(self) -> int:
        return self.layout.lane_rows + self.layout.force_rows + self.layout.frame_doubles

    def _lanes(self, doubles: int, least: int, width: int = WIDTH) -> int:
        # An odd number of vectors keeps the rows from landing in the same cache sets.
        return width * (max(doubles // self._doubles_per_lane(), least) // width | 1)

    def advance(
        self, state: Floats, times: Floats, recorded: Floats | None = None, allow_nan: bool = False
    ) -> Floats:
        """Step `state` in place. Returns (record, row, trajectory) for the steps marked in `recorded`.

        Its rows are the first of a state's, so the accessors below work on a transposed record.
        """
        recorded = np.zeros(len(times) - 1, dtype=bool) if recorded is None else recorded
        history = np.empty((np.count_nonzero(recorded), 2 * self.setup.dimension + 2, round_up(len(state))))
        kernel = stepping.advance_coupled if self.layout.coupled else stepping.advance_uncoupled
        self._allow_nan = allow_nan or self.discards
        with np.errstate(all="ignore"):
            failed = kernel(state, times, recorded, history, self._flow, *self._tangent)
        if failed:
            raise self._failure or RunError("a force call was interrupted.")
        return history[:, :, : len(state)]

    def _call_plugin(self, time: float, positions: int, out: int, count: int, stride: int) -> int:
        try:
            forces, m = self._buffers[out], self.setup.dimension
            x, potential = self._flow.rows[:m, :count].T, self.setup.potential
            live: slice | Floats = slice(count)
            if not _surely_finite(x.T):
                live = np.flatnonzero(np.isfinite(x).all(axis=1))
                forces[:-1], x = np.nan, x[live]
            if x.size:
                value, gradient, hessian = (
                    potential.derivatives(x, time, allow_nan=True)
                    if self.tangent
                    else (*self._value_and_gradient(x, time), x[:, :0])
                )
                entries = hessian.reshape(-1, m * m).T[self._flat_entries] if hessian.ndim == 3 else hessian.T
                forces[0, live], forces[1 : 1 + m, live], forces[1 + m : -1, live] = (
                    value,
                    gradient.T,
                    entries,
                )
                if not self._allow_nan and not _surely_finite(forces[:, :count]):
                    potential.require_finite((value, gradient, hessian), x, time)
        except BaseException as error:  # It cannot pass through the kernel.
            self._failure = error
            return 1
        return 0

    def _value_and_gradient(self, x: Floats, time: float) -> tuple[Floats, Floats]:
        potential = self.setup.potential
        if isinstance(potential.source, Formula):
            out = gradient_program(potential.source)(x, time)
            return out[:, 0], out[:, 1:]
        if defines(potential.source, "evaluate"):
            value, gradient, *_ = potential._together(x, time)
            return potential._real("value", value, len(x)), potential._real("gradient", gradient, *x.shape)
        return potential.value(x, time), potential.gradient(x, time)

    def fastest_frequency(self, positions: Floats) -> float:
        """About the largest √|∇²V/μ| at these positions and t = 0, of those that are finite."""
        setup = self.setup
        if self.tangent:
            hessian = setup.potential.evaluate(positions, allow_nan=True)[2]
            rates = np.abs(hessian / np.sqrt(np.outer(setup.mass, setup.mass))).sum(axis=-1)
        else:
            rates = self._largest_eigenvalues(positions)
        return math.sqrt(np.max(rates, initial=0, where=np.isfinite(rates)))

    def _largest_eigenvalues(self, positions: Floats) -> Floats:
        """Of the mass-weighted Hessian, in size, by power iteration on differences of the gradient."""
        setup, root_mass = self.setup, np.sqrt(self.setup.mass)
        gradient = self._value_and_gradient(positions, 0.0)[1]
        direction = np.tile(np.random.default_rng(0).normal(size=setup.dimension), (len(positions), 1))
        largest = np.zeros(len(positions))
        with np.errstate(all="ignore"):
            for _ in range(min(_POWER_ITERATIONS, 2 * setup.dimension - 1)):
                shift = direction / root_mass
                shift *= 0.01 / np.linalg.norm(shift / setup.width, axis=1, keepdims=True)
                shift = np.nan_to_num(shift, posinf=0, neginf=0)
                direction = (self._value_and_gradient(positions + shift, 0.0)[1] - gradient) / root_mass
                growth = np.linalg.norm(direction, axis=1) / np.linalg.norm(shift * root_mass, axis=1)
                largest = np.fmax(largest, growth)
        return largest

    def position(self, state: Floats) -> Floats:
        return state[:, : self.setup.dimension]

    def momentum(self, state: Floats) -> Floats:
        return state[:, self.setup.dimension : 2 * self.setup.dimension]

    def scalar(self, state: Floats, offset: int) -> Floats:
        return state[:, 2 * self.setup.dimension + offset]

    def factor(self, state: Floats) -> Complexes:
        """R exp(iS/ε); NaN for a lost trajectory."""
        factor = np.empty(len(state), dtype=complex)
        factor.real, factor.imag = self.scalar(state, layout.FACTOR), self.scalar(state, layout.FACTOR + 1)
        return factor

    def energy(self, state: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return self.momentum(state) ** 2 @ (0.5 / self.setup.mass) + self.scalar(state, layout.POTENTIAL)

    def start(self, position: Floats, momentum: Floats, allow_nan: bool = False) -> Floats:
        state = self.layout.initial_state(position, momentum)
        self.advance(state, np.zeros(1), allow_nan=allow_nan)
        self.scalar(state, layout.FACTOR)[~np.isfinite(self.energy(state))] = np.nan
        return state
