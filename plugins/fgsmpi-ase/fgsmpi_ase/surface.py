"""The calculator's energy as a function of mass-weighted normal coordinates, in atomic units."""

import numpy as np
from ase import Atoms, units
from ase.calculators.calculator import CalculationFailed

from fgsmpi import Potential

from .isolation import alone
from .structure import ELECTRON_MASSES_PER_DALTON, WAVENUMBERS_PER_HARTREE


class Surface(Potential):
    """Zero at equilibrium. It gives no Hessian, so fgs-mpi takes differences of the forces."""

    energy_unit = ("cm⁻¹", WAVENUMBERS_PER_HARTREE)
    depends_on_time = False

    @alone()
    def __init__(self, atoms: Atoms, vectors: np.ndarray, wavenumbers: np.ndarray) -> None:
        self.frequencies = wavenumbers / WAVENUMBERS_PER_HARTREE
        # A hundredth of the ground state's width stays clear of an SCF's noise.
        self.difference_step = 0.01 / np.sqrt(self.frequencies)
        self._atoms, self._equilibrium = atoms, atoms.positions.copy()
        roots = np.repeat(np.sqrt(atoms.get_masses() * ELECTRON_MASSES_PER_DALTON), 3)
        self._to_angstrom = vectors / roots * units.Bohr
        self._lowest = atoms.get_potential_energy()

    @alone()
    def evaluate(self, x: np.ndarray, t: float) -> tuple[np.ndarray, np.ndarray]:
        energies, gradients = np.full(len(x), np.nan), np.full(x.shape, np.nan)
        for index, point in enumerate(x):
            self._atoms.positions = self._equilibrium + (point @ self._to_angstrom).reshape(-1, 3)
            try:
                gradients[index] = -self._to_angstrom @ self._atoms.get_forces().ravel()
                # Asking the atoms again would compare them anew, a tenth of a cheap calculator's time.
                energy = self._atoms.calc.results.get("energy") or self._atoms.get_potential_energy()
                energies[index] = energy - self._lowest
            except CalculationFailed:
                continue  # On NaN, fgs-mpi names the place, or discards the trajectory if the job allows.
        return energies / units.Hartree, gradients / units.Hartree
