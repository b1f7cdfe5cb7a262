"""What a quantum chemistry program's output holds of a frequency job, and what its readers share."""

import re
from collections import defaultdict
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from ase import Atoms

from .structure import ELECTRON_MASSES_PER_DALTON, WAVENUMBERS_PER_HARTREE, internal_motions, modes_of_hessian

NUMBER = r"-?\d*\.\d+(?:[DEde][-+]?\d+)?"
_KM_PER_MOL = 974.88
"""The intensity of a dipole derivative of 1 e/√Da."""


class Theory(NamedTuple):
    """A level of theory."""

    name: str
    """As the file has it."""
    zero: str
    """Equal for two states whose energies can be subtracted, such as a ground state and a TD-DFT state."""


class PrintedModes(NamedTuple):
    """A table of normal modes, without the translations and rotations."""

    wavenumbers: np.ndarray
    """Negative where imaginary."""
    displacements: np.ndarray
    """Cartesian, (mode, 3 × atom), of any length. Empty if the file has none."""
    decimals: int
    dipoles: np.ndarray | None = None
    """(mode, 3), along each mode's dipole derivative, and of any length."""
    intensities: np.ndarray | None = None
    """In km/mol."""


@dataclass(frozen=True)
class Calculation:
    """Arrays are in atomic units and the Cartesian frame of `atoms`. What the file lacks is None."""

    atoms: Atoms
    """With the file's masses, and its `charge` and `multiplicity` in `info`. A ghost has the number 0."""
    theory: Theory | None = None
    energy: float | None = None
    """Of the state that the Hessian belongs to."""
    gradient: np.ndarray | None = None
    hessian: np.ndarray | None = None
    dipole_derivatives: np.ndarray | None = None
    """(3 × atom, 3)"""
    dipole_serves_isotopes: bool = True
    """Derivatives along printed modes lack the rotations, which other masses would mix in."""
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    """Both go on from the file's name."""
    transition_dipole: np.ndarray | None = None
    """Between this excited state and the ground state, (1 + 3 × atom, 3): its value, and its derivatives."""
    derivative_coupling: np.ndarray | None = None
    """Between the same two, (3 × atom)."""

    def without_ghosts(self) -> Self:
        real = self.atoms.numbers > 0
        if real.all():
            return self
        kept = np.repeat(real, 3)
        return replace(
            self,
            atoms=self.atoms[real],
            gradient=None if self.gradient is None else self.gradient[kept],
            hessian=None if self.hessian is None else self.hessian[np.ix_(kept, kept)],
            dipole_derivatives=None if self.dipole_derivatives is None else self.dipole_derivatives[kept],
            transition_dipole=None
            if self.transition_dipole is None
            else self.transition_dipole[[True, *kept]],
            derivative_coupling=None if self.derivative_coupling is None else self.derivative_coupling[kept],
            notes=(*self.notes, f"has {np.sum(~real)} ghost atom(s), which are left out"),
        )

    def has_wavenumbers(self, printed: np.ndarray) -> bool:
        """Whether the Hessian gives the program's own frequencies. One in another frame would not."""
        if self.hessian is None or self.hessian.shape != (3 * len(self.atoms),) * 2:
            return False
        if not self.atoms.numbers.all() or not len(printed):
            return True
        own = modes_of_hessian(self.atoms, self.hessian)[0]
        # Soft modes depend on how a program projects out the rotations.
        return bool(np.all(np.abs(np.subtract.outer(printed, own)).min(axis=1) < 5 + 0.002 * np.abs(printed)))

    def with_modes(self, modes: PrintedModes) -> Self:
        """Fill in from the printed modes what the file does not give in full."""
        whole = self.has_wavenumbers(modes.wavenumbers)
        found = (self if whole else replace(self, hessian=None)).without_ghosts()
        roots = np.sqrt(np.repeat(found.atoms.get_masses(), 3))
        vectors = _orthonormal(modes.displacements, self.atoms)
        if vectors is None:
            return found
        if not whole:
            squares = modes.wavenumbers * np.abs(modes.wavenumbers) / WAVENUMBERS_PER_HARTREE**2
            hessian = (vectors * roots).T * squares @ (vectors * roots) * ELECTRON_MASSES_PER_DALTON
            note = f"has its Hessian rebuilt from modes that are printed to {modes.decimals} decimals"
            found = replace(found, hessian=hessian, notes=(*found.notes, note))
        if modes.dipoles is None or modes.intensities is None or len(modes.dipoles) != len(vectors):
            return found
        lengths = np.maximum(np.linalg.norm(modes.dipoles, axis=1), 1e-12)
        slopes = modes.dipoles * (np.sqrt(modes.intensities / _KM_PER_MOL) / lengths)[:, None]
        return replace(found, dipole_derivatives=(vectors * roots).T @ slopes, dipole_serves_isotopes=False)


def _orthonormal(displacements: np.ndarray, atoms: Atoms) -> np.ndarray | None:
    """The mass-weighted modes that are nearest to rounded ones. None unless those are all the vibrations."""
    real = atoms.numbers > 0
    basis = internal_motions(atoms[real])
    if displacements.shape != (len(basis), 3 * len(atoms)):
        return None
    vectors = (displacements * np.sqrt(np.repeat(atoms.get_masses(), 3)))[:, np.repeat(real, 3)]
    overlaps = vectors @ basis.T / np.linalg.norm(vectors, axis=1, keepdims=True)
    left, sizes, right = np.linalg.svd(overlaps)
    # Modes of another frame would be partly rotations.
    fits = sizes.min() > 0.5 and np.linalg.norm(overlaps, axis=1).min() > 0.99
    return left @ right @ basis if fits else None


def numbers_in(text: str) -> np.ndarray:
    """Those with a decimal point, even where columns have run together."""
    return np.array([float(re.sub("[Dd]", "e", word)) for word in re.findall(NUMBER, text)])


def last(pattern: str, text: str) -> str:
    """The last match of the pattern's one group, or an empty string."""
    return (re.findall(pattern, text, re.M) or [""])[-1]


def read_matrix(text: str) -> np.ndarray:
    """A matrix that is printed a few columns at a time, with a number before each row."""
    rows: dict[str, list[float]] = defaultdict(list)
    for index, values in re.findall(r"^ *(\d+) +(-?\d*\.\d.*)$", text, re.M):
        rows[index].extend(numbers_in(values))
    return np.array(list(rows.values()))


def modes_in_columns(blocks: list[str]) -> np.ndarray:
    """(mode, 3 × atom) from blocks with a line for each atom, and x, y, z for each mode."""
    tables = [np.array([numbers_in(line) for line in block.splitlines()]) for block in blocks]
    if not tables:
        return np.empty(0)
    table = np.hstack(tables)
    return table.reshape(len(table), -1, 3).swapaxes(0, 1).reshape(-1, 3 * len(table))


def from_triangle(values: np.ndarray, size: int) -> np.ndarray:
    """The symmetric matrix whose lower triangle is given by rows."""
    matrix = np.zeros((size, size))
    matrix[np.tril_indices(size)] = values
    return matrix + np.tril(matrix, -1).T


def several_jobs(count: int) -> tuple[str, ...]:
    """The doubt about a file with that many frequency jobs."""
    return (f"has {count} frequency jobs, and the last is taken",) * (count > 1)
