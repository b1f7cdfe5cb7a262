"""The calculator's energy as a function of mass-weighted normal coordinates, in atomic units."""

from collections import OrderedDict
from functools import cached_property

import numpy as np
from ase import units

from fgsmpi import Potential, RunError

from .forces import CalculatorFailure, Forces
from .minimum import Vibrations
from .structure import ELECTRON_MASSES_PER_DALTON, WAVENUMBERS_PER_HARTREE

_REMEMBERED_POINTS = 2**15


class Surface(Vibrations, Potential):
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
        self._recent: OrderedDict[bytes, np.ndarray] = OrderedDict()

    @cached_property
    def _at_rest(self) -> tuple[np.ndarray, ...]:
        return self.calculate(np.zeros((1, len(self.frequencies))))

    def calculate(self, x: np.ndarray, allow_failure: bool = False) -> tuple[np.ndarray, ...]:
        """The calculator's total energy, its gradient, and the dipole."""
        geometries = self._equilibrium + (x @ self._to_angstrom).reshape(len(x), *self._equilibrium.shape)
        energies, forces, dipoles = self.forces.at(geometries, allow_failure)
        gradients = -forces.reshape(len(x), self._equilibrium.size) @ self._to_angstrom.T
        return energies / units.Hartree, gradients / units.Hartree, dipoles / units.Bohr

    def evaluate(self, x: np.ndarray, t: float) -> tuple[np.ndarray, np.ndarray]:
        answers = self._answers(x)
        return answers[:, 0], answers[:, 1:-3]

    def infrared_dipole(self, x: np.ndarray) -> np.ndarray | None:
        return self._answers(x)[:, -3:] if np.isfinite(self._at_rest[2]).all() else None

    def _answers(self, x: np.ndarray) -> np.ndarray:
        """A run pauses between steps, and then asks again for where it stood. So recent answers are kept."""
        keys = [point.tobytes() for point in x]
        new = [index for index, key in enumerate(keys) if key not in self._recent]
        try:
            # On NaN, fgs-mpi names the place, or discards the trajectory if the job allows.
            lowest, (energies, *rest) = self._at_rest[0], self.calculate(x[new], allow_failure=True)
        except CalculatorFailure as error:
            raise RunError(str(error)) from error
        self._recent.update(
            zip((keys[index] for index in new), np.column_stack([energies - lowest, *rest]), strict=True)
        )
        answers = np.reshape([self._recent[key] for key in keys], (len(x), 4 + x.shape[1]))
        while len(self._recent) > _REMEMBERED_POINTS:
            self._recent.popitem(last=False)
        return answers

    def fits_its_molecule(self, largest_force: float) -> bool:
        """Whether the equilibrium is this calculator's, and the modes keep these masses' centre at rest."""
        pull = self._at_rest[1][0] @ self._vectors * self._roots * units.Hartree / units.Bohr
        drift = (self._vectors * self._roots).reshape(len(self._vectors), -1, 3).sum(axis=1)
        return bool(
            np.abs(pull).max() < 0.02 + 10 * largest_force and np.abs(drift).max() < 1e-3 * self._roots.max()
        )
