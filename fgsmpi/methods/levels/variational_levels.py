"""Solve a `[levels]` job variationally."""

import math
import time as clock
from collections import defaultdict
from itertools import product

import numpy as np

from fgsmpi.errors import JobError
from fgsmpi.formula.polynomial import Polynomial
from fgsmpi.result import Result

from . import variational
from .level_list import NAME, Level
from .well import Well

TOLERANCE = 2e-6
"""Of a quantum of the fastest mode."""
_UNSETTLED = 1e-3
"""An error of that many such quanta is worth a warning, whatever the tolerance."""


def solve_levels(well: Well, tolerance: float | None = None) -> Result:
    start, wanted, tolerance = clock.perf_counter(), well.wanted, tolerance or TOLERANCE
    quanta = wanted.epsilon * wanted.modes.frequencies
    solution = variational.solve(quanta, _dimensionless(well), wanted.quanta, tolerance * quanta.max())
    ground, errors = solution.states[0].energy, solution.errors
    levels = [Level(ground, errors[0])] + [
        Level(
            state.energy - ground,
            math.hypot(error, errors[0]),
            mixed=bool(state.others),
            other_peaks=[(energy - ground, weight / state.weight) for energy, weight in state.others],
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
    found = {NAME: wanted.observation(levels)}
    return well.exact_result("variational", found, [note], warnings, clock.perf_counter() - start)


def _dimensionless(well: Well) -> Polynomial:
    """V above its minimum, with each coordinate measured from there in widths of the ground state."""
    polynomial, tori = well.setup.potential.polynomial(), well.tori
    if polynomial is None:
        raise JobError(
            "no exact solver fits: the variational one needs a polynomial, such as a force field. "
            'For a molecule, set potential.surface = "quartic".'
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
