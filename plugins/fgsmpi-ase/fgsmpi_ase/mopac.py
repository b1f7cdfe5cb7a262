"""MOPAC's dipole, in full and about a fixed origin. Its output has three decimals, too few to difference."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms, data, units


def ask_for_digits(calculator: Any) -> None:
    task = re.sub(r"(?i)\bAUX\b(\(.*?\))?", "", calculator.parameters["task"])
    calculator.parameters["task"] = f"{task} AUX(PRECISION=9,MOS=0)"


def dipole(calculator: Any, atoms: Atoms) -> np.ndarray | None:
    """In e Å."""
    path = Path(f"{calculator.label}.aux")
    found = re.search(r"DIP_VEC:DEBYE\[3\]=(.*)", path.read_text(errors="replace") if path.is_file() else "")
    moment = calculator.results.get("dipole")
    if found:
        moment = np.array(found[1].replace("D", "E").split(), dtype=float) * units.Debye
    if moment is None:
        return None
    # MOPAC's origin is the centre of the natural masses, which moves as an isotopologue vibrates.
    centre = np.average(atoms.positions, axis=0, weights=data.atomic_masses[atoms.numbers])
    return moment + atoms.info.get("charge", 0) * centre
