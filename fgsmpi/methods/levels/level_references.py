"""The reference solvers of a `[levels]` job."""

import math
import time as clock
from collections import defaultdict
from itertools import product

import numpy as np

from fgsmpi.common import limits
from fgsmpi.engine.measurement import Findings
from fgsmpi.errors import JobError
from fgsmpi.formula.polynomial import Polynomial
from fgsmpi.result import Result

from . import variational
from .doubts import second_opinion, warn_of_shifts
from .level_list import NAME, Level, intensities
from .well import Well

TOLERANCE = 2e-6
"""Of a quantum of the fastest mode."""
_UNSETTLED = 1e-3
"""An error of that many such quanta is worth a warning, whatever the tolerance."""


def solve_perturbatively(well: Well) -> Result:
    start, findings = clock.perf_counter(), Findings(0, 0)
    if (estimate := second_opinion(well, findings, most_modes=limits.DIMENSION)) is None:
        raise JobError(findings.notes[0])
    warn_of_shifts(well.wanted, estimate.levels, findings)
    found = {NAME: well.wanted.observation(estimate.levels, perturbative=estimate)}
    note = "perturbative: second order, with resonances diagonalised. It has no estimate of its error"
    return well.exact_result(
        "perturbative", found, [note], findings.warnings.values(), clock.perf_counter() - start
    )


def solve_variationally(well: Well, tolerance: float | None = None) -> Result:
    start, wanted, tolerance = clock.perf_counter(), well.wanted, tolerance or TOLERANCE
    quanta = wanted.epsilon * wanted.modes.frequencies
    potential, notes = _dimensionless(well), list[str]()
    solution = variational.solve(
        quanta, potential, wanted.quanta, tolerance * quanta.max(), _dipole(well, notes)
    )
    ground, errors = solution.states[0].energy, solution.errors
    levels = [Level(ground, errors[0])] + [
        Level(
            state.energy - ground,
            math.hypot(error, errors[0]),
            mixed=bool(state.others),
            other_peaks=[(energy - ground, weight / state.weight) for energy, weight in state.others],
            intensity=float(intensities(state.energy - ground, np.atleast_1d(state.moment))),
        )
        for state, error in zip(solution.states[1:], errors[1:], strict=True)
    ]
    warnings = []
    if (unsettled := errors > max(_UNSETTLED, tolerance) * quanta.max()).any():
        warnings.append(
            f"{wanted.names(unsettled)}: not converged, as the error bars show. The potential has a hole "
            "nearby, or needs a larger basis than fits."
        )
    note = (
        f"variational: {solution.size} harmonic states of up to {solution.quanta} quanta; "
        f"the levels last moved by at most {errors.max() * wanted.unit:.1g}"
    )
    found = {NAME: wanted.observation(levels, perturbative=second_opinion(well, Findings(0, 0)))}
    return well.exact_result("variational", found, [note, *notes], warnings, clock.perf_counter() - start)


def _dipole(well: Well, notes: list[str]) -> list[Polynomial]:
    """Its components, in dimensionless coordinates. Each has a term, so that it has a matrix."""
    expanded = [well.along_modes(formula).polynomial() for formula in well.dipole_formulas]
    if expanded and None not in expanded:
        return [{(0,): 0.0} | (part or {}) for part in expanded]
    if well.series.dipole is None:
        return []
    notes += ["levels.dipole is no polynomial, so the intensities are those of its cubic series"] * bool(
        expanded
    )
    first, second, third = well.series.dipole
    terms: Polynomial = {(i,): value for i, value in enumerate(first)}
    for i, j in product(range(len(first)), repeat=2):
        terms[min(i, j), max(i, j)] = second[i, j] / (2 if i == j else 1)
        terms[tuple(sorted((i, i, j)))] = third[i, j] / (6 if i == j else 2)
    return [{monomial: value[axis] for monomial, value in terms.items()} for axis in range(3)]


def _dimensionless(well: Well) -> Polynomial:
    """V above its minimum, with each coordinate measured from there in widths of the ground state."""
    polynomial, tori = well.setup.potential.polynomial(), well.tori
    if polynomial is None:
        raise JobError(
            "no exact solver fits: the variational one needs a polynomial, such as a force field. "
            'For a molecule, set potential.surface = "quartic"; or try --solver perturbative.'
        )
    widths = np.sqrt(well.wanted.epsilon / (tori.mass * tori.frequencies))
    shifted: Polynomial = defaultdict(float, {(): -tori.floor})
    for monomial, value in polynomial.items():
        powers = {axis: monomial.count(axis) for axis in monomial}
        choices = (range(0 if tori.centre[axis] else power, power + 1) for axis, power in powers.items())
        for kept in product(*choices):
            term = value
            for (axis, power), k in zip(powers.items(), kept, strict=True):
                term *= math.comb(power, k) * widths[axis] ** k * tori.centre[axis] ** (power - k)
            shifted[tuple(axis for axis, k in zip(powers, kept, strict=True) for _ in range(k))] += term
    return shifted
