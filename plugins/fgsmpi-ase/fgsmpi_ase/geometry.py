"""The molecule that a geometry file describes: one frame, in one piece, with masses."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from ase import Atoms, data

from .atom_lines import set_isotopes
from .formats import frame_of, read_calculation, read_frames
from .isolation import alone
from .plausibility import implausibility

_LEAST_DISTANCE = 0.1
BONDED = 1.3
"""Atoms are bonded if they are nearer than this many times the sum of their covalent radii."""


@dataclass
class Geometry:
    atoms: Atoms
    charge: int | None
    multiplicity: int | None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def describe(self, state: str) -> str:
        """`state` tells of the charge and the multiplicity."""
        each = list(zip(self.atoms.symbols, self.atoms.get_masses(), strict=True))
        # Atom by atom only if an element has several isotopes.
        listed = dict.fromkeys(each) if len(set(each)) == len(set(self.atoms.symbols)) else each
        masses = ", ".join(f"{symbol} {mass:.5f}" for symbol, mass in listed)
        return f"{self.atoms.get_chemical_formula()}: {state}; masses {masses} Da"


@alone()
def read_geometry(
    path: Path, frame: int | None, masses: list[float] | None, at_hessian: bool = False
) -> Geometry:
    """With `at_hessian`, the atoms are those of the file's frequency job, with its masses and its frame."""
    try:
        job = read_calculation(path) if at_hessian else None
        frames, frame = ([frame_of(job)], None) if job else (read_frames(path), frame)
    except ValueError as error:
        raise ValueError(f"cannot read the geometry {path}: {error}") from error
    except Exception as error:
        raise ValueError(
            f"ASE cannot read the geometry {path} ({type(error).__name__}: {error}). Save it as an .xyz file."
        ) from error
    if not frames or (frame or 1) > len(frames):
        raise ValueError(f"there is no frame {frame or 1} in {path.name}, which has {len(frames)}.")
    atoms = frames[(frame or len(frames)) - 1]
    if ghosts := np.sum(atoms.numbers == 0) + atoms.info.pop("ghosts", 0):
        atoms = atoms[atoms.numbers > 0]
    # Some readers add a constraint that fixes nothing.
    atoms.constraints = [rule for rule in atoms.constraints if len(getattr(rule, "index", [0]))]
    if len(atoms) < 2 or atoms.constraints:
        raise ValueError("the geometry must be a free molecule: two atoms or more, and no constraints.")
    if masses is not None and len(masses) != len(atoms):
        raise ValueError(f"masses has {len(masses)} entries, but the geometry has {len(atoms)} atoms.")
    set_isotopes(atoms, masses or [None] * len(atoms))
    geometry = Geometry(atoms, *_electrons(atoms, path))
    if ghosts:
        geometry.notes.append(f"{path.name} has {ghosts} ghost atom(s), which are left out")
    if len(frames) > 1 and frame is None:
        # The last geometry of a program's log is its result, and no surprise.
        (geometry.notes if atoms.info.get("log") else geometry.warnings).append(
            f"{path.name} has {len(frames)} frames, and the last is taken. Choose one with potential.frame."
        )
    geometry.warnings += [f"{path.name} {text}" for text in atoms.info.pop("doubts", [])]
    if atoms.pbc.any():
        _take_out_of_box(atoms)
    distances = atoms.get_all_distances() + np.diag([np.inf] * len(atoms))
    if distances.min() < _LEAST_DISTANCE:
        first, second = np.argwhere(distances == distances.min())[0] + 1
        raise ValueError(f"atoms {first} and {second} of {path.name} are in one place. Positions are in Å.")
    if doubt := implausibility(atoms):
        geometry.warnings.append(f"{path.name} is no plausible molecule: {doubt}")
    return geometry


def _electrons(atoms: Atoms, path: Path) -> tuple[int | None, int | None]:
    """The charge and multiplicity that the file states, or that its atoms' charges and moments add up to."""
    charge, multiplicity = atoms.info.get("charge"), atoms.info.get("multiplicity", atoms.info.get("mult"))
    total, moment = atoms.get_initial_charges().sum(), abs(np.sum(atoms.get_initial_magnetic_moments()))
    if charge is None and round(total) and abs(total - round(total)) < 0.01:
        charge = round(total)
    if multiplicity is None and round(moment) and abs(moment - round(moment)) < 0.01:
        multiplicity = round(moment) + 1
    if (charge or 0) % 1 or (multiplicity is not None and (multiplicity % 1 or multiplicity < 1)):
        raise ValueError(
            f"{path.name} must give a whole charge, and a whole multiplicity from 1. Correct its header."
        )
    return None if charge is None else int(charge), None if multiplicity is None else int(multiplicity)


def _take_out_of_box(atoms: Atoms) -> None:
    """Join a molecule that the walls of its box have cut. The cell stays, for calculators that need one."""
    from ase.neighborlist import neighbor_list

    vectors = atoms.get_all_distances(mic=True, vector=True)
    lengths, joined = np.linalg.norm(vectors, axis=2), [0]
    while rest := [index for index in range(len(atoms)) if index not in joined]:
        row, column = np.unravel_index(lengths[np.ix_(joined, rest)].argmin(), (len(joined), len(rest)))
        atoms.positions[rest[column]] = atoms.positions[joined[row]] + vectors[joined[row], rest[column]]
        joined.append(rest[column])
    # One bin, since by default a large box gets a million.
    if neighbor_list("S", atoms, BONDED * data.covalent_radii[atoms.numbers], max_nbins=1).any():
        raise ValueError(
            "the geometry is a crystal or a chain, with bonds from one cell to the next. "
            "Give one molecule, in a larger box or in none."
        )
    atoms.pbc = False
