"""The keys of the potential `molecule`."""

import importlib
from typing import Any, Self

import numpy as np
from pydantic import Field, field_validator

from fgsmpi import Count, FilePath, Numbers, Options, Positive, Potential, Setup, SystemDefaults


class MoleculeOptions(Options):
    """A molecule in mass-weighted normal modes and atomic units, with forces from an ASE calculator."""

    geometry: FilePath = Field(description="an .xyz file, in ångström; it is relaxed first")
    calculator: str = Field("tblite", description="tblite, or a name that ASE knows, such as emt")
    arguments: dict[str, Any] = Field({}, description="for the calculator")
    masses: list[Positive] | None = Field(None, description="in daltons; by default, the commonest isotopes")
    modes: list[Count] | None = Field(
        None, description="those that move, from 1 for the softest; all by default"
    )
    largest_force: Positive = Field(1e-4, description="where relaxing stops, in eV/Å")
    equilibrium: Numbers | None = Field(None, description="found: the relaxed positions, in ångström")
    vectors: Numbers | None = Field(
        None, description="found: the moving modes, mass-weighted and of unit length"
    )
    wavenumbers: Numbers | None = Field(None, description="found: their harmonic frequencies, in cm⁻¹")

    @field_validator("arguments")
    @classmethod
    def _run_nothing(cls, arguments: dict[str, Any]) -> dict[str, Any]:
        for name in arguments:
            if "command" in name.lower() or name.lower() == "profile":
                raise ValueError(f"a job runs no programs of its own. Set {name} in ASE's configuration.")
        return arguments

    def make_calculator(self) -> Any:
        """Override this, in a kind of your own, for a calculator that ASE does not know by name."""
        from ase.calculators.calculator import get_calculator_class

        name = self.calculator.lower()
        try:
            if name == "tblite":
                return importlib.import_module("tblite.ase").TBLite(**{"verbosity": 0, **self.arguments})
            return get_calculator_class(name)(**self.arguments)
        except (ImportError, AttributeError) as error:
            raise ValueError(
                f"the calculator {self.calculator} is not known or not installed ({error})."
            ) from error

    def _atoms(self) -> Any:
        from .isolation import alone, with_own_folder
        from .structure import read_molecule

        atoms = read_molecule(self.geometry, self.masses)
        with alone():
            atoms.calc = with_own_folder(self.make_calculator())
        return atoms

    def prepare(self) -> Self:
        if self.equilibrium and self.vectors and self.wavenumbers:
            return self
        from .structure import normal_modes, relax

        atoms = self._atoms()
        relax(atoms, self.largest_force)
        wavenumbers, vectors = normal_modes(atoms)
        moving = np.array(self.modes or range(1, len(wavenumbers) + 1)) - 1
        if len(set(moving)) < len(moving) or not 0 <= moving.min() <= moving.max() < len(wavenumbers):
            raise ValueError(f"modes must be different numbers from 1 to {len(wavenumbers)}.")
        if wavenumbers[moving].min() <= 0:
            raise ValueError(
                f"the relaxed geometry is no minimum: a mode has {-wavenumbers[moving].min():.0f}i cm⁻¹. "
                "Start from a less symmetric geometry."
            )
        found = {
            "equilibrium": atoms.positions,
            "vectors": vectors[moving],
            "wavenumbers": wavenumbers[moving],
        }
        return self.model_copy(update={key: value.tolist() for key, value in found.items()})

    def system_defaults(self) -> SystemDefaults:
        if not self.wavenumbers:
            return SystemDefaults(epsilon=1.0, mass=1.0)
        from .structure import WAVENUMBERS_PER_HARTREE

        frequencies = [value / WAVENUMBERS_PER_HARTREE for value in self.wavenumbers]
        return SystemDefaults(len(frequencies), epsilon=1.0, mass=1.0, frozen_exponent=frequencies)

    def build(self, setup: Setup) -> Potential:
        from .surface import Surface

        atoms, wavenumbers = self._atoms(), np.array(self.wavenumbers)
        atoms.positions = self.equilibrium
        listed = ", ".join(f"{value:.1f}" for value in wavenumbers)
        setup.notes.append(f"{atoms.get_chemical_formula()}: harmonic frequencies {listed} cm⁻¹")
        return Surface(atoms, np.array(self.vectors), wavenumbers)
