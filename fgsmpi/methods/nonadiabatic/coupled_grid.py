"""The reference solver for coupled surfaces: Strang splitting on a Fourier grid, with a ψ for each state."""

import functools
import time as clock
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import fft

from fgsmpi import JobError, Result
from fgsmpi.common import memory
from fgsmpi.common.arrays import Floats, Indices
from fgsmpi.engine import Schedule, Team
from fgsmpi.model.model import Model
from fgsmpi.observables.population import Basis, Population
from fgsmpi.plugin_api.guards import finite
from fgsmpi.reference.box import Box
from fgsmpi.reference.exact_values import exact_value
from fgsmpi.reference.solve import thermal_eigenstates
from fgsmpi.reference.split_step import GridState, SplitStep, edge_shares

from .coupled_ensemble import CoupledEnsemble
from .coupled_stepper import basis_states
from .halving import MeanStepSearch
from .rules import Rule

_TOLERANCES = 1e-4, 1e-4, 3e-3
"""Of a population, by dimension. In three, a finer one takes many minutes."""
_SINGLE_PRECISION = 1e-3
"""From this tolerance on, which halves the time."""
_SCOUTS, _CHECK_EVERY = 256, 16
_POINTS_AT_ONCE = 2**12
_MOST_PRODUCTS = 1e13
"""Some hours."""


class CoupledSplitStep(SplitStep):
    """ψ is (state, …). A step is half a drift, a kick by the matrix at its middle, and half a drift."""

    def __init__(
        self, model: Model, ensemble: CoupledEnsemble, box: Box, tolerance: float, state: Any
    ) -> None:
        """`state` is a wavefunction of the nuclei, and a state of the job's electronic basis."""
        super().__init__(model, box, tolerance, state[0])
        self._matrix, self._size = ensemble.stepper.potential, ensemble.stepper.size
        self._points = np.stack(np.broadcast_arrays(*self.x), axis=-1).reshape(-1, len(self.x))
        self._type = np.complex64 if tolerance >= _SINGLE_PRECISION else np.complex128
        self._rotation = functools.lru_cache(1)(self._propagator)
        self._states = functools.lru_cache(2)(self._basis_states)
        self._electronic = np.eye(self._size)[:, state[1], None]
        if ensemble.basis != "diabatic":
            # An eigenvector has any phase at each point. Take the one nearest to that at the packet's peak.
            vectors = self._states(ensemble.basis, 0.0)[:, state[1]]
            peak = vectors[:, np.argmax(np.abs(self.initial))]
            self._electronic = vectors * np.exp(-1j * np.angle(peak.conj() @ vectors))

    def _over_points(self, function: Any) -> Any:
        """From points to their matrices, as (row, column, point)."""
        parts = np.array_split(self._points, -(-len(self._points) // _POINTS_AT_ONCE))
        return np.concatenate(
            [np.moveaxis(function(x), 0, -1).astype(self._type, order="C") for x in parts], -1
        )

    def _matrices(self, x: Floats, time: float) -> Any:
        advice = " The reference solver needs V on its whole grid."
        return finite(self._matrix.label, self._matrix.matrices(x, time), x, time, advice)

    def _propagator(self, time: float, step: float) -> Any:
        def exponential(x: Floats) -> Any:
            energies, vectors = np.linalg.eigh(self._matrices(x, time))
            turned = vectors * np.exp(-1j * step / self.box.epsilon * energies)[:, None]
            return turned @ vectors.conj().swapaxes(1, 2)

        return self._over_points(exponential)

    def _basis_states(self, basis: Basis, time: float) -> Any:
        return self._over_points(lambda x: basis_states(self._matrix, x, time, basis))

    def populations(self, psi: Any, basis: Basis, time: float) -> Floats:
        flat = psi.reshape(self._size, -1)
        if basis != "diabatic":
            flat = np.einsum("ikp,ip->kp", self._states(basis, time * self._varies), flat.conj())
        sizes = np.sum(np.abs(flat) ** 2, axis=1, dtype=float)
        return sizes / sizes.sum()

    def potential_energy(self, psi: Any, time: float) -> float:
        flat, matrices = psi.reshape(self._size, -1), self._over_points(lambda x: self._matrices(x, time))
        return float(np.einsum("ip,ijp,jp->p", flat.conj(), matrices, flat).real.sum() * self.cell)

    def evolve(self, times: Floats, counts: Indices) -> Iterator[Any]:
        """It ends early once ψ has `reached` an end of the box."""
        axes = tuple(range(1, 1 + len(self.x)))
        psi = (
            (self._electronic * self.initial.ravel())
            .reshape(-1, *self.box.shape)
            .astype(self._type, order="C")
        )
        self.reached[:], taken = False, 0
        yield _CoupledState(self, 0.0, psi)
        for start, end, count in zip(times, times[1:], counts, strict=False):
            step = float(f"{(end - start) / count:.11g}")  # Equal intervals then share their factors.
            half = self._drift(step / 2)
            half, whole, modes = (
                half.astype(self._type),
                (half**2).astype(self._type),
                fft.fftn(psi, axes=axes),
            )
            modes *= half
            for index in range(1, count + 1):
                psi = self._kicked(
                    fft.ifftn(modes, axes=axes, overwrite_x=True), start + (index - 0.5) * step, step
                )
                checks, taken = taken % _CHECK_EVERY == 0 or (index, end) == (count, times[-1]), taken + 1
                modes = fft.fftn(psi, axes=axes, overwrite_x=not checks)
                if checks and self._reaches_an_end(psi, modes):
                    return
                modes *= half if index == count else whole
            yield _CoupledState(self, end, psi := fft.ifftn(modes, axes=axes, overwrite_x=True))

    def _kicked(self, psi: Any, time: float, step: float) -> Any:
        rotation, flat = self._rotation(time * self._varies, step), psi.reshape(self._size, -1)
        for first in range(0, flat.shape[1], _POINTS_AT_ONCE):
            part = slice(first, first + _POINTS_AT_ONCE)
            total = rotation[:, 0, part] * flat[0, part]
            for state in range(1, self._size):
                total += rotation[:, state, part] * flat[state, part]
            flat[:, part] = total
        return flat.reshape(psi.shape)

    def _reaches_an_end(self, psi: Any, modes: Any) -> bool:
        position, momentum = (np.sum(np.abs(side) ** 2, axis=0) for side in (psi, modes))
        # What wraps round may interfere, so a small tolerance needs a far smaller share.
        limit = self._tolerance**1.5 * 3
        self.reached |= [edge_shares(side, self.edge) > limit for side in (position, fft.fftshift(momentum))]
        return bool(self.reached.any())


class _CoupledState:
    """For the nuclei, the sum over the states of what a GridState gives."""

    def __init__(self, solver: CoupledSplitStep, time: float, psi: Any) -> None:
        self.solver, self.time, self.psi = solver, time, psi

    def _parts(self) -> list[GridState]:
        return [GridState(self.solver, self.time, psi.astype(complex)) for psi in self.psi]

    def moment(self, monomial: tuple[int, ...]) -> float:
        return sum(part.moment(monomial) for part in self._parts())

    def density(self, variables: Sequence[int]) -> tuple[Any, Floats]:
        spans, densities = zip(*(part.density(variables) for part in self._parts()), strict=True)
        return spans[0], np.sum(densities, axis=0)

    def field(self, grid: Any, with_gradient: bool) -> Any:
        """Only its size has a meaning, which is all that the mean of a formula on a grid takes."""
        fields = [part.field(grid, False) for part in self._parts()]
        return type(fields[0])(np.linalg.norm([field.value for field in fields], axis=0), None)

    def potential_energy(self) -> float:
        return self.solver.potential_energy(self.psi, self.time)


def _population(source: Population, state: _CoupledState) -> Floats:
    return source.members @ state.solver.populations(state.psi, source.basis, state.time)


class CoupledReference:
    """Widens the box, and halves the step, until the populations and the other observables have settled."""

    def __init__(self, model: Model, ensemble: CoupledEnsemble) -> None:
        self._model, self._ensemble, setup = model, ensemble, model.setup
        if ensemble.stepper.potential.baths or setup.dimension > 3:
            what = (
                "no [[bath]]"
                if ensemble.stepper.potential.baths
                else f"up to 3 dimensions, not {setup.dimension}"
            )
            raise JobError(f"no exact solver fits: split-step takes {what}.")
        self._ways: dict[Any, Any] = {
            each: functools.partial(_population, each.source)
            if isinstance(each.source, Population)
            else exact_value(each, True)
            for each in model.observables
        }
        observed = [each.times for each in model.observables if each.times is not None]
        step = (
            model.job.time.step
            or 2 * MeanStepSearch(ensemble, setup.stop, observed, Team()).choose(model.resolving_step, "")[0]
        )
        self._schedule = schedule = Schedule(setup.stop, min(step, model.resolving_step), observed)
        self._asked = {
            each: schedule.steps_at(each.times) for each, way in self._ways.items() if callable(way)
        }
        self._steps = np.unique(np.concatenate([[0], *self._asked.values()]))
        self._box: Box = self._first_box()
        self._split = 1

    def _first_box(self) -> Box:
        """The range of some trajectories that hop, with a margin. The solver checks it as it goes."""
        ensemble, setup, schedule = self._ensemble, self._model.setup, self._schedule
        stepper, numbers = ensemble.stepper.under(Rule("fewest-switches")), np.arange(_SCOUTS)
        state = ensemble.start(setup.uniforms(_SCOUTS, ensemble.uniforms), 0 * numbers, stepper.rule)[0]
        stride, ends = -(-max(self._steps[-1], 1) // 512), np.full(4 * setup.dimension, -np.inf)
        for step in range(0, self._steps[-1] + stride, stride):
            z = np.hstack([stepper.position(state), stepper.momentum(state)])
            # A stray trajectory holds too little of ψ to matter at a rough tolerance.
            ends = np.maximum(ends, np.quantile(np.hstack([-z, z]), 0.99, axis=0))
            stepper.advance(
                state, schedule.span(min(step, schedule.steps), min(step + stride, schedule.steps))
            )
        if not np.isfinite(ends).all():
            raise JobError(
                "part of the state escapes to infinity, so no grid holds it. Try an earlier time.stop."
            )
        margin = 1.5 * np.concatenate([setup.width, setup.epsilon / setup.width])
        ends = (ends.reshape(2, -1) + margin).T * [-1, 1]
        return Box(ends[: setup.dimension], ends[setup.dimension :], setup.epsilon)

    def _require_room(self, box: Box, steps: float) -> None:
        products = float(np.prod(box.least_points)) * (self._ensemble.stepper.size + 2) ** 2
        if products * 64 > memory.node_memory() or products * steps > _MOST_PRODUCTS:
            raise JobError(
                f"a split-step solution needs {np.prod(box.least_points):.2g} grid points for each state "
                f"and at least {steps:.0f} steps, which does not fit this machine's memory or a few hours. "
                "Try an earlier time.stop, or a larger --tolerance."
            )

    def _run(self, state: Any, tolerance: float, split: int) -> dict[Any, Any]:
        """The observables; and under None, the diabatic populations at all their times."""
        counts = np.diff(self._steps) * split
        while True:
            self._require_room(self._box, counts.sum())
            solver = CoupledSplitStep(self._model, self._ensemble, self._box, tolerance, state)
            values: dict[Any, Any] = {each: [] for each in (None, *self._asked)}
            for step, found in zip(
                self._steps, solver.evolve(self._schedule.times(self._steps), counts), strict=False
            ):
                values[None].append(solver.populations(found.psi, "diabatic", found.time))
                for each in (each for each, steps in self._asked.items() if step in steps):
                    values[each].append(self._ways[each](found))
            if not solver.reached.any():
                return {each: np.array(series) for each, series in values.items()}
            self._box = self._box.widened(*solver.reached)

    def _refined(self, state: Any, tolerance: float) -> tuple[dict[Any, Any], dict[Any, Any]]:
        """Values and errors. The error is of second order, so two steps give its size, and a better value."""
        fine = self._run(state, tolerance, self._split)
        while True:
            coarse, fine = fine, self._run(state, tolerance, 2 * self._split)
            errors = {each: (fine[each] - coarse[each]) / 3 for each in fine}
            scales = {
                each: 1 if each is None or isinstance(each.source, Population) else self._scale(each, fine)
                for each in fine
            }
            if all(np.abs(errors[each]).max() <= tolerance * scales[each] for each in fine):
                return {each: fine[each] + errors[each] for each in fine}, errors
            self._split *= 2

    def _scale(self, observable: Any, values: dict[Any, Any]) -> float:
        """A mean that is zero by symmetry never settles relative to itself, so the scale has a floor."""
        return max(float(np.abs(values[observable]).max()), 0.01)

    def solve(self, tolerance: float | None) -> Result:
        model, began, said = self._model, clock.perf_counter(), len(self._model.setup.warnings)
        tolerance = tolerance or _TOLERANCES[model.setup.dimension - 1]
        levels, components = (
            thermal_eigenstates(model.setup.initial, tolerance / 4),
            self._ensemble.components,
        )
        values, errors = dict.fromkeys((None, *self._asked), 0.0), dict.fromkeys((None, *self._asked), 0.0)
        for share, _, wavefunction in levels:
            own = min(tolerance / share / len(levels), max(0.01, tolerance))
            for component in components:
                found, deviations = self._refined((wavefunction, component), own)
                for each in found:
                    values[each] += share / len(components) * found[each]
                    errors[each] += share / len(components) * np.abs(deviations[each])
        observations = {
            each.name: each.observation(self._schedule.times(steps), values[each], np.asarray(errors[each]))
            for each, steps in self._asked.items()
        }
        note = (
            f"split-step: {' × '.join(map(str, self._box.shape))} points for each state, "
            f"{2 * self._split * self._steps[-1]} steps, populations to {tolerance:.0e}"
        ) + f", over {len(levels)} thermal levels" * (len(levels) > 1)
        left_out = (
            f"{each.label} {way}, and is left out." for each, way in self._ways.items() if not callable(way)
        )
        warnings = *model.setup.warnings[said:], *left_out
        return model.exact_result("split-step", observations, [note], warnings, clock.perf_counter() - began)
