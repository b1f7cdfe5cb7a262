"""A transition's operators Ô, as rows of their coefficients in 1, x and p: (operator, 1 + 2m)."""

from collections.abc import Sequence
from typing import Any

import numpy as np

import fgsmpi
from fgsmpi.states.oscillator import Oscillator
from fgsmpi.units.quantities import read_quantity

from .surface_pair import SurfacePair


def has_unit(text: str) -> bool:
    """A formula of x may start as a number with a unit does."""
    try:
        return read_quantity(text) is not None
    except fgsmpi.JobError:
        return False


def constant(setup: fgsmpi.Setup) -> Any:
    return np.eye(1, 1 + 2 * setup.dimension, dtype=complex)


def from_formulas(key: str, texts: Sequence[str], setup: fgsmpi.Setup, centre: Any) -> Any:
    """To first order about `centre`. They may use the parameters and definitions of a formula's V."""
    table, m = setup.potential_table, setup.dimension
    keys = dict(table.options) if table and table.kind == "formula" else {}
    rows = np.zeros((len(texts), 1 + 2 * m), complex)
    for row, text in zip(rows, texts, strict=True):
        try:
            formula = fgsmpi.Formula(
                text, m, setup.epsilon, keys.get("parameters"), ["x"], keys.get("definitions")
            )
        except fgsmpi.JobError as error:
            raise ValueError(f"{key}: {error}") from None
        (value,), (slope,), (bend,) = formula.evaluate(centre[None])
        if not np.isfinite([value, *slope]).all():
            raise ValueError(
                f"{key}: {text!r} or its slope is not finite at the centre of the initial state."
            )
        if bend.any():
            setup.notes.append(f"{key}: {text!r} is taken to first order about the initial state's centre")
        row[: 1 + m] = value - slope @ centre, *slope
    return rows


def of_momentum(vector: Any, setup: fgsmpi.Setup) -> Any:
    """−iε Σ dₖ pₖ/μₖ."""
    return np.concatenate([np.zeros(1 + setup.dimension), -1j * setup.epsilon * vector / setup.mass])[None]


def from_file(key: str, field: str, surfaces: SurfacePair) -> tuple[Any, Any]:
    """A field of the one molecule that has it, which is the excited state; and that molecule's well."""
    wells = [each and each.well for each in (surfaces.first, surfaces.final)]
    found = [
        (getattr(molecule, field), well)
        for molecule, well in zip(surfaces.molecules, wells, strict=True)
        if getattr(molecule, field, None) is not None
    ]
    what = field.replace("_", " ")
    if not found:
        heading = "ETran state values" if key == "dipole" else "Nonadiabatic coupling"
        raise ValueError(
            f'{key} = "file", but neither surface is read from a file with a {what}. That takes the .fchk '
            f"of an excited state, with the field '{heading}', and surface = \"harmonic\". Or give numbers."
        )
    if len(found) > 1:
        raise ValueError(
            f"both files have a {what}, so each is that of an excited state with the ground state, and "
            f"neither joins these two. Give {key} as numbers."
        )
    return found[0]


def dipole_from_file(surfaces: SurfacePair, setup: fgsmpi.Setup) -> Any:
    """The sum over its three components is the same in any frame, so only the derivatives are turned."""
    dipole, well = from_file("dipole", "transition_dipole", surfaces)
    if not dipole[1:].any():
        setup.warnings.append(
            "the file has no derivatives of the transition dipole, so there are no Herzberg–Teller lines."
        )
    slopes = (well.modes @ dipole[1:]).T
    return np.column_stack([dipole[0] - slopes @ well.position, slopes, 0j * slopes])


def strength(operators: Any, state: Oscillator) -> float:
    """Σ ⟨Ô†Ô⟩, for operators that have x or p, but not both."""
    means = operators @ np.concatenate([[1], state.position, state.momentum])
    parts = zip(np.hsplit(operators[:, 1:], 2), state.covariances(), strict=True)
    spreads = sum(np.vdot(part, part @ covariance) for part, covariance in parts)
    return float(np.real(np.vdot(means, means) + spreads))
