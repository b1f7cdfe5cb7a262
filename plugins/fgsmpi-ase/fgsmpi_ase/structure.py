"""Relax a molecule, and find its normal modes. Lengths here are in ångström."""

from typing import Any

import numpy as np
from ase import Atoms, units
from ase.optimize import BFGS

from .forces import Forces

WAVENUMBERS_PER_HARTREE = units.Hartree / units.invcm
ELECTRON_MASSES_PER_DALTON = units._amu / units._me
_MOST_STEPS = 1000
_SHIFT = 0.002
_ALIKE_BY_DIFFERENCES, _ALIKE_IN_A_FILE = 3e-4, 1e-7
"""The share by which noise may split the eigenvalue of degenerate modes."""
_NEARLY_LINEAR = np.cos(np.radians(20))


def find_minimum(forces: Forces, largest_force: float) -> tuple[np.ndarray, np.ndarray]:
    """Leave `forces.atoms` at the minimum, and return its wavenumbers and modes, as `normal_modes` does."""
    atoms = forces.atoms
    _relax(forces, largest_force)
    relaxed = atoms.positions.copy()
    # Relaxing leaves a linear molecule slightly bent, and one of its two bends would pass for a rotation.
    if len(internal_motions(atoms)) == 3 * len(atoms) - 6 and _straighten(atoms):
        _relax(forces, largest_force)
        _straighten(atoms)
        wavenumbers, vectors = normal_modes(forces)
        if len(wavenumbers) == 3 * len(atoms) - 5 and wavenumbers[0] > 0:
            return wavenumbers, vectors
        atoms.positions = relaxed  # The line is a saddle, so the molecule is truly bent.
    return normal_modes(forces)


def _relax(forces: Forces, largest_force: float) -> None:
    forces.at(forces.atoms.positions[None].copy())
    with forces.isolated():
        optimiser: Any = BFGS(forces.atoms, logfile=None, maxstep=0.05)
        relaxed = optimiser.run(fmax=largest_force, steps=_MOST_STEPS)
    if not relaxed:
        raise ValueError(f"the geometry did not relax in {_MOST_STEPS} steps. Try a higher largest_force.")


def _straighten(atoms: Atoms) -> bool:
    """Put the atoms on a line, if each pair of them nearly lies along it already."""
    centre = atoms.positions.mean(axis=0)
    axis = np.linalg.svd(atoms.positions - centre)[2][0]
    along = (atoms.positions - centre) @ axis
    if np.any(np.abs(np.subtract.outer(along, along)) < _NEARLY_LINEAR * atoms.get_all_distances()):
        return False
    atoms.positions = centre + np.outer(along, axis)
    return True


def internal_motions(atoms: Atoms) -> np.ndarray:
    """An orthonormal basis, in rows, of the mass-weighted displacements that neither shift nor turn it."""
    roots, arms = np.sqrt(atoms.get_masses())[:, None], atoms.positions - atoms.get_center_of_mass()
    rigid = [roots * motion for axis in np.eye(3) for motion in (axis, np.cross(axis, arms))]
    _, sizes, basis = np.linalg.svd(np.reshape(rigid, (6, -1)))
    # A linear molecule has no turn about its own axis.
    return basis[np.count_nonzero(sizes > 1e-3 * sizes[0]) :]


def normal_modes(forces: Forces) -> tuple[np.ndarray, np.ndarray]:
    """Wavenumbers, rising and negative where imaginary; and the modes, (mode, 3 × atom)."""
    atoms = forces.atoms
    centre, roots = atoms.positions.copy(), np.repeat(np.sqrt(atoms.get_masses()), 3)
    basis = internal_motions(atoms)
    shifts = np.stack([basis, -basis], axis=1) * _SHIFT / roots
    gradients = -forces.at(centre + shifts.reshape(-1, *centre.shape))[1].reshape(shifts.shape) / roots
    hessian = basis @ (gradients[:, 0] - gradients[:, 1]).T / (2 * _SHIFT)
    atoms.positions = centre
    return _diagonalised(atoms, basis, hessian, _ALIKE_BY_DIFFERENCES)


def modes_of_hessian(atoms: Atoms, hessian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same, from a Cartesian Hessian in atomic units."""
    basis = internal_motions(atoms)
    moves = basis / np.repeat(np.sqrt(atoms.get_masses()), 3)
    return _diagonalised(
        atoms, basis, moves @ hessian @ moves.T * units.Hartree / units.Bohr**2, _ALIKE_IN_A_FILE
    )


def _diagonalised(
    atoms: Atoms, basis: np.ndarray, hessian: np.ndarray, alike: float
) -> tuple[np.ndarray, np.ndarray]:
    to_atomic_units = units.Bohr**2 / units.Hartree / ELECTRON_MASSES_PER_DALTON
    squares, vectors = canonical_modes(atoms, basis, hessian * to_atomic_units, alike)
    return np.sign(squares) * np.sqrt(np.abs(squares)) * WAVENUMBERS_PER_HARTREE, vectors


def canonical_modes(
    atoms: Atoms, basis: np.ndarray, hessian: np.ndarray, alike: float = _ALIKE_IN_A_FILE
) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues of a Hessian in this basis, and its modes, in a form that no eigensolver chooses.

    Modes whose eigenvalues differ by less than the share `alike` are those of a ramp over the coordinates.
    A mode swells the molecule, or else its first large entry is positive.
    """
    centre, roots = atoms.positions, np.repeat(np.sqrt(atoms.get_masses()), 3)
    squares, mixing = np.linalg.eigh((hessian + hessian.T) / 2)
    vectors, ramp = mixing.T @ basis, np.sqrt(np.arange(1, len(roots) + 1))
    gaps = np.flatnonzero(np.diff(squares) > alike * np.abs(squares[1:]))
    for equal in np.split(np.arange(len(squares)), gaps + 1):
        turn = np.linalg.eigh(vectors[equal] * ramp @ vectors[equal].T)[1].T
        vectors[equal], squares[equal] = turn @ vectors[equal], turn**2 @ squares[equal]
    swelling = vectors @ (roots * (centre - atoms.get_center_of_mass()).ravel())
    first = [vector[np.abs(vector) > 0.3 * np.abs(vector).max()][0] for vector in vectors]
    return squares, np.sign(np.where(np.abs(swelling) > 1e-3, swelling, first))[:, None] * vectors
