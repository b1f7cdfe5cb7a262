"""PDB files. ASE reads them, once columns 77 and 78 of each atom have its element."""

import io
import re

import ase.io
from ase import Atoms, data

from .atom_lines import read_label, set_isotopes

_RECORDS = ("ATOM", "HETATM")
# Programs that start every name in column 14 mean these as elements, and no residue has such an atom.
_ALWAYS_ELEMENTS = ("CL", "CR", "CU", "NI", "SE", "SI")


def read_pdb(text: str) -> list[Atoms]:
    lines = text.split("\n")
    places = [place for place, line in enumerate(lines) if line.startswith(_RECORDS)]
    records = [lines[place].ljust(80) for place in places]
    # The format puts a name such as C or H1 in column 14. If this file does not, its columns tell nothing.
    aligned = not any(re.fullmatch(r"[A-Z]\d{0,2} +", line[12:16]) for line in records)
    nuclei = [read_label(_element(line, aligned)) for line in records]
    for place, line, nucleus in zip(places, records, nuclei, strict=True):
        lines[place] = f"{line[:76]}{data.chemical_symbols[nucleus.number]:>2}"
    frames = [frame for frame in ase.io.read(io.StringIO("\n".join(lines)), ":", "proteindatabank") if frame]
    start = 0
    for frame in frames:
        own = slice(start, start := start + len(frame))
        set_isotopes(frame, [nucleus.mass for nucleus in nuclei[own]])
        if charges := [line[78:80][::-1] for line in records[own] if re.fullmatch(r"\d[-+]", line[78:80])]:
            frame.info["charge"] = sum(map(int, charges))
        if frame.cell.lengths().max() <= 1:  # The format's way to say that there is no cell.
            frame.cell, frame.pbc = None, False
    return frames


def _element(line: str, aligned: bool) -> str:
    """From its own columns, or else from the atom's name: " HG1" is a hydrogen, and "HG  " is mercury."""
    if (stated := line[76:78].strip().capitalize()) in ("D", "T", *data.chemical_symbols[1:]):
        return stated
    name = line[12:16]
    letters = re.sub(r"^[\s\d]*([A-Za-z]{1,2}).*", r"\1", name)
    if letters.capitalize() not in data.chemical_symbols:
        return letters[0]
    # A hydrogen's name of four characters has no room to start in column 14.
    starts_left = aligned and name[0].isalpha() and not (name[0] in "HD" and name[3] != " ")
    is_ion = name.strip() == line[17:21].strip()
    is_symbol = letters[0] not in "HDCNOPS" or not letters.isupper() or letters in _ALWAYS_ELEMENTS
    return letters if starts_left or is_ion or is_symbol else letters[0]
