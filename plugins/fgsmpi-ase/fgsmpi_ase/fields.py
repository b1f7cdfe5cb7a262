"""Compute the keys that describe a molecule's compiled surface: harmonic, quartic or curvilinear."""

import functools
import json
from collections.abc import Callable
from typing import Any

import numpy as np
from ase import Atoms

from fgsmpi import ForceField

from . import curvilinear, dipoles, misfit, noise, quartic
from .calculation import Calculation
from .minimum import Minimum, Vibrations
from .structure import ELECTRON_MASSES_PER_DALTON, WAVENUMBERS_PER_HARTREE

Ask = Callable[[np.ndarray], np.ndarray]
"""Points q (n, m) to rows of the total energy and its gradient, in cm⁻¹, and the dipole."""

_OFF_MINIMUM = 0.5
"""In widths of the ground state."""
_DOUBTFUL = 0.03


class MolecularField(Vibrations, ForceField):
    """A molecule's compiled surface."""


def from_calculator(
    surface: str, ask: Ask, insist: Ask, atoms: Atoms, vectors: Any, rough: list[float]
) -> dict[str, Any]:
    """`atoms` are at the minimum, and `rough` holds the wavenumbers that scale q.

    Where the calculator fails, `ask` gives NaN, and `insist` raises the calculator's own words.
    """
    m = len(rough)
    # Second derivatives can bear the fastest mode's short steps along every mode.
    scale = [max(rough)] * m if surface == "harmonic" else rough
    shortening = np.sqrt(np.divide(rough, scale))
    points = shortening * quartic.stencil(m, anharmonic=surface != "harmonic")
    answers = ask(points)
    energies, gradients, moments = answers[:, 0], shortening * answers[:, 1 : 1 + m], answers[:, 1 + m :]
    if (failed := ~np.isfinite(energies + gradients.sum(axis=1))).any():
        message = (
            f"the calculator failed at {failed.sum()} of the force field's {len(answers)} geometries, "
            "all near the minimum. Let its SCF take more iterations."
        )
        try:
            insist(points[failed][:1])
        except ValueError as error:
            message += f" At the first, {error}"
        raise ValueError(message)
    if surface == "curvilinear":
        wavenumbers, constants = curvilinear.fit(atoms, vectors, rough, gradients)
    elif surface == "quartic":
        wavenumbers, constants = quartic.force_field(rough, gradients)
    else:
        wavenumbers = quartic.better_wavenumbers(scale, gradients)
    found: dict[str, Any] = {
        "wavenumbers": wavenumbers,
        "energy": float(energies[0] / WAVENUMBERS_PER_HARTREE),
        "field_warnings": noise.doubts(ask, rough, anharmonic=surface != "harmonic"),
    }
    if np.isfinite(moments).all():
        slopes = dipoles.derivatives(moments, np.sqrt(np.divide(scale, wavenumbers)))
        kept = {modes: value for modes, value in slopes.items() if surface != "harmonic" or len(modes) == 1}
        found["dipole_derivatives"] = dipoles.to_lines(kept)
    if surface == "harmonic":
        return found | {"force_constants": ""}
    if surface == "curvilinear":
        found["widest_angle"] = curvilinear.WIDEST_ANGLE
        curves = curvilinear.Coordinates(atoms, vectors, wavenumbers, curvilinear.WIDEST_ANGLE)
        series: misfit.Series = curvilinear.CurvedSeries(wavenumbers, constants, curves)
    else:
        series = misfit.Series(wavenumbers, constants)
    notes = [f"{surface} force field: {len(constants)} constants from {len(answers)} force calls"]
    notes += [
        f"mode {mode} has {long:.0f} cm⁻¹ in the field, but {short:.0f} cm⁻¹ from shorter steps. "
        "Either it is too soft for this field, or the SCF is too loose"
        for mode, (short, long) in enumerate(zip(rough, wavenumbers, strict=True), 1)
        if abs(long - short) > _DOUBTFUL * short
    ]
    if m > quartic.MOST_MODES_FOR_ALL_TERMS:
        notes.append("with so many modes, the field leaves out the terms of four different ones")
    for quanta, states in ((1, "fundamentals"), (2, "overtones")):
        q = misfit.visited_points(series, quanta)
        true = ask(q * np.sqrt(np.divide(rough, wavenumbers)))[:, 0] - energies[0]
        distance, too_far = misfit.describe(series, q, true)
        notes.append(f"its distance from the true surface, on trajectories of the {states}: {distance}")
        if too_far and quanta == 1:
            better = "direct" if surface == "curvilinear" else "curvilinear"
            found["field_warnings"].append(
                f"the {surface} force field fits this molecule badly: its distance from the true surface is "
                f"{distance}. What trajectories find on it, even a barrier, may be the field's fault. "
                f'Try surface = "{better}", or leave the softest modes out of potential.modes.'
            )
    return found | {"force_constants": quartic.to_lines(constants), "field_notes": notes}


def from_file(name: str, own: Calculation, atoms: Atoms, vectors: Any, wavenumbers: Any) -> dict[str, Any]:
    """`atoms` have the job's masses."""
    omega = np.array(wavenumbers)[:, None] / WAVENUMBERS_PER_HARTREE
    moves = vectors / np.sqrt(np.repeat(atoms.get_masses(), 3) * ELECTRON_MASSES_PER_DALTON * omega)
    offsets = np.zeros(1) if own.gradient is None else np.abs(moves @ own.gradient / omega[:, 0])
    if offsets.max() > _OFF_MINIMUM:
        raise ValueError(
            f"the geometry of {name} is no minimum: it lies {offsets.max():.2g} widths of the ground state "
            f"from one, along mode {offsets.argmax() + 1}. Optimise it before the frequency job, or name a "
            "calculator."
        )
    found: dict[str, Any] = {"energy": own.energy, "force_constants": ""}
    if own.dipole_derivatives is None:
        return found
    if not own.dipole_serves_isotopes and not np.allclose(atoms.get_masses(), own.atoms.get_masses(), 2e-3):
        note = f"{name} has the dipole's derivatives only for its own masses, so there are no intensities"
        return found | {"field_notes": [note]}
    slopes: dipoles.Derivatives = {
        (mode,): slope for mode, slope in enumerate(moves @ own.dipole_derivatives)
    }
    return found | {"dipole_derivatives": dipoles.to_lines(slopes)}


def compiled(
    minimum: Minimum, wavenumbers: list[float], constants: str, dipole: str, definitions: Any
) -> MolecularField:
    nuclei = b"".join(array.tobytes() for array in (minimum.masses, minimum.positions, minimum.vectors))
    field = _compiled(tuple(wavenumbers), constants, dipole, json.dumps(definitions), nuclei)
    field.at_minimum = minimum
    return field


@functools.lru_cache(maxsize=2)
def _compiled(
    wavenumbers: tuple[float, ...], constants: str, dipole: str, curves: str, nuclei: bytes
) -> MolecularField:
    """Kept, with its derivatives, for the job's next step and a sweep's next point, if `nuclei` is equal."""
    series = quartic.from_lines(constants)
    return MolecularField(wavenumbers, series, dipoles.from_lines(dipole), json.loads(curves))
