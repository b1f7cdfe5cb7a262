"""The molecule in an input file of Gaussian, by its coordinates or by a Z-matrix."""

import re

from ase import Atoms, units

from .atom_lines import fields, isotope_mass, numbered, read_atoms, read_number, set_isotopes
from .z_matrix import cartesian_positions

_MOLECULE = re.compile(
    r"\n\n\s*(?P<charge>[-+]?\d+)[ \t,]+(?P<multiplicity>\d+)(?:[ \t,]+[-+]?\d+)*\n+"
    r"(?P<atoms>(?:(?!\s*(?:variables|constants))[ \t]*\w.*\n)+)",
    re.IGNORECASE,
)
_DEFINITION = re.compile(r"^[ \t]*([a-z](?:\([^)\n]*\)|[^\s=,(])*)[ \t=,]+(\S+)", re.M)


def read_gaussian_input(text: str) -> Atoms:
    text = re.sub(r"!.*", "", re.sub(r"^[ \t]*!.*\n", "", text, flags=re.M))
    text = re.sub(r"[^\S\n]+$", "", text.replace("−", "-"), flags=re.M) + "\n"
    parts = re.split(r"^[ \t]*--link1--$", text, flags=re.I | re.M)
    jobs = [found for part in parts if (found := _MOLECULE.search(part)) and not _takes_old_geometry(found)]
    if not jobs:
        raise ValueError("expected a blank line, then the charge and the multiplicity, and then the atoms.")
    found = jobs[0]
    route, after = found.string[: found.start()], found.string[found.end() :]
    lines = numbered(
        found["atoms"], text.count("\n", 0, text.index(found[0]) + found.start("atoms") - found.start()) + 1
    )
    rows = [(place, fields(line)) for place, line in lines]
    # The first definition counts: basis sets and added coordinates follow, with lines that look the same.
    definitions = _DEFINITION.findall(after.lower())[::-1]
    values = {
        fields(name)[0]: value for name, word in definitions if (value := read_number(word)) is not None
    }
    ghosts = [place for place, row in rows if re.match(r"(\w+-)?bq\d*\b", row[0], re.I)]
    real = [
        (place, f"{row[0]} {x} {y} {z}")
        for (place, row), (x, y, z) in zip(rows, cartesian_positions(rows, values), strict=True)
        if not re.fullmatch(r"[xX]\d*", row[0]) and place not in ghosts
    ]
    atoms = read_atoms(real)
    if re.search("readiso", route, re.IGNORECASE):
        _read_isotopes(atoms, after)
    if re.search(r"units?\s*[=(][\s(]*(au|bohr)", route, re.IGNORECASE):
        atoms.positions *= units.Bohr
    atoms.info = {name: int(found[name]) for name in ("charge", "multiplicity")} | {"ghosts": len(ghosts)}
    if len(jobs) > 1:
        atoms.info["doubts"] = [
            f"has {len(jobs)} jobs with a molecule, and the first is taken. "
            "For another, put it in a file of its own."
        ]
    return atoms


def _takes_old_geometry(molecule: re.Match[str]) -> bool:
    return bool(re.search(r"^\s*#(.|\n(?!\n))*\bgeom\w*\s*[=(]\S*(check|chk)", molecule.string, re.I | re.M))


def _read_isotopes(atoms: Atoms, after: str) -> None:
    """Freq=ReadIsotopes: a line with the temperature and the pressure, and then one for each atom."""
    found = re.search(rf"^[ \t]*[\d.]+[ \t,]+[\d.]+.*\n((?:[ \t]*[\d.]+\n){{{len(atoms)}}})", after, re.M)
    if not found:
        raise ValueError("ReadIsotopes needs an isotope for each atom. List them, or write them as H(Iso=2).")
    pairs = zip(atoms.numbers.tolist(), found[1].split(), strict=True)
    set_isotopes(atoms, [isotope_mass(number, float(isotope)) for number, isotope in pairs])
