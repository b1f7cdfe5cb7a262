"""Read a molecule, relax it, and find its normal modes. Lengths here are in ångström."""

from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms, data, io, units
from ase.optimize import BFGS

from .isolation import alone

WAVENUMBERS_PER_HARTREE = units.Hartree / units.invcm
ELECTRON_MASSES_PER_DALTON = units._amu / units._me
_MOST_STEPS = 1000
_SHIFT = 0.002


@alone()
def read_molecule(path: Path, masses: list[float] | None) -> Atoms:
    try:
        atoms = io.read(path, do_not_split_by_at_sign=True)
    except Exception as error:
        raise ValueError(f"ASE cannot read the geometry {path}: {type(error).__name__}: {error}") from error
    assert isinstance(atoms, Atoms)
    if len(atoms) < 2 or atoms.pbc.any() or atoms.constraints:
        raise ValueError("the geometry must be a free molecule: two atoms or more, no cell, no constraints.")
    if masses is not None and len(masses) != len(atoms):
        raise ValueError(f"masses has {len(masses)} entries, but the geometry has {len(atoms)} atoms.")
    if masses is not None or not atoms.has("masses"):
        atoms.set_masses(masses or data.atomic_masses_common[atoms.numbers])
    return atoms


@alone()
def relax(atoms: Atoms, largest_force: float) -> None:
    optimiser: Any = BFGS(atoms, logfile=None, maxstep=0.05)
    if not optimiser.run(fmax=largest_force, steps=_MOST_STEPS):
        raise ValueError(f"the geometry did not relax in {_MOST_STEPS} steps. Try a higher largest_force.")


def _internal_motions(atoms: Atoms) -> np.ndarray:
    """An orthonormal basis, in rows, of the mass-weighted displacements that neither shift nor turn it."""
    roots, arms = np.sqrt(atoms.get_masses())[:, None], atoms.positions - atoms.get_center_of_mass()
    rigid = [roots * motion for axis in np.eye(3) for motion in (axis, np.cross(axis, arms))]
    _, sizes, basis = np.linalg.svd(np.reshape(rigid, (6, -1)))
    # A linear molecule has no turn about its own axis.
    return basis[np.count_nonzero(sizes > 1e-3 * sizes[0]) :]


@alone()
def normal_modes(atoms: Atoms) -> tuple[np.ndarray, np.ndarray]:
    """Wavenumbers, rising and negative where imaginary; and the modes, (mode, 3 × atom)."""
    centre, roots = atoms.positions.copy(), np.repeat(np.sqrt(atoms.get_masses()), 3)

    def gradient(shift: np.ndarray) -> np.ndarray:
        atoms.positions = centre + (shift / roots).reshape(-1, 3)
        return -atoms.get_forces().ravel() / roots

    basis = _internal_motions(atoms)
    hessian = basis @ np.transpose([gradient(row) - gradient(-row) for row in _SHIFT * basis]) / (2 * _SHIFT)
    atoms.positions = centre
    to_atomic_units = units.Bohr**2 / units.Hartree / ELECTRON_MASSES_PER_DALTON
    squares, mixing = np.linalg.eigh((hessian + hessian.T) / 2 * to_atomic_units)
    vectors = mixing.T @ basis
    # Signs that no eigensolver chooses: a mode swells the molecule, or its first large entry is positive.
    swelling = vectors @ (roots * (centre - atoms.get_center_of_mass()).ravel())
    first = [vector[np.abs(vector) > 0.3 * np.abs(vector).max()][0] for vector in vectors]
    signs = np.sign(np.where(np.abs(swelling) > 1e-3, swelling, first))
    return np.sign(squares) * np.sqrt(np.abs(squares)) * WAVENUMBERS_PER_HARTREE, signs[:, None] * vectors
