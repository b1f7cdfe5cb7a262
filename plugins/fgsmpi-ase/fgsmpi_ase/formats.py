"""Geometry files of other programs, with the charge, multiplicity and isotopes that ASE's readers drop."""

import contextlib
import functools
import re
from pathlib import Path

import ase.io
from ase import Atoms, units
from ase.io.formats import UnknownFileTypeError, filetype, get_compression, ioformats

from fgsmpi import read_text

from . import checkpoint, gaussian_output, logs, orca_output, qchem_output
from .atom_lines import numbered, read_atoms, set_isotopes
from .calculation import Calculation
from .gaussian_input import read_gaussian_input
from .keys import CHECKPOINT_SUFFIXES
from .molfile import read_molfile
from .pdb import read_pdb
from .xyz import read_xyz

HESSIAN_SUFFIXES = (*CHECKPOINT_SUFFIXES, ".hess")
_BY_SUFFIX = {".xyz": "extxyz", ".gjf": "gaussian-in", ".com": "gaussian-in", ".gau": "gaussian-in"}
_ORCA_BLOCK = re.compile(r"^[ \t]*\*\s*xyz\s+([-+]?\d+)\s+(\d+).*\n((?:.*\n)*?)\s*\*", re.I | re.M)


def read_calculation(path: Path) -> Calculation | None:
    """The frequency job of a checkpoint, a Hessian file or a log. None for any other file."""
    suffix = path.suffix.lower()
    if suffix in _BY_SUFFIX or get_compression(str(path))[1]:
        return None
    beside = [path.with_suffix(other) for other in logs.SUFFIXES if suffix == ".hess"]
    output = next(((other.name, read_text(other)) for other in beside if other.is_file()), None)
    try:
        text = read_text(path)
    except ValueError:
        return None  # ASE reads binary files too.
    return _calculation(text.replace("\u00a0", " "), suffix, output)


@functools.lru_cache(maxsize=4)
def _calculation(text: str, suffix: str, output: tuple[str, str] | None) -> Calculation | None:
    if suffix in CHECKPOINT_SUFFIXES:
        return checkpoint.read_checkpoint(text)
    if suffix == ".hess" or orca_output.HESSIAN_SIGNATURE.search(text):
        return orca_output.read_hessian(text, output)
    for reader in (orca_output, qchem_output, gaussian_output):
        if reader.SIGNATURE.search(text):
            # The geometry of a log with damaged tables can still serve a calculator, with a warning.
            with contextlib.suppress(ValueError, IndexError):
                return reader.read_output(text)
    return None


def read_frames(path: Path) -> list[Atoms]:
    """A frame's `info` may have `charge`, `multiplicity`, `doubts`, `ghosts`, and `log` for an output."""
    try:
        kind = _BY_SUFFIX.get(path.suffix.lower()) or filetype(str(path))
    except UnknownFileTypeError:
        kind = "unknown"
    known = ioformats.get(kind)
    if get_compression(str(path))[1] or (known and (known.isbinary or not known.acceptsfd)):
        frames = ase.io.read(path, ":", do_not_split_by_at_sign=True)
        for frame in frames if kind.endswith(("-out", "-output")) else ():
            frame.info["log"] = True
        return frames
    if not (text := read_text(path).replace("\u00a0", " ")).strip():
        raise ValueError("it has no atoms, or anything else. Save it again.")
    if path.suffix.lower() in HESSIAN_SUFFIXES and (found := read_calculation(path)):
        return [frame_of(found)]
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


def frame_of(calculation: Calculation) -> Atoms:
    frame = calculation.atoms.copy()
    frame.info |= {"log": True, "doubts": [f"{text}." for text in calculation.doubts]}
    return frame


def _orca_input(text: str, block: re.Match[str]) -> Atoms:
    real = re.sub("#.*", "", block[3])
    # A colon after the element makes a ghost.
    real, ghosts = re.subn(r"(?im)^[ \t]*[a-z]+[ \t]*:(?!\d).*", "", real)
    lines = numbered(real, text.count("\n", 0, block.start(3)) + 1)
    atoms = read_atoms(lines)
    masses = [re.search(r"\sM\s*=?\s*(\d+\.?\d*)", line, re.I) for _, line in lines]
    set_isotopes(atoms, [float(mass[1]) if mass else None for mass in masses])
    if re.search(r"^\s*!.*\bbohrs\b", text, re.I | re.M):
        atoms.positions *= units.Bohr
    atoms.info = {"charge": int(block[1]), "multiplicity": int(block[2]), "ghosts": ghosts}
    return atoms
