"""Measure the noise in a calculator's forces and dipole, and say what it does to their differences.

Along a short line both are polynomials to many digits. What a fit leaves over is rounding, or a loose SCF.
"""

from collections.abc import Callable

import numpy as np

from .quartic import STEP

# They jump to and fro, since an SCF that starts near its last solution hides its tolerance.
_PLACES = STEP * np.array([1, -1, 0.43, -0.71, 0.14, -0.43, 0.71, -0.14])
_DEGREE = 4
_LARGEST_LEVEL_ERROR = 1.0
"""In cm⁻¹."""
_LARGEST_INTENSITY_ERROR = 0.5
"""In km/mol, for a band of 10 km/mol."""
_KM_PER_MOL = 16.194
"""Times the wavenumber and the square of a transition dipole in atomic units."""


def doubts(ask: Callable[[np.ndarray], np.ndarray], wavenumbers: list[float], anharmonic: bool) -> list[str]:
    """`ask` takes dimensionless q to rows of the energy and its gradient, in cm⁻¹, and the dipole."""
    m, fastest = len(wavenumbers), max(wavenumbers)
    # Steps as short as the fastest mode's keep a soft mode's anharmonicity from passing for noise.
    shortening = np.sqrt(np.divide(wavenumbers, fastest))
    direction = np.linspace(0.4, 0.8, m)
    answers = ask(np.outer(_PLACES, shortening * direction / np.linalg.norm(direction)))[:, 1:]
    powers = np.vander(_PLACES / STEP, _DEGREE + 1)
    misses = answers - powers @ np.linalg.pinv(powers) @ answers
    spread = np.sqrt(np.sum(misses**2, axis=0) / (len(_PLACES) - _DEGREE - 1))
    force, dipole = np.sqrt(np.mean(spread[:m] ** 2)), np.linalg.norm(spread[m:])
    # A fundamental holds one third difference for each mode; a harmonic one holds a first difference.
    gain = np.sqrt(12 * m) / (2 * STEP**3) / 4 if anharmonic else 1 / (STEP * shortening.min())
    level, moment = force * gain / 2, dipole * gain / np.sqrt(2)
    per_square = _KM_PER_MOL * np.mean(wavenumbers)
    intensity = 2 * np.sqrt(10 * per_square) * moment + per_square * moment**2
    remedy = "Converge its SCF more tightly (accuracy = 0.01 for tblite), or have it print more digits."
    found = []
    if level > _LARGEST_LEVEL_ERROR:
        found.append(
            f"the calculator's forces are noisy, by {force:.2g} cm⁻¹ per width of the ground state, so "
            f"levels may be off by {float(f'{level:.1g}'):g} cm⁻¹ or more. {remedy}"
        )
    if intensity > _LARGEST_INTENSITY_ERROR:
        found.append(
            f"the calculator's dipole is noisy, by {dipole:.1g} e bohr, so an intensity of 10 km/mol may be "
            f"off by {float(f'{intensity:.1g}'):g} km/mol or more. {remedy}"
        )
    return found
