"""The vertical models: a quadratic about the initial minimum, written about its own lowest point."""

from typing import Any, NamedTuple

import numpy as np
from ase import Atoms, units
from ase.build.rotate import rotation_matrix_from_points

from .calculation import Calculation
from .fields import Ask
from .structure import ELECTRON_MASSES_PER_DALTON, WAVENUMBERS_PER_HARTREE, canonical_modes

_STEP = 0.1
"""In widths of the fastest mode's ground state."""
_SAME_PLACE = 0.01
"""In Å."""
_SOFTEST = 20 / WAVENUMBERS_PER_HARTREE


class Expansion(NamedTuple):
    """In atomic units, along the initial surface's mass-weighted modes."""

    energy: float
    gradient: np.ndarray
    hessian: np.ndarray | None


def from_calculator(ask: Ask, wavenumbers: np.ndarray, with_hessian: bool) -> Expansion:
    m, omega = len(wavenumbers), wavenumbers / WAVENUMBERS_PER_HARTREE
    steps = _STEP * np.diag(np.sqrt(omega / omega.max()))
    answers = ask(np.vstack([np.zeros(m), *([steps, -steps] if with_hessian else [])]))[:, : 1 + m]
    if not np.isfinite(answers).all():
        raise ValueError("the calculator failed at the initial minimum. Let its SCF take more iterations.")
    energies, gradients = answers[:, 0], answers[:, 1:] * np.sqrt(omega) / WAVENUMBERS_PER_HARTREE
    found = Expansion(energies[0] / WAVENUMBERS_PER_HARTREE, gradients[0], None)
    if not with_hessian:
        return found
    up, down = np.split(gradients[1:], 2)
    squares, modes = np.linalg.eigh((up - down + (up - down).T) * np.sqrt(omega.max()) / (4 * _STEP))
    if len(falling := modes.T[squares < 0]):
        # Such a mode soon turns up again. Three Gauss–Hermite points give its mean curvature in the state.
        reach = np.sqrt(falling**2 @ (1.5 / omega))
        q = falling * reach[:, None] * np.sqrt(omega)
        rises = (ask(np.vstack([q, -q]))[:, 0] - energies[0]).reshape(2, -1).sum(axis=0)
        means = rises / WAVENUMBERS_PER_HARTREE / reach**2
        squares[squares < 0] = np.fmin(np.fmax(means, squares[squares < 0]), -(_SOFTEST**2))
    return found._replace(hessian=modes * squares @ modes.T)


def turned_to_file(name: str, own: Atoms, positions: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """The initial modes in the frame of a file, which must be of the initial minimum."""
    here, there = ((x - x.mean(axis=0)).T for x in (positions, own.positions))
    rotation = rotation_matrix_from_points(here, there)
    if (apart := np.linalg.norm(rotation @ here - there, axis=0).max()) > _SAME_PLACE:
        raise ValueError(
            f"a vertical model needs the final state at the initial minimum, but an atom of {name} lies "
            f'{apart:.2g} Å from there. For a file of its own minimum, set surface = "harmonic".'
        )
    return (vectors.reshape(len(vectors), -1, 3) @ rotation.T).reshape(vectors.shape)


def from_file(
    name: str, own: Calculation, atoms: Atoms, vectors: np.ndarray, with_hessian: bool
) -> Expansion:
    if own.gradient is None:
        raise ValueError(
            f"{name} has no gradient, which a vertical model needs. Give an .fchk, or name a calculator."
        )
    moves = vectors / np.sqrt(np.repeat(atoms.get_masses(), 3) * ELECTRON_MASSES_PER_DALTON)
    hessian = moves @ own.hessian @ moves.T if with_hessian and own.hessian is not None else None
    return Expansion(own.energy or 0.0, moves @ own.gradient, hessian)


def keys_of(
    expansion: Expansion, atoms: Atoms, vectors: np.ndarray, wavenumbers: np.ndarray
) -> dict[str, Any]:
    """Those of a harmonic surface. `atoms`, `vectors` and `wavenumbers` are the initial minimum's."""
    omega, modes, warnings, raised = wavenumbers / WAVENUMBERS_PER_HARTREE, vectors, [], 0.0
    if expansion.hessian is not None:
        squares, modes = canonical_modes(atoms, vectors, expansion.hessian)
        variances = (modes @ vectors.T) ** 2 @ (0.5 / omega)
        omega = np.sqrt(np.maximum(np.abs(squares), _SOFTEST**2))
        # A mode that is turned upwards must not take the cold band's mean with it.
        raised = (omega**2 - squares) @ variances / 2
        if len(imaginary := omega[squares < 0] * WAVENUMBERS_PER_HARTREE):
            warnings.append(
                f"at the initial minimum, this surface curves down along {len(imaginary)} mode(s), with "
                f"{', '.join(f'{value:.0f}i' for value in imaginary)} cm⁻¹. They are taken as real, and the "
                f"surface is lowered by {raised * WAVENUMBERS_PER_HARTREE:.0f} cm⁻¹ to keep the band's mean. "
                "Trust the band's outline at most, and not its lines or its 0–0 energy."
            )
    slopes = modes @ vectors.T @ expansion.gradient
    roots = np.sqrt(atoms.get_masses() * ELECTRON_MASSES_PER_DALTON)[:, None]
    shift = -(slopes / omega**2 @ modes).reshape(-1, 3) / roots * units.Bohr
    order = np.argsort(omega, kind="stable")
    return {
        "equilibrium": (atoms.positions + shift).tolist(),
        "vectors": modes[order].tolist(),
        "wavenumbers": (omega[order] * WAVENUMBERS_PER_HARTREE).tolist(),
        "energy": float(expansion.energy - raised - np.sum((slopes / omega) ** 2) / 2),
        "force_constants": "",
        "field_notes": [
            "a vertical model: its minimum and its 0–0 energy are extrapolated from the initial one"
        ],
        "field_warnings": warnings or None,
    }
