"""A formatted checkpoint, .fchk, of Gaussian or Q-Chem. cclib and IOData need orbitals, which many lack."""

import math
import re

import numpy as np
from ase import Atoms, units

from .atom_lines import set_printed_masses
from .calculation import Calculation, from_triangle
from .gaussian_output import theory_of

_HEADING = re.compile(r"^([A-Za-z].{0,41}?) +[IRCLH] +(N= *\d+|\S+) *$", re.M)


class Fields:
    """The file's fields by their whole names."""

    def __init__(self, text: str) -> None:
        parts = _HEADING.split(text)[1:]
        bodies = zip(parts[::3], parts[1::3], parts[2::3], strict=True)
        self.texts = {name: body if value.startswith("N=") else value for name, value, body in bodies}

    def get(self, name: str, *shape: int) -> np.ndarray | None:
        if name not in self.texts:
            return None
        # Fortran drops the E of an exponent with three digits.
        words = re.sub(r"(?<=\d)([-+]\d{3})\b(?!\.)", r"E\1", self.texts[name].replace("D", "E")).split()
        try:
            return np.array(words, dtype=float).reshape(shape)
        except ValueError:
            count = f"{len(words)} entries" + f" for {math.prod(shape)} numbers" * (-1 not in shape)
            raise ValueError(f"its field '{name}' is damaged, with {count}. Make it again.") from None

    def require(self, name: str, *shape: int) -> np.ndarray:
        if (found := self.get(name, *shape)) is None:
            raise ValueError(f"it has no field '{name}'. Make it again with formchk.")
        return found


def read_checkpoint(text: str) -> Calculation:
    fields = Fields(text)
    numbers = fields.require("Atomic numbers", -1).astype(int)
    count, size = len(numbers), 3 * len(numbers)
    if (charges := fields.get("Nuclear charges", count)) is not None:
        numbers[charges == 0] = 0
    atoms = Atoms(numbers, fields.require("Current cartesian coordinates", count, 3) * units.Bohr)
    for name in ("Charge", "Multiplicity"):
        if (value := fields.get(name)) is not None:
            atoms.info[name.lower()] = int(value)
    set_printed_masses(atoms, fields.get("Real atomic weights", count))
    level = ([*text.split("\n", 2), ""][1]).split()[1:]
    route = fields.texts.get("Route", "").replace("\n", "")
    functions = fields.texts.get("Number of basis functions", "")
    # An excited state's SCF Energy is that of the ground state.
    energy = fields.get("Total Energy")
    triangle = fields.get("Cartesian Force Constants", size * (size + 1) // 2)
    coupling = fields.get("Nonadiabatic coupling", size)
    return Calculation(
        atoms,
        theory_of(" ".join(level[:-1]), "".join(level[-1:]), route, functions),
        None if energy is None else float(energy),
        fields.get("Cartesian Gradient", size),
        from_triangle(triangle, size) if triangle is not None and triangle.any() else None,
        fields.get("Dipole Derivatives", size, 3),
        transition_dipole=_transition_dipole(fields, size),
        derivative_coupling=coupling if coupling is not None and coupling.any() else None,
    ).without_ghosts()


def _transition_dipole(fields: Fields, size: int) -> np.ndarray | None:
    """Gaussian has a row for each excited state, which starts with its energy and its dipole in length form.

    A frequency job adds the derivatives of its own state's row: 3 by the field, and then by the coordinates.
    """
    scalars, values = fields.get("ETran scalars", -1), fields.get("ETran state values", -1)
    if scalars is None or values is None or len(scalars) < 5:
        return None
    count, length, own = scalars[[0, 1, 4]].astype(int)
    if length < 4 or len(values) % length or not 1 <= own <= count <= len(values) // length:
        return None
    dipoles = values.reshape(-1, length)[:, 1:4]
    has_derivatives = len(dipoles) == count + 3 + size
    return np.vstack([dipoles[own - 1], dipoles[-size:] if has_derivatives else np.zeros((size, 3))])
