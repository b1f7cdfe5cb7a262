"""Geometry files of other programs, with the charge, multiplicity and isotopes that ASE's readers drop."""

import io
import re
from pathlib import Path

import ase.io
from ase import Atoms, data, units
from ase.io.formats import UnknownFileTypeError, filetype, get_compression, ioformats

from fgsmpi import read_text

from .atom_lines import isotope_mass, numbered, read_atoms, read_label, set_isotopes
from .gaussian_input import read_gaussian_input
from .xyz import read_xyz

_BY_SUFFIX = {".xyz": "extxyz", ".gjf": "gaussian-in", ".com": "gaussian-in", ".gau": "gaussian-in"}
_ORCA_BLOCK = re.compile(r"^[ \t]*\*\s*xyz\s+([-+]?\d+)\s+(\d+).*\n((?:.*\n)*?)\s*\*", re.I | re.M)
# How the inputs and logs that ASE reads state the charge and the multiplicity.
_STATEMENTS = {
    "gaussian-out": (
        r"^ Charge =\s*(-?\d+) Multiplicity =\s*\d+\s*$",
        r"^ Charge =.* Multiplicity =\s*(\d+)\s*$",
    ),
    "orca-output": (r"Total Charge\s+Charge\s+\.+\s+(-?\d+)", r"Multiplicity\s+Mult\s+\.+\s+(\d+)"),
    "gamess-us-out": (r"CHARGE OF MOLECULE\s+=\s+(-?\d+)", r"SPIN MULTIPLICITY\s+=\s+(\d+)"),
    "nwchem-in": (r"^\s*charge\s+([-+]?\d+)", r"^\s*mult\s+(\d+)"),
    "nwchem-out": (r"^\s*charge\s*[:=]\s*(-?\d+)", r"^\s*Spin multiplicity:\s*(\d+)"),
}


def read_frames(path: Path) -> list[Atoms]:
    """Each frame's `info` has `charge` and `multiplicity` if the file gives them, and `log` if it is one."""
    try:
        kind = _BY_SUFFIX.get(path.suffix.lower()) or filetype(str(path))
    except UnknownFileTypeError:
        kind = "unknown"
    known = ioformats.get(kind)
    if get_compression(str(path))[1] or (known and (known.isbinary or not known.acceptsfd)):
        return ase.io.read(path, ":", do_not_split_by_at_sign=True)
    text = read_text(path)
    if kind == "gaussian-in":
        return [read_gaussian_input(text)]
    if kind in ("mol", "sdf"):
        return [_molfile(record) for record in re.split(r"\$\$\$\$.*\n?", text) if record.strip()]
    if not known and (block := _ORCA_BLOCK.search(text)):
        return [_orca_input(text, block)]
    if not known and path.suffix.lower() not in ("", ".txt", ".dat", ".csv"):
        raise ValueError("its format is not known. Use .xyz, .gjf, .mol, .pdb, or another that ASE reads.")
    if not known or kind in ("xyz", "extxyz"):
        return read_xyz(text)
    return _protein_data_bank(text) if kind == "proteindatabank" else _through_ase(text, kind)


def _through_ase(text: str, kind: str) -> list[Atoms]:
    frames = ase.io.read(io.StringIO(text), ":", format=kind)
    stated: dict[str, int] = {"log": True} if kind.endswith(("-out", "-output")) else {}
    for name, pattern in zip(("charge", "multiplicity"), _STATEMENTS.get(kind, ()), strict=False):
        if values := re.findall(pattern, text, re.I | re.M):
            stated[name] = int(values[-1])
    for frame in frames:
        frame.info |= stated
    return frames


def _orca_input(text: str, block: re.Match[str]) -> Atoms:
    lines = numbered(re.sub("#.*", "", block[3]), text.count("\n", 0, block.start(3)) + 1)
    atoms = read_atoms(lines)
    masses = [re.search(r"\sM\s*=?\s*(\d+\.?\d*)", line, re.I) for _, line in lines]
    set_isotopes(atoms, [float(mass[1]) if mass else None for mass in masses])
    if re.search(r"^\s*!.*\bbohrs\b", text, re.I | re.M):
        atoms.positions *= units.Bohr
    atoms.info = {"charge": int(block[1]), "multiplicity": int(block[2])}
    return atoms


def _molfile(record: str) -> Atoms:
    lines = record.split("\n")
    if len(lines) < 4 or "V3000" in lines[3] or not lines[3][:3].strip().isdecimal():
        raise ValueError("line 4: expected the counts of a V2000 molfile. Save it as V2000, or as .xyz.")
    rows = [line.split() for line in lines[4 : 4 + int(lines[3][:3])]]
    if len(rows) < int(lines[3][:3]) or min(map(len, rows), default=0) < 4:
        raise ValueError("it has fewer atoms than line 4 announces. Is the file cut short?")
    atoms = read_atoms([(place, " ".join([row[3], *row[:3]])) for place, row in enumerate(rows, 5)])

    def listed(name: str) -> dict[int, int]:
        entries = [line.split()[3:] for line in lines if line.startswith(f"M  {name}")]
        return {int(row[k]) - 1: int(row[k + 1]) for row in entries for k in range(0, len(row), 2)}

    # After the symbol come a mass difference and a code: 4 is a radical, and any other is 4 − charge.
    shifts, codes = ([int(row[k]) if len(row) > k else 0 for row in rows] for k in (4, 5))
    charges, radicals, isotopes = listed("CHG"), listed("RAD"), listed("ISO")
    if not charges and not radicals:
        charges = {index: 4 - code for index, code in enumerate(codes) if code}
        radicals = {index: 2 for index, code in enumerate(codes) if code == 4}
    usual = data.atomic_masses[atoms.numbers].round()
    isotopes = isotopes or {index: usual[index] + shift for index, shift in enumerate(shifts) if shift}
    numbers = enumerate(atoms.numbers.tolist())
    set_isotopes(
        atoms, [isotope_mass(number, isotopes[k]) if k in isotopes else None for k, number in numbers]
    )
    # A molfile cannot say that it leaves the charge open, so only what it lists counts as stated.
    if any(charges.values()):
        atoms.info["charge"] = sum(charges.values())
    if radicals:
        atoms.info["multiplicity"] = 1 + sum(max(value - 1, 0) for value in radicals.values())
    return atoms


def _protein_data_bank(text: str) -> list[Atoms]:
    """Columns 77 and 78 have the element, and 79 and 80 the charge."""
    lines = text.split("\n")
    records = [line for line in lines if line.startswith(("ATOM", "HETATM"))]
    for index, line in enumerate(lines):
        if line.startswith(("ATOM", "HETATM")) and line[76:78].strip() in ("D", "T"):
            lines[index] = f"{line[:76]} H{line[78:]}"
    frames = [frame for frame in ase.io.read(io.StringIO("\n".join(lines)), ":", "proteindatabank") if frame]
    for frame in frames:
        own, records = records[: len(frame)], records[len(frame) :]
        set_isotopes(frame, [read_label(line[76:78].strip() or "H").mass for line in own])
        if charges := [line[78:80][::-1] for line in own if re.fullmatch(r"\d[-+]", line[78:80])]:
            frame.info["charge"] = sum(map(int, charges))
        if frame.cell.lengths().max() <= 1:  # The format's way to say that there is no cell.
            frame.cell, frame.pbc = None, False
    return frames
