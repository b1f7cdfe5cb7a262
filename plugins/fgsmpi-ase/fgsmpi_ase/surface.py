"""The calculator's energy as a function of mass-weighted normal coordinates, in atomic units."""

from functools import cached_property

import numpy as np
from ase import units

from fgsmpi import Potential

from .forces import Forces
from .structure import ELECTRON_MASSES_PER_DALTON, WAVENUMBERS_PER_HARTREE


class Surface(Potential):
    """Zero at equilibrium. It gives no Hessian, so fgs-mpi takes differences of the forces."""

    energy_unit = ("cm⁻¹", WAVENUMBERS_PER_HARTREE)
    depends_on_time = False

    def __init__(
        self, forces: Forces, equilibrium: np.ndarray, vectors: np.ndarray, wavenumbers: np.ndarray
    ) -> None:
        self.forces, self._equilibrium, self._vectors = forces, equilibrium, vectors
        self.frequencies = wavenumbers / WAVENUMBERS_PER_HARTREE
        # A hundredth of the ground state's width stays clear of an SCF's noise.
        self.difference_step = 0.01 / np.sqrt(self.frequencies)
        self._roots = np.repeat(np.sqrt(forces.atoms.get_masses() * ELECTRON_MASSES_PER_DALTON), 3)
        self._to_angstrom = vectors / self._roots * units.Bohr

    @cached_property
    def _at_rest(self) -> tuple[np.ndarray, np.ndarray]:
        return self.calculate(np.zeros((1, len(self.frequencies))))

    def calculate(self, x: np.ndarray, allow_failure: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """The calculator's total energy, and its gradient."""
        geometries = self._equilibrium + (x @ self._to_angstrom).reshape(len(x), *self._equilibrium.shape)
        energies, forces = self.forces.at(geometries, allow_failure)
        gradients = -forces.reshape(len(x), self._equilibrium.size) @ self._to_angstrom.T
        return energies / units.Hartree, gradients / units.Hartree

    def evaluate(self, x: np.ndarray, t: float) -> tuple[np.ndarray, np.ndarray]:
        # On NaN, fgs-mpi names the place, or discards the trajectory if the job allows.
        lowest, (energies, gradients) = self._at_rest[0], self.calculate(x, allow_failure=True)
        return energies - lowest, gradients

    def fits_its_molecule(self, largest_force: float) -> bool:
        """Whether the equilibrium is this calculator's, and the modes keep these masses' centre at rest."""
        pull = self._at_rest[1][0] @ self._vectors * self._roots * units.Hartree / units.Bohr
        drift = (self._vectors * self._roots).reshape(len(self._vectors), -1, 3).sum(axis=1)
        return bool(
            np.abs(pull).max() < 0.02 + 10 * largest_force and np.abs(drift).max() < 1e-3 * self._roots.max()
        )
