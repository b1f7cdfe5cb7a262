"""A job's molecule: its geometry, its electrons, and a calculator that knows of both."""

from collections.abc import Callable
from typing import Any

import numpy as np

from . import calculators, electrons
from .forces import Forces
from .geometry import Geometry

_NO_DIFFERENCE = 1e-5
"""In eV."""


class Molecule:
    def __init__(
        self,
        geometry: Geometry,
        keys: electrons.Pair,
        name: str | None,
        arguments: dict[str, Any],
        make_calculator: Callable[[int | None, int | None], Any],
    ) -> None:
        """`keys` and the arguments of `make_calculator` are a charge and a multiplicity.

        `name` is the calculator's; or None if a subclass of the options makes its own.
        """
        self.geometry, self._name, self._arguments = geometry, name, arguments
        self._make_calculator, self._spelling = make_calculator, calculators.SPELLINGS.get(name or "")
        argued = calculators.electrons_in(arguments, self._spelling or calculators.USUAL)
        self.electrons = electrons.settle(keys, argued, geometry)
        if name:
            electrons.refuse_unspoken(self.electrons, argued, name, self._spelling)
        if self._spelling:
            electrons.refuse_impossible(self.electrons)
        if name in calculators.NEED_A_BOX and self.geometry.atoms.cell.rank < 3:
            raise ValueError(
                f"{name} needs the molecule in a box. "
                'Put Lattice="15 0 0 0 15 0 0 0 15", in Å, on the second line of its .xyz file.'
            )

    @property
    def _knows_electrons(self) -> bool:
        # A calculator that we know leaves a molecule neutral, unless its arguments count electrons.
        known = self._name and not {"nelect", "tot_charge"} & set(self._arguments)
        return bool(known or self.electrons.charge is not None or self.electrons.multiplicity)

    def describe(self) -> str:
        state = self.electrons if self._knows_electrons else "the calculator's own charge and multiplicity"
        return self.geometry.describe(str(state))

    def forces(self) -> Forces:
        """With a new calculator."""
        charge, multiplicity = self.electrons.charge, self.electrons.multiplicity
        # Some programs assume a singlet even for an odd number of electrons.
        is_radical = self._knows_electrons and self.electrons.lowest_multiplicity == 2
        if multiplicity is None and (charge or is_radical):
            multiplicity = self.electrons.lowest_multiplicity
        return self._forces(charge, multiplicity)

    def _forces(self, charge: int | None, multiplicity: int | None) -> Forces:
        atoms = self.geometry.atoms.copy()
        if self._knows_electrons:
            state = charge or 0, multiplicity or self.electrons.lowest_multiplicity
            # Machine-learned potentials look here.
            atoms.info |= {"charge": state[0], "spin": state[1], "multiplicity": state[1]}
            if self._name not in calculators.NEED_A_BOX:  # To those, moments are only a first guess.
                electrons.drop_leftovers(atoms, *state)
        forces = Forces(
            atoms, lambda: self._make_calculator(charge, multiplicity), make_inside=self._name == "turbomole"
        )
        calculators.refuse_ignored_arguments(atoms.calc, self._arguments)
        if self._name is None or (self._spelling and self._spelling.reads_moments):
            told = self._name is None and _parameter(atoms.calc, "multiplicity", "mult") is not None
            electrons.put_on_atoms(atoms, charge, None if told else multiplicity)
        # Psi4 forgets the multiplicity that it was given if the atoms have moments.
        if calculators.is_one_of(atoms.calc, "psi4") and (_parameter(atoms.calc, "multiplicity") or 1) > 1:
            atoms.set_initial_magnetic_moments(None)
        return forces

    def dipole_origin_doubts(self, positions: Any) -> list[str]:
        """About a fixed origin, an ion's dipole changes by its charge times any shift of the whole."""
        if not (charge := self.electrons.charge):
            return []
        shift = np.full(3, 0.1)
        here, there = self.forces().at(np.array([positions, positions + shift]), allow_failure=True)[2]
        if not np.abs(there - here - charge * shift).max() > 0.01:
            return []
        return [
            "the calculator gives this ion's dipole about an origin that moves with it. The intensities are "
            "wrong unless that origin is the centre of the job's own masses."
        ]

    def refuse_deaf_calculator(self) -> None:
        """Of a subclass's calculator we know nothing. Its energy shows whether it heeds the electrons."""
        wanted = self.electrons
        if self._name or not (wanted.charge or wanted.high_spin):
            return
        forces, positions = self.forces(), self.geometry.atoms.positions[None]
        others = []
        if wanted.charge and _parameter(forces.atoms.calc, "charge") != wanted.charge:
            others.append((f"the charge of {wanted.charge}", 0, 1 + wanted.protons % 2))
        if wanted.high_spin and _parameter(forces.atoms.calc, "multiplicity", "mult") != wanted.multiplicity:
            others.append(
                (f"the multiplicity of {wanted.multiplicity}", wanted.charge or 0, wanted.lowest_multiplicity)
            )
        for what, charge, multiplicity in others:
            change = forces.at(positions)[0] - self._forces(charge, multiplicity).at(positions)[0]
            if np.abs(change).max() < _NO_DIFFERENCE:
                raise ValueError(
                    f"the calculator ignores {what}: its energy is the same without. "
                    "Pass self.charge and self.multiplicity to it in make_calculator."
                )


def _parameter(calculator: Any, *names: str) -> Any:
    parameters = getattr(calculator, "parameters", None) or {}
    return next((parameters[name] for name in names if parameters.get(name) is not None), None)
