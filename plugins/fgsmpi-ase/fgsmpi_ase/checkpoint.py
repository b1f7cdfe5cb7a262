"""A Gaussian formatted checkpoint, .fchk, with the Hessian of a frequency job if it has one."""

import io
import logging
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms, data

from .atom_lines import isotope_mass, set_isotopes

SUFFIXES = (".fchk", ".fch")
_WANTED = ("Charge ", "Multiplicity", "Atomic numbers", "Current cartesian", "Real atomic", "Cartesian ")


class Expansion(NamedTuple):
    """About the file's geometry, in atomic units and Cartesian coordinates."""

    energy: float
    gradient: np.ndarray
    hessian: np.ndarray
    dipole_slopes: np.ndarray | None
    """(3 × atom, 3)"""


def read_checkpoint(text: str) -> Atoms:
    """Its `info` has `charge`, `multiplicity` and, with a Hessian, `expansion`."""
    from cclib.parser.fchkparser import FChk

    class Reader(FChk):
        """cclib skips two fields that we need, and would fail on a file that has no orbitals."""

        def extract(self, file: Any, line: str) -> None:
            if line.startswith("Total Energy"):  # An excited state's SCF Energy is that of the ground state.
                self.metadata["energy"] = float(line.split()[-1])
            elif line.startswith("Dipole Derivatives"):
                slopes = self._parse_block(file, int(line.split()[-1]), float, "dipole")
                self.metadata["dipole"] = np.reshape(slopes, (-1, 3))
            elif self.start or line.startswith(_WANTED):
                super().extract(file, line)

        def after_parsing(self) -> None:
            pass

    try:
        found = Reader(io.StringIO(text), loglevel=logging.CRITICAL).parse()
        atoms = Atoms(found.atomnos, found.atomcoords[-1])
        atoms.info = {"charge": found.charge, "multiplicity": found.mult}
    except (AssertionError, AttributeError, ValueError, IndexError):
        raise ValueError("it is no whole formatted checkpoint. Make it again with formchk.") from None
    usual = data.atomic_masses_common[atoms.numbers]
    isotopes = zip(atoms.numbers.tolist(), np.round(getattr(found, "atommasses", usual)), usual, strict=True)
    set_isotopes(atoms, [None if own == round(mass) else isotope_mass(z, own) for z, own, mass in isotopes])
    if hasattr(found, "hessian") and hasattr(found, "grads") and "energy" in found.metadata:
        energy, slopes = found.metadata["energy"], found.metadata.get("dipole")
        atoms.info["expansion"] = Expansion(energy, np.ravel(found.grads), found.hessian, slopes)
    return atoms
