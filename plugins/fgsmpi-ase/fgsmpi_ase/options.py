"""The keys of the potential `molecule`."""

import contextlib
import dataclasses
import functools
import json
from collections.abc import Iterator
from subprocess import SubprocessError
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, StrictInt, field_validator

from fgsmpi import (
    Count,
    FilePath,
    ForceField,
    Number,
    Numbers,
    Options,
    Positive,
    RunError,
    Setup,
    SharedWork,
    SystemDefaults,
    Unit,
)

if TYPE_CHECKING:
    from ase import Atoms

    from .molecule import Molecule
    from .surface import Surface

_RELEASED_DIGEST = "0bb5d87a7a9bf6ec6742d04279b1b9c2d356b8d4cd80c025361c5afe7105c2de"
"""Stands for this file's in a fingerprint, so that a checkout resumes its runs after an update."""


class Minimum(NamedTuple):
    """What a prepared molecule knows of its minimum, in atomic units."""

    symbols: list[str]
    masses: np.ndarray
    positions: np.ndarray
    """(atom, 3)"""
    vectors: np.ndarray
    """(mode, 3 × atom), mass-weighted and of unit length. The job's axes lie along them."""
    frequencies: np.ndarray
    energy: float
    theory: Any
    """Equal for two molecules whose energies surely have one zero."""


class MoleculeOptions(Options):
    """A molecule in mass-weighted normal modes and atomic units, with forces from an ASE calculator."""

    geometry: FilePath = Field(
        description="an .xyz, .gjf, .mol or .pdb file, or another; it is relaxed first"
    )
    frame: Count | None = Field(None, description="of a file with several, from 1; the last by default")
    charge: StrictInt | None = Field(None, description="by default the file's, or else the calculator's")
    multiplicity: Count | None = Field(None, description="2S + 1; by default as for the charge")
    calculator: str = Field("tblite", description="tblite, or a name that ASE knows, such as emt")
    arguments: dict[str, Any] = Field({}, description="for the calculator")
    surface: Literal["direct", "curvilinear", "quartic", "harmonic"] | None = Field(
        None, description="direct, the default, asks the calculator at each step; the others are force fields"
    )
    masses: Annotated[list[Positive] | None, Unit("dalton")] = Field(
        None, description="in daltons; by default the file's isotopes, or else the commonest"
    )
    modes: list[Count] | None = Field(
        None, description="those that move, from 1 for the softest; all by default"
    )
    largest_force: Annotated[Positive, Unit("eV / angstrom")] = Field(
        1e-4, description="where relaxing stops, in eV/Å"
    )
    equilibrium: Annotated[Numbers | None, Unit("angstrom")] = Field(
        None, description="found: the relaxed positions, in ångström"
    )
    vectors: Annotated[Numbers | None, Unit("1")] = Field(
        None, description="found: the moving modes, mass-weighted and of unit length"
    )
    wavenumbers: Annotated[Numbers | None, Unit("cm^-1")] = Field(
        None, description="found: their harmonic frequencies, in cm⁻¹"
    )
    energy: Annotated[Number | None, Unit("hartree")] = Field(
        None, description="found: the total energy at the minimum, in hartree"
    )
    force_constants: str | None = Field(None, description="found: the force field, a line for each constant")
    dipole_derivatives: str | None = Field(None, description="found: likewise, in atomic units")
    field_notes: list[str] | None = Field(None, description="found: its file, and how true it is")

    @field_validator("arguments")
    @classmethod
    def _run_nothing(cls, arguments: dict[str, Any]) -> dict[str, Any]:
        for name in arguments:
            if "command" in name.lower() or name.lower() == "profile":
                raise ValueError(f"a job runs no programs of its own. Set {name} in ASE's configuration.")
        return arguments

    @field_validator("surface", mode="before")
    @classmethod
    def _in_any_case(cls, surface: Any) -> Any:
        return surface.strip().lower() if isinstance(surface, str) else surface

    def make_calculator(self) -> Any:
        """Override this, in a kind of your own, for a calculator that ASE does not know by name.

        By now `self.charge` and `self.multiplicity` hold the geometry file's, if the job gives none.
        """
        from .calculators import make_named

        return make_named(self.calculator.lower(), self.arguments, self.charge, self.multiplicity)

    def _molecule(self) -> "Molecule":
        from .geometry import read_geometry
        from .molecule import Molecule

        def make_calculator(charge: int | None, multiplicity: int | None) -> Any:
            return self.model_copy(update={"charge": charge, "multiplicity": multiplicity}).make_calculator()

        geometry = read_geometry(self.geometry, self.frame, self.masses)
        named = type(self).make_calculator is MoleculeOptions.make_calculator
        name = self.calculator.lower() if named else None
        return Molecule(geometry, (self.charge, self.multiplicity), name, self.arguments, make_calculator)

    def _true_surface(self, molecule: "Molecule") -> "Surface":
        from .surface import Surface

        return Surface(molecule.forces(), *map(np.array, (self.equilibrium, self.vectors, self.wavenumbers)))

    def prepare(self, work: SharedWork | None = None) -> Self:
        if self.surface in (None, "direct"):
            return self._at_minimum()
        work = work or SharedWork()
        if self.force_constants is None or not self.wavenumbers:
            return self._from_checkpoint() or self._with_field(work)
        with contextlib.suppress(RunError):  # The job has the field, so the run needs no file.
            self._save_field(work)
        return self

    def minimum(self) -> Minimum:
        """Of options that are prepared."""
        from ase import units

        from .structure import ELECTRON_MASSES_PER_DALTON, WAVENUMBERS_PER_HARTREE

        atoms, frequencies = self._relaxed_atoms(), np.array(self.wavenumbers) / WAVENUMBERS_PER_HARTREE
        energy = self.energy
        if energy is None:  # The job gave the minimum itself.
            energy = self._calculate(np.zeros((1, len(frequencies))))[0, 0] / WAVENUMBERS_PER_HARTREE
        masses, positions = atoms.get_masses() * ELECTRON_MASSES_PER_DALTON, atoms.positions / units.Bohr
        is_read = self.surface == "harmonic" and "expansion" in atoms.info
        theory = None if is_read else (type(self), self.calculator.lower(), self.arguments | {"accuracy": 0})
        vectors = np.array(self.vectors)
        return Minimum(list(atoms.symbols), masses, positions, vectors, frequencies, energy, theory)

    def _relaxed_atoms(self) -> "Atoms":
        atoms = self._molecule().geometry.atoms
        atoms.positions = self.equilibrium
        return atoms

    def _at_minimum(self) -> Self:
        if self.equilibrium and self.vectors and self.wavenumbers:
            return self
        molecule = self._molecule()
        try:
            return self._relaxed(molecule)
        except ValueError as error:
            if not molecule.geometry.warnings:
                raise
            # A doubt about the file is the likely cause, and would otherwise never be shown.
            raise ValueError(" Also, ".join([str(error), *molecule.geometry.warnings])) from error

    def _relaxed(self, molecule: "Molecule") -> Self:
        from ase import units

        from .structure import find_minimum

        with _calculator_failures():
            molecule.refuse_deaf_calculator()
            forces = molecule.forces()
            wavenumbers, vectors = find_minimum(forces, self.largest_force)
            energy = forces.at(forces.atoms.positions[None].copy())[0][0] / units.Hartree
        return self._with_modes(forces.atoms, wavenumbers, vectors).model_copy(
            update={"energy": float(energy)}
        )

    def _with_modes(self, atoms: "Atoms", wavenumbers: np.ndarray, vectors: np.ndarray) -> Self:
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

    def _from_checkpoint(self) -> Self | None:
        from . import checkpoint, fields, structure

        if self.surface != "harmonic" or self.geometry.suffix.lower() not in checkpoint.SUFFIXES:
            return None
        geometry = self._molecule().geometry
        atoms, expansion = geometry.atoms, geometry.atoms.info.get("expansion")
        if expansion is None:
            raise ValueError(f"{self.geometry.name} has no Hessian. Give the checkpoint of a Freq job.")
        if self.charge not in (None, geometry.charge) or self.multiplicity not in (
            None,
            geometry.multiplicity,
        ):
            raise ValueError(
                f"the Hessian of {self.geometry.name} is for charge {geometry.charge} and multiplicity "
                f"{geometry.multiplicity}. Leave out the job's own."
            )
        found = self._with_modes(atoms, *structure.modes_of_hessian(atoms, expansion.hessian))
        return found.model_copy(
            update=fields.from_checkpoint(expansion, atoms, found.vectors, found.wavenumbers)
        )

    def _calculate(self, q: np.ndarray) -> np.ndarray:
        """Rows of the total energy, its gradient (both in cm⁻¹) and the dipole, at dimensionless q."""
        surface = self._true_surface(self._molecule())
        widths, unit = surface.frequencies**-0.5, surface.energy_unit[1]
        with _calculator_failures():
            energies, gradients, dipoles = surface.calculate(q * widths, allow_failure=True)
        return np.column_stack([energies * unit, gradients * widths * unit, dipoles])

    def _with_field(self, work: SharedWork) -> Self:
        from .fields import from_calculator
        from .journal import Journal

        journal = Journal(work, f"{self.geometry.stem[:100]}-{self.surface}.json")
        relaxed = self.model_copy(update=journal.minimum)
        if not journal.minimum or not journal.is_current(relaxed._calculate):
            relaxed = self._at_minimum()
            minimum = relaxed.model_dump(include={"equilibrium", "vectors", "wavenumbers"})
            journal.start(minimum, relaxed._calculate)
        ask, atoms = functools.partial(journal.ask, relaxed._calculate), relaxed._relaxed_atoms()
        found = from_calculator(self.surface or "", ask, atoms, relaxed.vectors, relaxed.wavenumbers or [])
        if path := relaxed.model_copy(update=found)._save_field(work):
            found["field_notes"][0] += f", saved as {path.name}"
        return relaxed.model_copy(update=found)

    def _save_field(self, work: SharedWork) -> Any:
        """Other programs know only a series in straight coordinates."""
        from .quartic import vhci_input

        if self.surface != "quartic":
            return None
        comment = f"quartic field of {self._molecule().describe()}"
        text = vhci_input(comment, self.wavenumbers or [], self.force_constants or "")
        return work.save(f"{self.geometry.stem[:100]}-quartic.inp", text)

    def system_defaults(self) -> SystemDefaults:
        atomic = SystemDefaults(epsilon=1.0, mass=1.0, units="atomic", mass_weighted=True)
        if not self.wavenumbers:
            return atomic
        from .structure import WAVENUMBERS_PER_HARTREE

        frequencies = [value / WAVENUMBERS_PER_HARTREE for value in self.wavenumbers]
        return dataclasses.replace(atomic, dimension=len(frequencies), frozen_exponent=frequencies)

    def build(self, setup: Setup) -> Any:
        molecule = self._molecule()
        listed = ", ".join(f"{value:.1f}" for value in self.wavenumbers or [])
        setup.notes += [
            *molecule.geometry.notes,
            molecule.describe(),
            f"{molecule.geometry.atoms.get_chemical_formula()}: harmonic frequencies {listed} cm⁻¹",
        ]
        setup.warnings += molecule.geometry.warnings
        if self.surface not in (None, "direct"):
            setup.notes += self.field_notes or []
            return self._force_field()
        surface = self._true_surface(molecule)
        with _calculator_failures():
            if not surface.fits_its_molecule(self.largest_force):
                setup.warnings.append(
                    "the equilibrium and the modes, from the job or from an earlier run at this output, are "
                    "not those of this calculator, charge and masses. Remove them, or use --overwrite."
                )
        if not surface.forces.has_own_folder:
            setup.warnings.append(
                "the calculator needs files of the current folder, so all ranks run it there. "
                "If it also writes files, give it absolute paths, and each rank will get a folder of its own."
            )
        return surface

    def _force_field(self) -> ForceField:
        from .curvilinear import Coordinates

        wavenumbers, curves = self.wavenumbers or [], None
        if self.surface == "curvilinear":
            curves = json.dumps(Coordinates(self._relaxed_atoms(), self.vectors, wavenumbers).definitions())
        return _compiled(
            tuple(wavenumbers), self.force_constants or "", self.dipole_derivatives or "", curves
        )


@functools.lru_cache(maxsize=2)
def _compiled(wavenumbers: tuple[float, ...], constants: str, dipole: str, curves: str | None) -> ForceField:
    """Kept, with its derivatives, for the next step of the job and the next point of a sweep."""
    from . import dipoles, quartic

    definitions = json.loads(curves) if curves else None
    return ForceField(wavenumbers, quartic.from_lines(constants), dipoles.from_lines(dipole), definitions)


@contextlib.contextmanager
def _calculator_failures() -> Iterator[None]:
    from ase.calculators.calculator import CalculatorError

    try:
        yield
    except (CalculatorError, OSError, SubprocessError) as error:
        raise ValueError(f"the calculator failed: {error}") from error
