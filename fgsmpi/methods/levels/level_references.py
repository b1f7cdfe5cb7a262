"""The reference solvers of a `[levels]` job."""

import math
import time as clock
from dataclasses import replace
from itertools import product

import numpy as np

from fgsmpi import Formula, JobError, Result
from fgsmpi.common import limits
from fgsmpi.engine.measurement import Findings
from fgsmpi.formula.polynomial import Polynomial
from fgsmpi.states.vpt2.taylor import DEGENERATE

from . import variational
from .level_list import NAME, Estimate, Level, intensities
from .vpt2_checks import vpt2_levels, warn_of_shifts
from .well import Well

TOLERANCE = 2e-6
"""Of a quantum of the fastest mode."""
_UNSETTLED = 1e-3
"""An error of that many such quanta is worth a warning, whatever the tolerance."""


def solve_perturbatively(well: Well) -> Result:
    start, findings = clock.perf_counter(), Findings(0, 0)
    if (estimate := vpt2_levels(well, findings, most_modes=limits.DIMENSION)) is None:
        raise JobError(findings.notes[0])
    warn_of_shifts(well.wanted, estimate.levels, findings)
    levels = well.wanted.observation(estimate, perturbative=estimate)
    found = {NAME: replace(levels, why_unknown="VPT2 alone has nothing to compare with")}
    note = "perturbative: GVPT2, with resonances diagonalised"
    seconds = clock.perf_counter() - start
    warnings = [*well.setup.warnings, *findings.warnings.values()]
    return well.exact_result("perturbative", found, [note], warnings, seconds)


def solve_variationally(well: Well, tolerance: float | None = None) -> Result:
    start, wanted, tolerance = clock.perf_counter(), well.wanted, tolerance or TOLERANCE
    quanta = wanted.epsilon * wanted.modes.frequencies
    accuracy = tolerance * quanta.max()
    solution = variational.solve(quanta, _anharmonic(well), wanted.quanta, accuracy, _dipole(well))
    ground, errors = solution.states[0].energy, solution.errors
    levels = [Level(ground, errors[0])]
    for state, error in zip(solution.states[1:], errors[1:], strict=True):
        others = [
            (energy - ground, weight / state.weight)
            for energy, weight in state.others
            if abs(energy - state.energy) > DEGENERATE * quanta.max()
        ]
        level, bar = state.energy - ground, math.hypot(error, errors[0])
        intensity = float(intensities(level, np.atleast_1d(state.moment)))
        levels.append(Level(level, bar, bool(others), other_peaks=others, intensity=intensity))
    warnings = list(well.setup.warnings)
    if (unsettled := errors > max(_UNSETTLED, tolerance) * quanta.max()).any():
        warnings.append(
            f"{wanted.names(unsettled)}: not converged, as the error bars show. The potential has a hole "
            "nearby, or needs a larger basis than fits."
        )
    note = (
        f"variational: {solution.size} harmonic states of up to {solution.quanta} quanta; "
        f"the levels last moved by at most {errors.max() * wanted.unit:.1g}"
    )
    found = {NAME: wanted.observation(Estimate(levels), perturbative=vpt2_levels(well, Findings(0, 0)))}
    return well.exact_result("variational", found, [note], warnings, clock.perf_counter() - start)


def _operator(well: Well, formula: Formula) -> variational.Operator:
    """The formula as a polynomial or a function of dimensionless normal coordinates."""
    along_modes = well.along_modes(formula)
    return along_modes.polynomial() or along_modes.value


def _dipole(well: Well) -> list[variational.Operator]:
    """The dipole's components. A potential's own is taken to the third order, as a molecule knows it."""
    if well.dipole_formulas or well.series.dipole is None:
        return [_operator(well, formula) for formula in well.dipole_formulas]
    first, second, third = well.series.dipole
    terms: Polynomial = {(i,): value for i, value in enumerate(first)}
    for i, j in product(range(len(first)), repeat=2):
        terms[min(i, j), max(i, j)] = second[i, j] / (2 if i == j else 1)
        terms[tuple(sorted((i, i, j)))] = third[i, j] / (6 if i == j else 2)
    return [{monomial: value[axis] for monomial, value in terms.items()} for axis in range(3)]


def _anharmonic(well: Well) -> variational.Operator:
    """V, less its minimum and its parabola."""
    if not isinstance(well.source, Formula):
        raise JobError(
            "no exact solver fits: the variational one needs a formula or a force field. For a molecule, "
            'set potential.surface = "curvilinear"; or try --solver perturbative.'
        )
    whole, modes = _operator(well, well.source), well.wanted.modes
    halves = well.wanted.epsilon * modes.frequencies / 2
    if callable(whole):
        return lambda q: whole(q) - modes.energy - q**2 @ halves
    parabola = {(): modes.energy} | {(mode, mode): half for mode, half in enumerate(halves)}
    return whole | {monomial: whole.get(monomial, 0.0) - value for monomial, value in parabola.items()}
