"""Compute the keys that describe a molecule's compiled surface: harmonic, quartic or curvilinear."""

from collections.abc import Callable
from typing import Any

import numpy as np
from ase import Atoms

from . import curvilinear, dipoles, misfit, quartic
from .checkpoint import Expansion
from .structure import ELECTRON_MASSES_PER_DALTON, WAVENUMBERS_PER_HARTREE

Ask = Callable[[np.ndarray], np.ndarray]
"""Points q (n, m) to rows of the total energy and its gradient, in cm⁻¹, and the dipole."""

_OFF_MINIMUM = 0.5
"""In widths of the ground state."""
_DOUBTFUL = 0.03


def from_calculator(surface: str, ask: Ask, atoms: Atoms, vectors: Any, rough: list[float]) -> dict[str, Any]:
    """`atoms` are at the minimum, and `rough` holds the wavenumbers that scale q."""
    m = len(rough)
    # Second derivatives can bear the fastest mode's short steps along every mode.
    scale = [max(rough)] * m if surface == "harmonic" else rough
    shortening = np.sqrt(np.divide(rough, scale))
    answers = ask(shortening * quartic.stencil(m, anharmonic=surface != "harmonic"))
    energies, gradients, moments = answers[:, 0], shortening * answers[:, 1 : 1 + m], answers[:, 1 + m :]
    if failed := np.sum(~np.isfinite(energies + gradients.sum(axis=1))):
        raise ValueError(
            f"the calculator failed at {failed} of the force field's {len(answers)} geometries, "
            "all near the minimum. Let its SCF take more iterations."
        )
    if surface == "curvilinear":
        wavenumbers, constants = curvilinear.fit(atoms, vectors, rough, gradients)
    elif surface == "quartic":
        wavenumbers, constants = quartic.force_field(rough, gradients)
    else:
        wavenumbers = quartic.better_wavenumbers(scale, gradients)
    found: dict[str, Any] = {
        "wavenumbers": wavenumbers,
        "energy": float(energies[0] / WAVENUMBERS_PER_HARTREE),
    }
    if np.isfinite(moments).all():
        slopes = dipoles.derivatives(moments, np.sqrt(np.divide(scale, wavenumbers)))
        kept = {modes: value for modes, value in slopes.items() if surface != "harmonic" or len(modes) == 1}
        found["dipole_derivatives"] = dipoles.to_lines(kept)
    if surface == "harmonic":
        return found | {"force_constants": ""}
    series = (
        curvilinear.CurvedSeries(wavenumbers, constants, curvilinear.Coordinates(atoms, vectors, wavenumbers))
        if surface == "curvilinear"
        else misfit.Series(wavenumbers, constants)
    )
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
        notes.append(
            f"its distance from the true surface, on trajectories of the {states}: "
            + misfit.describe(series, q, true)
        )
    return found | {"force_constants": quartic.to_lines(constants), "field_notes": notes}


def from_checkpoint(expansion: Expansion, atoms: Atoms, vectors: Any, wavenumbers: Any) -> dict[str, Any]:
    omega = np.array(wavenumbers)[:, None] / WAVENUMBERS_PER_HARTREE
    moves = vectors / np.sqrt(np.repeat(atoms.get_masses(), 3) * ELECTRON_MASSES_PER_DALTON * omega)
    if (offsets := np.abs(moves @ expansion.gradient / omega[:, 0])).max() > _OFF_MINIMUM:
        raise ValueError(
            f"the checkpoint's geometry is no minimum: it lies {offsets.max():.2g} widths of the ground "
            f"state from one, along mode {offsets.argmax() + 1}. Optimise it before the frequency job."
        )
    found = {"energy": expansion.energy, "force_constants": ""}
    if expansion.dipole_slopes is not None:
        slopes: dipoles.Derivatives = {
            (mode,): slope for mode, slope in enumerate(moves @ expansion.dipole_slopes)
        }
        found["dipole_derivatives"] = dipoles.to_lines(slopes)
    return found | {"field_notes": ["the Hessian and the energy are the checkpoint's; no calculator is used"]}
