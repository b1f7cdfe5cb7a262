"""The molecule in an input file of Gaussian, by its coordinates or by a Z-matrix."""

import re

from ase import Atoms, units
from ase.io.zmatrix import parse_zmatrix

from .atom_lines import fields, isotope_mass, numbered, read_atoms, read_number, set_isotopes

_MOLECULE = re.compile(
    r"\n\n\s*(?P<charge>[-+]?\d+)[ \t,]+(?P<multiplicity>\d+)(?:[ \t,]+[-+]?\d+)*\n+"
    r"(?P<atoms>(?:(?!\s*(?:variables|constants))[ \t]*\w.*\n)+)",
    re.IGNORECASE,
)


def read_gaussian_input(text: str) -> Atoms:
    text = re.sub(r"!.*", "", re.sub(r"^[ \t]*!.*\n", "", text, flags=re.M))
    text = re.sub(r"[^\S\n]+$", "", text.replace("−", "-"), flags=re.M) + "\n"
    found = _MOLECULE.search(text)
    if not found:
        raise ValueError("expected a blank line, then the charge and the multiplicity, and then the atoms.")
    route, after = text[: found.start()], text[found.end() :]
    lines = numbered(found["atoms"], text.count("\n", 0, found.start("atoms")) + 1)
    rows = [fields(line) for _, line in lines]
    if len(rows[0]) == 1:
        rows = _cartesian(rows, after)
    elif all(len(row) == 5 and row[1] in ("0", "-1") for row in rows):
        rows = [[row[0], *row[2:]] for row in rows]  # That column says whether Gaussian may move the atom.
    real = [
        (place, row)
        for (place, _), row in zip(lines, rows, strict=True)
        if not re.fullmatch(r"[xX]\d*", row[0])
    ]
    atoms = read_atoms([(place, " ".join(row)) for place, row in real])
    if re.search("readiso", route, re.IGNORECASE):
        _read_isotopes(atoms, after)
    if re.search(r"units?\s*[=(][\s(]*(au|bohr)", route, re.IGNORECASE):
        atoms.positions *= units.Bohr
    atoms.info = {name: int(found[name]) for name in ("charge", "multiplicity")}
    return atoms


def _cartesian(rows: list[list[str]], after: str) -> list[list[str]]:
    """A Z-matrix as rows of a label, x, y and z. ASE does the geometry, on atoms without names."""
    places = {row[0].partition("(")[0].lower(): str(place) for place, row in enumerate(rows, 1)}
    definitions = re.findall(r"^[ \t]*([a-z]\w*)[ \t=,]+(\S+)", after.lower(), re.M)
    values = {name: value for name, word in definitions if (value := read_number(word)) is not None}
    nameless = []
    for row in rows:
        words = [word.lower() for word in row[1:]]
        if words[6:] not in ([], ["0"]):
            raise ValueError("its Z-matrix has a second angle in place of a dihedral. Give x, y, z instead.")
        words[::2] = [word if word.isdecimal() else places.get(word, word) for word in words[::2]]
        nameless.append(" ".join(["X", *words[:6]]))
    positions = parse_zmatrix(nameless, defs=values).positions.tolist()
    return [[row[0], *map(repr, position)] for row, position in zip(rows, positions, strict=True)]


def _read_isotopes(atoms: Atoms, after: str) -> None:
    """Freq=ReadIsotopes: a line with the temperature and the pressure, and then one for each atom."""
    found = re.search(rf"^[ \t]*[\d.]+[ \t,]+[\d.]+.*\n((?:[ \t]*[\d.]+\n){{{len(atoms)}}})", after, re.M)
    if not found:
        raise ValueError("ReadIsotopes needs an isotope for each atom. List them, or write them as H(Iso=2).")
    pairs = zip(atoms.numbers.tolist(), found[1].split(), strict=True)
    set_isotopes(atoms, [isotope_mass(number, float(isotope)) for number, isotope in pairs])
