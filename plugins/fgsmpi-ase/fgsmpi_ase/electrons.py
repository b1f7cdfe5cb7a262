"""Settle a molecule's charge and multiplicity, which three places may give."""

from dataclasses import dataclass

import numpy as np
from ase import Atoms

from .calculators import Spelling
from .geometry import Geometry

Pair = tuple[int | None, int | None]
"""A charge and a multiplicity."""


@dataclass(frozen=True)
class Electrons:
    """None leaves a value to the calculator."""

    charge: int | None
    multiplicity: int | None
    protons: int

    @property
    def lowest_multiplicity(self) -> int:
        return 1 + round(self.protons - (self.charge or 0)) % 2

    @property
    def high_spin(self) -> bool:
        return (self.multiplicity or 0) > self.lowest_multiplicity

    def __str__(self) -> str:
        return f"charge {self.charge or 0}, multiplicity {self.multiplicity or self.lowest_multiplicity}"


def settle(keys: Pair, arguments: Pair, geometry: Geometry) -> Electrons:
    """The job's keys and the calculator's arguments must agree. Either goes before the geometry file."""
    for name, key, argument in zip(("charge", "multiplicity"), keys, arguments, strict=True):
        if key is not None and argument is not None and key != argument:
            raise ValueError(f"{name} is {key}, but arguments makes it {argument}. Remove one of the two.")
    charge, multiplicity = (
        key if key is not None else other for key, other in zip(keys, arguments, strict=True)
    )
    stated = {"charge": (charge, geometry.charge), "multiplicity": (multiplicity, geometry.multiplicity)}
    for name, (ours, theirs) in stated.items():
        if ours is not None and theirs is not None and ours != theirs:
            geometry.notes.append(f"the job's {name}, {ours}, replaces the geometry file's {theirs}")
    # The file's multiplicity belongs to the file's charge.
    if multiplicity is None and charge in (None, geometry.charge or 0):
        multiplicity = geometry.multiplicity
    return Electrons(
        geometry.charge if charge is None else charge, multiplicity, geometry.atoms.numbers.sum()
    )


def refuse_impossible(electrons: Electrons) -> None:
    count, unpaired = electrons.protons - (electrons.charge or 0), (electrons.multiplicity or 0) - 1
    if count < 1:
        raise ValueError(f"a charge of {electrons.charge} leaves the molecule no electrons.")
    if unpaired >= 0 and count % 1 == 0 and (unpaired > count or (count - unpaired) % 2):
        raise ValueError(
            f"{electrons} is impossible with {count} electrons. "
            f"Change the charge, or set multiplicity = {electrons.lowest_multiplicity}."
        )


def refuse_unspoken(
    electrons: Electrons, arguments: Pair, calculator: str, spelling: Spelling | None
) -> None:
    """A calculator must not be left to ignore a charge or a spin."""
    takes_spin = spelling and (spelling.multiplicity or spelling.reads_moments)
    if electrons.charge and not spelling and arguments[0] is None:
        what, neutral = f"a charge of {electrons.charge}", "charge = 0"
    elif electrons.high_spin and not takes_spin and arguments[1] is None:
        what = f"a multiplicity of {electrons.multiplicity}"
        neutral = f"multiplicity = {electrons.lowest_multiplicity}"
    else:
        return
    raise ValueError(
        f"the calculator {calculator} cannot be given {what}. Choose one that can, such as tblite. "
        f"If its arguments already describe this molecule, set {neutral}."
    )


def drop_leftovers(atoms: Atoms, charge: int, multiplicity: int) -> None:
    """The file's charges and moments, if they add up to another state than the job's."""
    if round(atoms.get_initial_charges().sum()) != charge:
        atoms.set_initial_charges(None)
    if round(abs(np.sum(atoms.get_initial_magnetic_moments()))) != multiplicity - 1:
        atoms.set_initial_magnetic_moments(None)


def put_on_atoms(atoms: Atoms, charge: int | None, multiplicity: int | None) -> None:
    """ASE's own convention: the totals are the sums of the atoms' charges and moments."""
    heaviest = np.arange(len(atoms)) == atoms.numbers.argmax()
    if charge is not None and abs(atoms.get_initial_charges().sum() - charge) > 0.01:
        atoms.set_initial_charges(charge * heaviest)
    if (
        multiplicity is not None
        and abs(np.sum(atoms.get_initial_magnetic_moments()) - (multiplicity - 1)) > 1e-9
    ):
        atoms.set_initial_magnetic_moments((multiplicity - 1.0) * heaviest)
