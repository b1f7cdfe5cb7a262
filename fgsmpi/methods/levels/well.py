"""Build a `[levels]` job: the potential about a minimum, in coordinates whose axes are its normal modes."""

import itertools
import math
from functools import cached_property

import numpy as np

from fgsmpi import Formula, JobError, Message, Packets, Potential, Setup
from fgsmpi.common import limits
from fgsmpi.common.arrays import Floats, Indices
from fgsmpi.formula.function import substituted
from fgsmpi.job.definition import Job
from fgsmpi.job.tables import Time
from fgsmpi.model.model import Model
from fgsmpi.plugin_api.checked import CheckedPotential
from fgsmpi.plugin_api.guards import point_text
from fgsmpi.plugin_api.interruption import InterruptiblePotential
from fgsmpi.propagation.integrators import INTEGRATORS
from fgsmpi.propagation.normal_modes import NormalModes, find_minimum, normal_modes
from fgsmpi.states.vpt2 import taylor

from . import perturbative
from .dipole import dipole_formulas, find_dipole
from .level_list import NAME, QUANTITIES, Estimate, LevelList
from .level_tables import Levels
from .mode_properties import mode_properties
from .tori import Tori

_FAST_PERIODS, _SLOW_PERIODS = 64, 6
_FEWEST_PERIODS = 2
_STEP_SHARES = {"symplectic4": 1.0, "rk4": 0.15, "verlet": 0.05}
"""Of the time between two samples. Each keeps the fastest frequency right to about 1e-4, or better."""
_SMALL_ACTION = 0.03
"""The step's error is scaled up with the shifts, so a smaller `action_scale` needs shorter steps."""
_LARGEST_SUBSTITUTION = 24
"""The dimension up to which a formula stays compiled in rotated coordinates. Its Hessian grows as m³."""
_PROBE_SIZE = 5


def sampling_interval(frequencies: Floats) -> float:
    """The time between samples of f. The shifts of hundreds of modes would fold at a longer one."""
    return min(0.7 / frequencies.max(), 150 / frequencies.sum())


def settle_levels(job: Job) -> tuple[Levels, Time]:
    """The tables with `position` at the minimum, and with the times that the modes there call for."""
    setup, levels = job.setup(), job.own_tables[NAME]
    minimum = setup.per_axis(levels.position)
    minimum = find_minimum(setup.potential, minimum, setup.mass, setup.epsilon)
    if _fit_differences(setup, job, minimum):
        minimum = find_minimum(setup.potential, minimum, setup.mass, setup.epsilon)
    frequencies = normal_modes(setup.potential, minimum, setup.mass, setup.epsilon).frequencies
    fastest, slowest = 2 * math.pi / frequencies.max(), 2 * math.pi / frequencies.min()
    stop = job.time.stop or float(f"{max(_FAST_PERIODS * fastest, _SLOW_PERIODS * slowest):.6g}")
    order, share = INTEGRATORS[job.time.integrator].order, _STEP_SHARES[job.time.integrator]
    share *= min((levels.action_scale or 1) / _SMALL_ACTION, 1) ** (1 / order)
    step = job.time.step or float(f"{share * sampling_interval(frequencies):.6g}")
    if stop < _FEWEST_PERIODS * max(slowest, 4 * step):
        raise JobError(
            f"time.stop: {stop:g} is too short for a spectrum. It needs {_FEWEST_PERIODS} periods of the "
            f"slowest mode, {_FEWEST_PERIODS * slowest:.3g}, and {4 * _FEWEST_PERIODS} steps. Leave it out."
        )
    if stop > limits.OBSERVED_TIMES * sampling_interval(frequencies):
        raise JobError(
            f"time.stop: {stop:g} is {stop / fastest:.0f} periods of the fastest mode, which is past the "
            f"limit of {limits.OBSERVED_TIMES:.0e} observed times. The slowest mode has the period "
            f"{slowest:.3g}. Shorten the run, or take such a mode out of the potential."
        )
    tolerance = levels.tolerance and setup.in_energy_unit(levels.tolerance)
    return (
        levels.model_copy(update={"position": minimum.tolist(), "tolerance": tolerance}),
        job.time.model_copy(update={"stop": stop, "step": step}),
    )


def _fit_differences(setup: Setup, job: Job, minimum: Floats) -> bool:
    """Scale the steps of finite differences to the ground state. Returns whether that could matter."""
    source = setup.potential.source
    if isinstance(source, Formula) or getattr(source, "difference_step", None) is not None:
        return False
    curvatures = np.diag(setup.potential.evaluate(minimum[None], allow_nan=True)[2][0])
    if np.all(curvatures > 0):
        widths = np.sqrt(setup.epsilon / np.sqrt(setup.mass * curvatures))
        setup.potential = CheckedPotential(job.potential.kind, source, widths)
    return True


class _Rotated(Potential):
    """The potential of y that another is at x = origin + matrix y."""

    def __init__(self, potential: CheckedPotential, origin: Floats, matrix: Floats) -> None:
        self._potential, self._origin, self._matrix = potential, origin, matrix
        self.depends_on_time = getattr(potential.source, "depends_on_time", None)
        steps = potential.hessian_steps(origin[None])
        self._by_differences = steps is not None
        if steps is not None:
            self.difference_step = 1 / np.linalg.norm(matrix.T / steps, axis=1)

    def value(self, x: Floats, t: float) -> Floats:
        return self._potential.value(self._origin + x @ self._matrix.T, t)

    def evaluate(self, x: Floats, t: float) -> tuple[Floats, ...]:
        points, matrix = self._origin + x @ self._matrix.T, self._matrix
        if self._by_differences:
            value, gradient = self._potential.value_and_gradient(points, t)
            return value, gradient @ matrix
        value, gradient, hessian = self._potential.evaluate(points, t, allow_nan=True)
        return value, gradient @ matrix, matrix.T @ hessian @ matrix


class Well(Model):
    """Its `setup` has γ = μω, and ε times `levels.action_scale`. There is no initial state or observable."""

    quantities = QUANTITIES

    def __init__(self, job: Job) -> None:
        own, levels = job.setup(), job.own_tables[NAME]
        minimum = own.per_axis(levels.position)
        _fit_differences(own, job, minimum)
        modes = normal_modes(own.potential, minimum, own.mass, own.epsilon)
        source, mass, centre = _along_modes(own, modes)
        epsilon, m = own.epsilon * (levels.action_scale or 1), own.dimension
        setup = Setup(m, epsilon, mass, mass * modes.frequencies, stop=job.time.stop)
        setup.potential = InterruptiblePotential(job.potential.kind, source, setup.width)
        super().__init__(job, setup)
        self.potential.energy_unit = own.potential.energy_unit
        quanta, unit = _quanta(levels.states, m), own.potential.per_energy_unit
        self.wanted = LevelList(quanta, modes, own.epsilon, unit, **mode_properties(own, modes, quanta[1:]))
        self._own, self.dipole_formulas = own, dipole_formulas(job, own)
        self._moves = modes.displacements(own.mass, own.epsilon)
        self.source = own.potential.source
        """The potential as the job built it."""
        self.tori = Tori(self.wanted.quanta, modes.frequencies, centre, mass, epsilon, modes.energy)
        self.probe = Packets(*self.tori.points(np.zeros(_PROBE_SIZE, int), setup.uniforms(_PROBE_SIZE, m)))
        if self.depends_on_time:
            raise JobError("levels: the potential depends on time, so it has no levels.")
        setup.notes, setup.warnings = own.notes, own.warnings
        if minimum.any() or modes.vectors is not None:
            lowest = own.energy_text(modes.energy, 6)
            order = "along the axes" if modes.vectors is None else "counted from the softest"
            template = "minimum at x = {x}, where V = {lowest}; the modes are {order}"
            setup.notes.append(
                Message("minimum", template, x=point_text(minimum), lowest=lowest, order=order)
            )
        if epsilon != own.epsilon:
            setup.notes.append(
                f"the shifts are extrapolated from {levels.action_scale:g} of the action, "
                "and so are no better than second-order perturbation theory (VPT2)"
            )

    @cached_property
    def series(self) -> taylor.Series:
        own, modes = self._own, self.wanted.modes
        dipole, quanta = find_dipole(self.dipole_formulas, own), own.epsilon * modes.frequencies
        return taylor.expand(own.potential, dipole, modes.minimum, self._moves, quanta)

    @cached_property
    def perturbative(self) -> Estimate | None:
        """The GVPT2 levels; None if the potential fails near its minimum."""
        series = self.series
        is_whole = np.isfinite(series.cubic).all() and np.isfinite(series.paired).all()
        return perturbative.solve(series, self.wanted.quanta) if is_whole else None

    def along_modes(self, formula: Formula) -> Formula:
        """A formula of the job's x as one of dimensionless normal coordinates."""
        return substituted(formula, self.wanted.modes.minimum, self._moves.T)


def _along_modes(own: Setup, modes: NormalModes) -> tuple[object, Floats, Floats]:
    """A potential whose axes are the modes, its masses, and its minimum."""
    source, m = own.potential.source, own.dimension
    if modes.vectors is None:
        return source, own.mass, modes.minimum
    matrix = modes.vectors / np.sqrt(own.mass)[:, None]
    if isinstance(source, Formula) and m <= _LARGEST_SUBSTITUTION:
        return substituted(source, modes.minimum, matrix), np.ones(m), np.zeros(m)
    return _Rotated(own.potential, modes.minimum, matrix), np.ones(m), np.zeros(m)


def _quanta(states: str | list[list[int]], modes: int) -> Indices:
    """(state, mode), with the ground state put in front."""
    if not isinstance(states, str):
        return np.array([[0] * modes, *states])
    chosen = [(), *((mode,) for mode in range(modes))]
    if states == "overtones":
        if modes * (modes + 3) // 2 > limits.LEVELS:
            raise JobError(
                f"levels.states: the overtones of {modes} modes are past the limit of {limits.LEVELS} "
                "states. List those that you need."
            )
        chosen += itertools.combinations_with_replacement(range(modes), 2)
    return np.array([np.bincount(np.array(excited, dtype=int), minlength=modes) for excited in chosen])
