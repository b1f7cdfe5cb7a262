"""Files in the xyz format: plain, extended, or from QM9."""

import io
import re

import ase.io
from ase import Atoms, data, units

from .atom_lines import fields, is_atom, read_atoms, read_label, set_isotopes

Line = tuple[int, str]
_VALUE = r"""["']?\s*(?:[=:]\s*|\s)["']?([-+]?\d+(?:\.\d*)?[-+]?)(?![\w.])"""


def read_xyz(text: str) -> list[Atoms]:
    """The frames, with `charge` and `multiplicity` in their `info` if the comment line gives them."""
    lines, frames = list(enumerate(text.split("\n"), 1)), []
    start = 0
    while start < len(lines):
        place, line = lines[start]
        if count := _count(line):
            comment, block, start = _frame(lines, start, count)
            frames.append(_atoms(comment, block))
        elif is_atom(line):
            cause = f"one atom more than the {len(frames[-1])} announced" if frames else "an atom comes first"
            raise ValueError(f"line {place}: {cause}. An xyz file starts with the number of its atoms.")
        else:
            start += 1  # Titles, blank lines, and QM9's closing lines.
    if not frames:
        raise ValueError("it has no atoms. An xyz file has their number, a comment, and a line for each.")
    return frames


def _count(line: str) -> int:
    found = re.fullmatch(r"(\d+)(?: atoms)?", " ".join(fields(line.partition("#")[0])))
    return int(found[1]) if found else 0


def _frame(lines: list[Line], start: int, count: int) -> tuple[str, list[Line], int]:
    """The comment, the atoms' lines, and the index of the line after them."""
    comment = lines[start + 1][1] if start + 1 < len(lines) else ""
    block: list[Line] = []
    for index in range(start + 2, len(lines)):
        line = lines[index][1]
        if len(block) == count or _count(line):
            break
        if fields(line.partition("#")[0]):
            block.append(lines[index])
    if len(block) == count - 1 and is_atom(comment):
        comment, block = "", [lines[start + 1], *block]  # The comment line was left out.
    if len(block) < count:
        raise ValueError(
            f"line {lines[start][0]} announces {count} atoms, but {len(block)} follow. Is the file cut short?"
        )
    return comment, block, block[-1][0]


def _atoms(comment: str, block: list[Line]) -> Atoms:
    extended = re.search(r"\b(Properties|Lattice)\s*=", comment)
    atoms = _extended(comment, block) if extended else read_atoms(block)
    if re.search(
        r"""(\bunits?\s*[=:]?\s*"?|\bin\s+|\(|^\s*)bohrs?\b(?!\s*[\^*\d])""", comment, re.IGNORECASE
    ):
        atoms.positions *= units.Bohr
    atoms.info = _electrons(comment.replace("−", "-"), int(atoms.numbers.sum()))
    return atoms


def _extended(comment: str, block: list[Line]) -> Atoms:
    """ASE reads the columns and the cell, once the labels are plain symbols."""
    rows = [fields(line) for _, line in block]
    labelled = "Properties" not in comment or re.search(r"Properties\s*=\s*\"?species:", comment)
    nuclei = [read_label(row[0]) for row in rows] if labelled else []
    for row, nucleus in zip(rows, nuclei, strict=False):
        row[0] = data.chemical_symbols[nucleus.number]
    text = "\n".join([str(len(rows)), comment, *map(" ".join, rows), ""])
    atoms = ase.io.read(io.StringIO(text), format="extxyz")
    if nuclei:
        set_isotopes(atoms, [nucleus.mass for nucleus in nuclei])
    return atoms


def _stated(names: str, comment: str) -> float | None:
    found = re.search(rf"(?<![\w-])(?:{names}){_VALUE}", comment, re.IGNORECASE)
    # Chemists write 2- for -2.
    return float(re.sub(r"^(.+)([-+])$", r"\2\1", found[1])) if found else None


def _electrons(comment: str, protons: int) -> dict[str, float]:
    charge = _stated("(?:total_?|net_?|formal_)?charge|chrg|chg", comment)
    multiplicity = _stated("(?:spin_?)?multiplicity|mult|multip", comment)
    unpaired, spin = _stated("uhf|unpaired|unpaired_electrons", comment), _stated("spin", comment)
    bare = re.fullmatch(r"\s*([-+]?\d)[\s,]+([1-9])\s*", comment)
    if bare and (protons - int(bare[1]) + int(bare[2])) % 2:
        charge, multiplicity = int(bare[1]), int(bare[2])
    if multiplicity is None and unpaired is not None:
        multiplicity = unpaired + 1
    if multiplicity is None and spin is not None:
        # Programs mean 2S + 1, 2S or S by it. The number of electrons tells the first two apart.
        is_multiplicity = (protons - (charge or 0) + spin) % 2 == 1
        multiplicity = 2 * spin + 1 if spin % 1 else spin if is_multiplicity else spin + 1
    found = {"charge": charge, "multiplicity": multiplicity}
    return {name: value for name, value in found.items() if value is not None}
