"""The geometries in the logs of quantum chemistry programs, with their charge and multiplicity.

cclib reads most programs. It stops on Gaussian's anharmonic jobs and on ORCA 6, which ASE reads. Both
misread NWChem: ASE its tags, and cclib its bohrs and its open shells.
"""

import contextlib
import io
import logging
import re

import ase.io
from ase import Atoms, data, units
from ase.io.formats import UnknownFileTypeError

from . import gaussian_output, orca_output, qchem_output
from .atom_lines import isotope_mass, read_label, set_isotopes

SUFFIXES = (".out", ".log", ".output", ".qcout")
_NWCHEM_GEOMETRY = re.compile(
    r"Output coordinates in .*\(scale by\s+(\S+) to convert to a\.u\.\)"
    r"\s+No\..*\n[- ]+\n((?: *\d+ .*\n)+)\s*\n"
)
# How these files state the charge and the multiplicity.
_STATEMENTS = {
    "gaussian-out": (gaussian_output.CHARGE, gaussian_output.MULTIPLICITY),
    "orca-output": (orca_output.CHARGE, orca_output.MULTIPLICITY),
    "gamess-us-out": (r"CHARGE OF MOLECULE\s+=\s+(-?\d+)", r"(?:SPIN|STATE) MULTIPLICITY\s+=\s+(\d+)"),
    "nwchem-in": (r"^\s*charge\s+([-+]?\d+)", r"^\s*mult\s+(\d+)"),
    "nwchem-out": (r"^\s*charge\s*[:=]\s*(-?\d+)", r"^\s*Spin multiplicity:\s*(\d+)"),
}


def read_log(text: str, kind: str) -> list[Atoms]:
    """`kind` is ASE's guess at the format."""
    causes: list[str] = []
    if gaussian_output.SIGNATURE.search(text):
        kind, text = "gaussian-out", gaussian_output.mark_ghosts(text)
    if kind == "nwchem-out":
        frames = _nwchem(text)
    elif qchem_output.SIGNATURE.search(text):
        frames = qchem_output.geometries(text)
    elif kind == "orca-output" or orca_output.SIGNATURE.search(text):  # Older ASE does not know the format.
        frames = _orca(text)
    elif kind == "gaussian-out":
        frames = through_ase(text, kind) or _through_cclib(text, causes)
    else:
        frames = _through_cclib(text, causes) or through_ase(text, kind)
    if not frames:
        raise ValueError(
            f"it has no geometry that ASE or cclib can find{''.join(causes)}. "
            "Save the molecule as an .xyz file."
        )
    for frame in frames:
        frame.info["log"] = True
    if kind == "gaussian-out":
        _set_gaussian_isotopes(frames, text)
    return frames


def through_ase(text: str, kind: str) -> list[Atoms]:
    logging.getLogger("ase.io.gaussian").setLevel(logging.ERROR)  # It warns of forces, which are not used.
    frames = ase.io.read(io.StringIO(text), ":", format=kind) if kind != "unknown" else []
    for frame in frames:
        frame.info |= _stated(text, kind)
    return frames


def _stated(text: str, kind: str) -> dict[str, int]:
    patterns = zip(("charge", "multiplicity"), _STATEMENTS.get(kind, ()), strict=False)
    return {
        name: int(found[-1])
        for name, pattern in patterns
        if (found := re.findall(pattern, text, re.I | re.M))
    }


def _through_cclib(text: str, causes: list[str]) -> list[Atoms]:
    """The reason for a failure is added to `causes`."""
    from cclib.io import ccopen

    logging.getLogger("cclib").setLevel(logging.CRITICAL)
    text = re.sub(r"Git: Rev.*", "", text)  # cclib stops on the revision of conda-forge's Psi4.
    try:
        if (parser := ccopen(io.StringIO(text), loglevel=logging.CRITICAL)) is None:
            return []
        log = parser.parse()
        electrons = {"charge": getattr(log, "charge", None), "multiplicity": getattr(log, "mult", None)}
        stated = {name: value for name, value in electrons.items() if value is not None}
        return [Atoms(log.atomnos, positions, info=stated) for positions in log.atomcoords]
    except Exception as error:  # Its parsers fail in many ways on the parts that they do not expect.
        causes.append(f" (cclib stopped with {type(error).__name__}: {error})")
        return []


def _orca(text: str) -> list[Atoms]:
    """ASE takes ghosts for atoms, and stops on some outputs. Then there is only the last geometry."""
    final = orca_output.last_geometry(text)
    if final is None or final.numbers.all():
        with contextlib.suppress(ValueError, IndexError, ase.io.ParseError, UnknownFileTypeError):
            if frames := through_ase(text, "orca-output"):
                return frames
    return [Atoms(final.numbers, final.positions, info=final.info)] if final else []


def _nwchem(text: str) -> list[Atoms]:
    stated, frames = _stated(text, "nwchem-out"), []
    # Its Hartree–Fock module counts the unpaired electrons instead.
    spins = re.findall(r"^\s*(?:Spin multiplicity:\s*\d+|(open shells)\s*=\s*(\d+))", text, re.M)
    if spins and spins[-1][0]:
        stated["multiplicity"] = int(spins[-1][1]) + 1
    if pairs := re.findall(r"alpha electrons\s*=\s*(\d+)\s+beta\s+electrons\s*=\s*(\d+)", text):
        stated.setdefault("multiplicity", int(pairs[-1][0]) - int(pairs[-1][1]) + 1)
    for to_bohr, block in _NWCHEM_GEOMETRY.findall(text):
        rows = [row for row in map(str.split, block.splitlines()) if not re.match("bq|x(?!e)", row[1], re.I)]
        atoms = Atoms([_nwchem_element(row[1], float(row[-4])) for row in rows], info=stated)
        atoms.positions = [[float(word) * float(to_bohr) * units.Bohr for word in row[-3:]] for row in rows]
        frames.append(atoms)
    return frames


def _nwchem_element(tag: str, nuclear_charge: float) -> int:
    """The tag goes first, since a core potential lowers the charge. But it may be any word, such as Hw."""
    with contextlib.suppress(ValueError):
        return read_label(tag).number
    return round(nuclear_charge)


def _set_gaussian_isotopes(frames: list[Atoms], text: str) -> None:
    """A frequency job prints the masses, rounded."""
    printed = {
        int(index): float(mass)
        for index, mass in re.findall(r"^ Atom +(\d+) has atomic number.* mass +([\d.]+)", text, re.M)
    }
    for frame in frames:
        masses = []
        for index, number in enumerate(frame.numbers.tolist(), 1):
            usual = data.atomic_masses_common[number]
            isotope = round(printed.get(index, usual))
            masses.append(None if not number or isotope == round(usual) else isotope_mass(number, isotope))
        set_isotopes(frame, masses)
