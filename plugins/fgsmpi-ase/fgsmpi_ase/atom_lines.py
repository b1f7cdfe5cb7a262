"""A line that gives an atom and its position, as programs and people write it."""

import contextlib
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from ase import Atoms, data

# 13C, C, Cl2, C_1, C(1), or an atomic number. Gaussian adds a type after a dash, and (Iso=13).
_LABEL = re.compile(
    r"(?:(?P<isotope>\d*)(?P<symbol>[a-z]{1,2})(?:[_#:]?\d\w*'*)?|(?P<number>\d+)(?:\.0*)?)"
    r"(?:-[\w.*-]*)?(?:\((?P<properties>[^)]*)\))?",
    re.IGNORECASE,
)
_HYDROGENS = {"D": 2, "T": 3}


@dataclass(frozen=True)
class Nucleus:
    number: int
    mass: float | None = None
    """In daltons, if the label names an isotope."""


def isotope_mass(number: int, isotope: float) -> float:
    """`isotope` is a mass number if it is whole, and otherwise the mass itself."""
    if isotope != round(isotope):
        return isotope
    import periodictable

    try:
        return periodictable.elements[number][round(isotope)].mass
    except KeyError:
        raise ValueError(f"{data.chemical_symbols[number]} has no isotope {isotope:g}.") from None


def read_label(label: str) -> Nucleus:
    found = _LABEL.fullmatch(label)
    symbol = (found["symbol"] or "").capitalize() if found else ""
    number = 1 if symbol in _HYDROGENS else data.atomic_numbers.get(symbol, 0)
    if found and found["number"]:
        number = int(found["number"])
    if not found or not 0 < number < len(data.chemical_symbols):
        raise ValueError(
            f"{label[:20]!r} is no element. Write a symbol such as H, H1, D or 13C, or an atomic number, "
            "and leave out dummy atoms."
        )
    stated = re.search(r"iso\s*=\s*(\d+\.?\d*)", found["properties"] or "", re.IGNORECASE)
    isotope = stated[1] if stated else found["isotope"] or _HYDROGENS.get(symbol)
    return Nucleus(number, isotope_mass(number, float(isotope)) if isotope else None)


def numbered(text: str, first: int) -> list[tuple[int, str]]:
    """The lines that are not blank, with their numbers in the file."""
    return [(place, line) for place, line in enumerate(text.split("\n"), first) if line.strip()]


def fields(line: str) -> list[str]:
    """Split at blanks, semicolons or commas. A comma within a field of the first two is a decimal point."""
    line = re.sub(r"\s*(\([^)]*\))", lambda found: re.sub(r"[\s,]+", "|", found[1]), line)
    line = re.sub('["\u200b\ufeff]', "", re.sub("[−–]", "-", line)).replace("|=", "=").replace("=|", "=")
    words = [word.strip(",") for word in re.split(r"[\s;]+", line) if word.strip(",")]
    if len(words) >= 4:
        return [word.replace(",", ".") for word in words]
    return [word for word in re.split(r"[\s;,]+", line) if word]


def read_number(word: str) -> float | None:
    """Exponents may be Fortran's 1D-3, or Mathematica's 1*^-3 as in QM9."""
    try:
        value = float(re.sub(r"\*\^|[dD]", "e", word))
    except ValueError:
        return None
    return value if math.isfinite(value) else None


def is_atom(line: str) -> bool:
    label, *rest = fields(line) or [""]
    return bool(_LABEL.fullmatch(label)) and len(rest) >= 3 and None not in map(read_number, rest[:3])


def read_atoms(lines: list[tuple[int, str]]) -> Atoms:
    """From numbered lines of a label, x, y and z. Further columns are left aside."""
    nuclei, positions = [], []
    for place, line in lines:
        label, *rest = fields(line) or [""]
        numbers = [read_number(word) for word in rest]
        try:
            nuclei.append(read_label(label))
            if len(numbers) < 3 or None in numbers[:3]:
                raise ValueError(f"expected an element and x, y, z, not {line.strip()[:60]!r}.")
        except ValueError as error:
            raise ValueError(f"line {place}: {error}") from None
        positions.append(numbers)
    rows = [fields(line)[1:] for _, line in lines]
    flags = [row[0] for row in rows if len(row) == 4 and all("." in word for word in row[1:])]
    if "-1" in flags or flags == ["0"] * len(rows):
        raise ValueError(
            "the column after the elements looks like Gaussian's flags for frozen atoms, 0 or -1. "
            "Remove it. If it is x, write it with a decimal point."
        )
    # GAMESS puts the nuclear charge before x.
    if all(
        len(row) == 4 and row[0] == nucleus.number for row, nucleus in zip(positions, nuclei, strict=True)
    ):
        positions = [row[1:] for row in positions]
    atoms = Atoms([nucleus.number for nucleus in nuclei], [row[:3] for row in positions])
    set_isotopes(atoms, [nucleus.mass for nucleus in nuclei])
    return atoms


def set_isotopes(atoms: Atoms, masses: Sequence[float | None]) -> None:
    """An atom with no mass keeps its own, or else gets that of its commonest isotope."""
    usual = atoms.get_masses() if atoms.has("masses") else data.atomic_masses_common[atoms.numbers]
    atoms.set_masses([mass or other for mass, other in zip(masses, usual, strict=True)])


def set_printed_masses(atoms: Atoms, printed: Iterable[float] | None) -> None:
    """A program's own masses. One that is an isotope's, rounded, gets its digits back."""
    masses: list[float | None] = []
    for number, mass in zip(atoms.numbers.tolist(), () if printed is None else printed, strict=False):
        exact = data.atomic_masses_common[number]
        if number and round(mass) != round(exact):
            with contextlib.suppress(ValueError):
                exact = isotope_mass(number, round(mass))
        masses.append(exact if abs(mass - exact) < 1e-4 else mass)
    set_isotopes(atoms, masses or [None] * len(atoms))
