"""The potential `molecule`: find its minimum and its force field, and build its surface."""

import contextlib
import dataclasses
import functools
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from fgsmpi import RunError, Setup, SharedWork, SystemDefaults

from .keys import VERTICAL, MoleculeKeys
from .minimum import Minimum

if TYPE_CHECKING:
    from ase import Atoms

    from .calculation import Calculation
    from .geometry import Geometry
    from .molecule import Molecule
    from .surface import Surface


class MoleculeOptions(MoleculeKeys):
    """A molecule in mass-weighted normal modes and atomic units, from a calculator or a frequency job."""

    def calculation(self) -> "Calculation | None":
        """The geometry file's frequency job, in the frame of `minimum()`, if the surface is that job's."""
        from .sources import hessian_in

        return hessian_in(self.geometry, self.surface == "vertical-gradient") if self._reads_hessian else None

    def _geometry(self) -> "Geometry":
        from .geometry import read_geometry

        return read_geometry(self.geometry, self.frame, self.masses, at_hessian=self._reads_hessian)

    def _molecule(self) -> "Molecule":
        from .formats import HESSIAN_SUFFIXES
        from .molecule import Molecule

        def make_calculator(charge: int | None, multiplicity: int | None) -> Any:
            return self.model_copy(update={"charge": charge, "multiplicity": multiplicity}).make_calculator()

        geometry, keys = self._geometry(), (self.charge, self.multiplicity)
        charges = self.charge, geometry.charge, self.arguments.get("charge")
        if charges == (None, None, None) and self.geometry.suffix.lower() in HESSIAN_SUFFIXES:
            raise ValueError(
                f"{self.geometry.name} states no charge, which a calculator needs. Set the job's charge, or "
                'take the Hessian of the file, with surface = "harmonic" and no calculator.'
            )
        return Molecule(geometry, keys, self._name, self.arguments, make_calculator)

    def _true_surface(self, molecule: "Molecule") -> "Surface":
        from .surface import Surface

        return Surface(molecule.forces(), *map(np.array, (self.equilibrium, self.vectors, self.wavenumbers)))

    def prepare(self, work: SharedWork | None = None) -> Self:
        if self.surface in (None, "direct"):
            return self if self._has_minimum else self._at_minimum()._with_noise()
        work = work or SharedWork()
        if self.force_constants is None and self.surface in VERTICAL:
            return self._vertical(work)
        if self.force_constants is None or not self.wavenumbers:
            return self._from_file(own) if (own := self.calculation()) else self._with_field(work)
        with contextlib.suppress(RunError):  # The job has the field, so the run needs no file.
            self._save_field(work)
        return self

    def as_start_for(self, final: Any) -> Self:
        """For an anharmonic initial state: with the kind of force field that the final surface has."""
        surface = getattr(final, "surface", None)
        follows = self.surface is None and surface in ("curvilinear", "quartic")
        return self.model_copy(update={"surface": surface}) if follows else self

    def about(self, first: Any) -> Self:
        """A vertical model, with the minimum of the prepared surface `first` to start from."""
        if (
            self.surface not in VERTICAL
            or self.force_constants is not None
            or not isinstance(first, MoleculeOptions)
        ):
            return self
        if list(self._geometry().atoms.symbols) != list(first._geometry().atoms.symbols):
            raise ValueError("a vertical model needs the atoms of initial.potential, in the same order.")
        return self.model_copy(update=first.model_dump(include={"equilibrium", "vectors", "wavenumbers"}))

    def seen_from(self, first: Any) -> Self:
        """With the calculator's energy at the minimum of `first`, by which a band tests this surface."""
        place: Any = getattr(first, "equilibrium", None)
        if self.surface in VERTICAL or self._reads_hessian or place == self.initial_equilibrium:
            return self
        from ase import units

        found: dict[str, Any] = {"initial_equilibrium": None, "vertical_energy": None}
        # The job has its force field, and must run where the calculator is missing or fails.
        with contextlib.suppress(ValueError, RunError, ImportError):
            positions = np.array(place) - np.mean(place, axis=0) + np.mean(self.equilibrium or 0, axis=0)
            energy = self._molecule().forces().at(positions[None], allow_failure=True)[0][0] / units.Hartree
            if np.isfinite(energy):
                found = {"initial_equilibrium": place, "vertical_energy": float(energy)}
        return self.model_copy(update=found)

    def _vertical(self, work: SharedWork) -> Self:
        from . import sources, vertical
        from .journal import Journal

        if not self._has_minimum:
            raise ValueError(
                f'surface = "{self.surface}" is a quadratic about the minimum of another molecule. It serves '
                "in [potential], with that molecule as initial.potential."
            )
        vectors, wavenumbers = np.array(self.vectors), np.array(self.wavenumbers)
        atoms, with_hessian = self._relaxed_atoms(), self.surface == "vertical-hessian"
        if own := self.calculation():
            sources.refuse_other_state(self.geometry, own, self.charge, self.multiplicity)
            vectors = vertical.turned_to_file(self.geometry.name, own.atoms, atoms.positions, vectors)
            atoms.positions = own.atoms.positions
            expansion = vertical.from_file(self.geometry.name, own, atoms, vectors, with_hessian)
        else:
            self._molecule().refuse_deaf_calculator()
            journal = Journal(work, f"{self.geometry.stem[:100]}-{self.surface}.json")
            if not journal.minimum or not journal.is_current(self._calculate):
                journal.start(
                    self.model_dump(include={"equilibrium", "vectors", "wavenumbers"}), self._calculate
                )
            ask = functools.partial(journal.ask, self._calculate)
            expansion = vertical.from_calculator(ask, wavenumbers, with_hessian)
        found = vertical.keys_of(expansion, atoms, vectors, wavenumbers)
        return self.model_copy(update=found | ({"energy": None} if own and own.energy is None else {}))

    def minimum(self) -> Minimum:
        """Of options that are prepared."""
        return self._minimum(with_energy=True)

    def _minimum(self, with_energy: bool) -> Minimum:
        from ase import units

        from .sources import settings_of
        from .structure import ELECTRON_MASSES_PER_DALTON, WAVENUMBERS_PER_HARTREE

        atoms, frequencies = self._relaxed_atoms(), np.array(self.wavenumbers) / WAVENUMBERS_PER_HARTREE
        energy, theory = self.energy, object()
        if own := self.calculation():
            theory = own.theory.zero if own.theory and energy is not None else theory
        else:
            theory = type(self), self.calculator.lower(), settings_of(self._name or "", self.arguments)
            if energy is None and with_energy:  # The job gave the minimum itself.
                energy = self._calculate(np.zeros((1, len(frequencies))))[0, 0] / WAVENUMBERS_PER_HARTREE
        masses, positions = atoms.get_masses() * ELECTRON_MASSES_PER_DALTON, atoms.positions / units.Bohr
        modes = np.array(self.vectors), frequencies
        found = Minimum(
            list(atoms.symbols), masses, positions, *modes, energy or 0.0, theory, energy is not None
        )
        found = found._replace(is_vertical=self.surface in VERTICAL, vertical_energy=self.vertical_energy)
        return found.with_transitions(own) if own else found

    def _relaxed_atoms(self) -> "Atoms":
        atoms = self._geometry().atoms
        atoms.positions = self.equilibrium
        return atoms

    @property
    def _has_minimum(self) -> bool:
        return bool(self.equilibrium and self.vectors and self.wavenumbers)

    def _at_minimum(self) -> Self:
        if self._has_minimum:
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
            place = f"the geometry of {self.geometry.name}" if self._reads_hessian else "the relaxed geometry"
            raise ValueError(
                f"{place} is no minimum: a mode has {-wavenumbers[moving].min():.0f}i cm⁻¹. "
                "Start from a less symmetric geometry."
            )
        found = {
            "equilibrium": atoms.positions,
            "vectors": vectors[moving],
            "wavenumbers": wavenumbers[moving],
        }
        return self.model_copy(update={key: value.tolist() for key, value in found.items()})

    def _from_file(self, own: "Calculation") -> Self:
        from . import fields, sources, structure

        sources.refuse_other_state(self.geometry, own, self.charge, self.multiplicity)
        assert own.hessian is not None
        atoms = self._geometry().atoms
        found = self._with_modes(atoms, *structure.modes_of_hessian(atoms, own.hessian))
        return found.model_copy(
            update=fields.from_file(self.geometry.name, own, atoms, found.vectors, found.wavenumbers)
        )

    def _calculate(self, q: np.ndarray, allow_failure: bool = True) -> np.ndarray:
        """Rows of the total energy, its gradient (both in cm⁻¹) and the dipole, at dimensionless q."""
        surface = self._true_surface(self._molecule())
        widths, unit = surface.frequencies**-0.5, surface.energy_unit[1]
        energies, gradients, dipoles = surface.calculate(q * widths, allow_failure)
        return np.column_stack([energies * unit, gradients * widths * unit, dipoles])

    def _with_noise(self) -> Self:
        from .noise import doubts

        return self._warned(doubts(self._calculate, self.wavenumbers or [], anharmonic=True))

    def _warned(self, doubts: list[str]) -> Self:
        doubts = doubts + self._molecule().dipole_origin_doubts(np.array(self.equilibrium))
        return self.model_copy(update={"field_warnings": doubts or None})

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
        insist, rough = functools.partial(relaxed._calculate, allow_failure=False), relaxed.wavenumbers or []
        found = from_calculator(self.surface or "", ask, insist, atoms, relaxed.vectors, rough)
        if path := relaxed.model_copy(update=found)._save_field(work):
            found["field_notes"][0] += f", saved as {path.name}"
        return relaxed.model_copy(update=found)._warned(found["field_warnings"])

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
        self._report(setup)
        minimum = self._minimum(with_energy=False)
        if self.surface not in (None, "direct"):
            return self._force_field(minimum)
        surface = self._true_surface(self._molecule())
        surface.at_minimum = minimum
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

    def _report(self, setup: Setup) -> None:
        from . import sources

        if own := self.calculation():
            geometry = self._geometry()
            stated = {"charge": self.charge, "multiplicity": self.multiplicity} | own.atoms.info
            state = [f"{key} {'not stated' if value is None else value}" for key, value in stated.items()]
            notes = [*sources.file_notes(self.geometry, own), geometry.describe(", ".join(state))]
        else:
            molecule = self._molecule()
            geometry = molecule.geometry
            name = sources.calculator_name(self._name or f"of {type(self).__name__}", self.arguments)
            notes = [f"source: the calculator {name}, from the geometry of {self.geometry.name}"]
            notes.append(molecule.describe())
            if self._has_default_calculator and self.hessian != "calculator" and "log" in geometry.atoms.info:
                setup.warnings.append(sources.passed_over(self.geometry, name, self.surface))
        listed = ", ".join(f"{value:.1f}" for value in self.wavenumbers or [])
        notes.append(f"{geometry.atoms.get_chemical_formula()}: harmonic frequencies {listed} cm⁻¹")
        setup.notes += [*geometry.notes, *notes, *(self.field_notes or [])]
        setup.warnings += [*geometry.warnings, *(self.field_warnings or [])]

    def _force_field(self, minimum: Minimum) -> Any:
        from .curvilinear import Coordinates
        from .fields import compiled

        wavenumbers, curves = self.wavenumbers or [], None
        if self.surface == "curvilinear":
            atoms = self._relaxed_atoms()
            curves = Coordinates(atoms, self.vectors, wavenumbers, self.widest_angle).definitions()
        return compiled(
            minimum, wavenumbers, self.force_constants or "", self.dipole_derivatives or "", curves
        )
