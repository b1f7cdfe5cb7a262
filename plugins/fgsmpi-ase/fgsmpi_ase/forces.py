"""Energies and forces from one calculator, in eV and Å."""

import contextlib
from collections.abc import Callable, Iterator
from subprocess import SubprocessError
from typing import Any

import numpy as np
from ase import Atoms, units
from ase.calculators.calculator import CalculationFailed, CalculatorError

from fgsmpi import FgsError, JobError

from . import mopac
from .calculators import PERIODIC, TALKATIVE, TURNING, ask_for_forces, is_from_ase, is_one_of
from .isolation import Workplace, last_output


class CalculatorFailure(JobError):
    """Its message has the end of the program's own output."""


class Forces:
    """A molecule with a calculator that works in a folder of its own."""

    def __init__(self, atoms: Atoms, make_calculator: Callable[[], Any], make_inside: bool = False) -> None:
        """Unless `make_inside`, the calculator is made in the run's folder, where its data may be."""
        self.atoms, self._workplace = atoms, Workplace()
        with self._workplace.entered(move=make_inside):
            try:
                calculator = make_calculator()
            except (CalculatorError, OSError, SubprocessError) as error:
                raise CalculatorFailure(f"the calculator failed: {error}") from error
            self._workplace.house(calculator)
        self.has_own_folder, self._may_move_back = True, not is_from_ase(calculator)
        atoms.pbc, self._silence = is_one_of(calculator, *PERIODIC), is_one_of(calculator, *TALKATIVE)
        self._turns_molecule = is_one_of(calculator, *TURNING)
        ask_for_forces(calculator)
        self._is_mopac = is_one_of(calculator, "mopac") and "task" in calculator.parameters
        if self._is_mopac:
            mopac.ask_for_digits(calculator)
        with self.isolated():
            atoms.calc = calculator
        self._xtb: Any = None
        self._wavefunction: Any = None

    @contextlib.contextmanager
    def isolated(self) -> Iterator[None]:
        """The block in which `atoms` may be asked for its energy or forces."""
        try:
            with self._workplace.entered(move=self.has_own_folder, silence=self._silence):
                yield
        except (MemoryError, FgsError):
            raise
        except Exception as error:  # A reader of a failed program's output can raise anything.
            told = isinstance(error, CalculatorError | OSError | SubprocessError)
            cause = str(error).strip() if told else f"{type(error).__name__}: {str(error).strip()}"
            output = last_output(self._workplace.folder)
            raise CalculatorFailure(f"the calculator failed: {cause}{output}") from error

    def at(self, geometries: np.ndarray, allow_failure: bool = False) -> tuple[np.ndarray, ...]:
        """Energies (n), forces (n, atom, 3) and dipoles (n, 3), in e Å. Those are NaN unless they come with
        the forces. With `allow_failure`, a failed calculation gives NaN."""
        may_move_back, self._may_move_back = self._may_move_back, False
        try:
            return self._calculate(geometries, allow_failure)
        except CalculatorFailure as error:
            if not may_move_back or not isinstance(error.__cause__, OSError | SubprocessError):
                raise
        # A calculator of the user's may look for its data in the run's folder only now.
        self.has_own_folder = False
        return self._calculate(geometries, allow_failure)

    def _calculate(self, geometries: np.ndarray, allow_failure: bool) -> tuple[np.ndarray, ...]:
        energies, forces = np.full(len(geometries), np.nan), np.full(geometries.shape, np.nan)
        dipoles = np.full((len(geometries), 3), np.nan)
        with self.isolated():
            for index in np.flatnonzero(np.isfinite(geometries).all(axis=(1, 2))):
                ask = self._ask_tblite if self._xtb else self._ask_ase
                try:
                    energies[index], forces[index], dipoles[index] = ask(geometries[index])
                except CalculationFailed:
                    if not allow_failure:
                        raise
        return energies, forces, dipoles

    def _ask_ase(self, positions: np.ndarray) -> tuple[float, np.ndarray, Any]:
        calculator, self.atoms.positions = self.atoms.calc, positions
        forces = self.atoms.get_forces()
        # Asking the atoms again would compare them anew, a tenth of a cheap calculator's time.
        results = getattr(calculator, "results", {})
        energy = results.get("energy") or self.atoms.get_potential_energy()
        dipole = None if self._turns_molecule else results.get("dipole")
        if self._is_mopac:
            dipole = mopac.dipole(calculator, self.atoms)
        if type(calculator).__module__ == "tblite.ase" and calculator.parameters.get("cache_api"):
            self._xtb = getattr(calculator, "_xtb", None)
        return energy, forces, np.nan if dipole is None else dipole

    def _ask_tblite(self, positions: np.ndarray) -> tuple[float, np.ndarray, Any]:
        """The library's calculator, as ASE's wrapper set it up. The wrapper costs more than a small SCF."""
        try:
            self._xtb.update(positions / units.Bohr)
            self._wavefunction = result = self._xtb.singlepoint(self._wavefunction)
        except RuntimeError as error:
            self._wavefunction = None  # It would spoil the next calculation too.
            raise CalculationFailed(str(error)) from error
        forces = result["gradient"] * (-units.Hartree / units.Bohr)
        return result["energy"] * units.Hartree, forces, result["dipole"] * units.Bohr
