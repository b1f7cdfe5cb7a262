"""Geometry files of other programs, with the charge, multiplicity and isotopes that ASE's readers drop."""

import re
from pathlib import Path

import ase.io
from ase import Atoms, units
from ase.io.formats import UnknownFileTypeError, filetype, get_compression, ioformats

from fgsmpi import read_text

from . import checkpoint, logs
from .atom_lines import numbered, read_atoms, set_isotopes
from .gaussian_input import read_gaussian_input
from .molfile import read_molfile
from .pdb import read_pdb
from .xyz import read_xyz

_BY_SUFFIX = {".xyz": "extxyz", ".gjf": "gaussian-in", ".com": "gaussian-in", ".gau": "gaussian-in"}
_ORCA_BLOCK = re.compile(r"^[ \t]*\*\s*xyz\s+([-+]?\d+)\s+(\d+).*\n((?:.*\n)*?)\s*\*", re.I | re.M)


def read_frames(path: Path) -> list[Atoms]:
    """A frame's `info` may have `charge`, `multiplicity`, `doubts`, and `log` if the file is one."""
    try:
        kind = _BY_SUFFIX.get(path.suffix.lower()) or filetype(str(path))
    except UnknownFileTypeError:
        kind = "unknown"
    known = ioformats.get(kind)
    if get_compression(str(path))[1] or (known and (known.isbinary or not known.acceptsfd)):
        return ase.io.read(path, ":", do_not_split_by_at_sign=True)
    if not (text := read_text(path).replace("\u00a0", " ")).strip():
        raise ValueError("it has no atoms, or anything else. Save it again.")
    if path.suffix.lower() in checkpoint.SUFFIXES:
        return [checkpoint.read_checkpoint(text)]
    if kind == "gaussian-in":
        return [read_gaussian_input(text)]
    if kind in ("mol", "sdf"):
        return [read_molfile(record) for record in re.split(r"\$\$\$\$.*\n?", text) if record.strip()]
    if not known and (block := _ORCA_BLOCK.search(text)):
        return [_orca_input(text, block)]
    if kind.endswith(("-out", "-output")) or (not known and path.suffix.lower() in logs.SUFFIXES):
        return logs.read_log(text, kind if known else "unknown")
    if not known and path.suffix.lower() not in ("", ".txt", ".dat", ".csv"):
        raise ValueError("its format is not known. Use .xyz, .gjf, .mol, .pdb, or another that ASE reads.")
    if not known or kind in ("xyz", "extxyz"):
        return read_xyz(text)
    return read_pdb(text) if kind == "proteindatabank" else logs.through_ase(text, kind)


def _orca_input(text: str, block: re.Match[str]) -> Atoms:
    lines = numbered(re.sub("#.*", "", block[3]), text.count("\n", 0, block.start(3)) + 1)
    atoms = read_atoms(lines)
    masses = [re.search(r"\sM\s*=?\s*(\d+\.?\d*)", line, re.I) for _, line in lines]
    set_isotopes(atoms, [float(mass[1]) if mass else None for mass in masses])
    if re.search(r"^\s*!.*\bbohrs\b", text, re.I | re.M):
        atoms.positions *= units.Bohr
    atoms.info = {"charge": int(block[1]), "multiplicity": int(block[2])}
    return atoms
