"""One record of a V2000 molfile, with its charges, radicals and isotopes."""

import numpy as np
from ase import Atoms, data

from .atom_lines import isotope_mass, read_atoms, set_isotopes

# The electrons in the outer shell of the elements that a molfile fills up with hydrogens.
_OUTER_ELECTRONS = {
    symbol: count
    for count, group in enumerate(["B", "C Si Ge", "N P As", "O S Se", "F Cl Br I"], 3)
    for symbol in group.split()
}
_AROMATIC = 4


def read_molfile(record: str) -> Atoms:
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
    shifts, codes, valences = ([int(row[k]) if len(row) > k else 0 for row in rows] for k in (4, 5, 9))
    charges, radicals, isotopes = listed("CHG"), listed("RAD"), listed("ISO")
    if not charges and not radicals:
        charges = {index: 4 - code for index, code in enumerate(codes) if code}
        radicals = {index: 2 for index, code in enumerate(codes) if code == 4}
    bonds = lines[4 + len(rows) :][: int(lines[3][3:6].strip() or 0)]
    # A converter that lists no bonds says nothing about hydrogens.
    if bonds:
        _refuse_implicit_hydrogens(atoms, bonds, valences, charges, radicals)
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


def _refuse_implicit_hydrogens(
    atoms: Atoms, bonds: list[str], valences: list[int], charges: dict[int, int], radicals: dict[int, int]
) -> None:
    """In a molfile, an atom with fewer bonds than its valence has hydrogens that are not listed."""
    used = np.zeros(len(atoms))
    for line in bonds:
        first, second, order = (int(line[start : start + 3]) for start in (0, 3, 6))
        used[[first - 1, second - 1]] += 1.5 if order == _AROMATIC else order if order < _AROMATIC else 1
    missing = {}
    for index, symbol in enumerate(atoms.symbols):
        if symbol in _OUTER_ELECTRONS:
            outer = _OUTER_ELECTRONS[symbol] - charges.get(index, 0)
            # A doublet, code 2, keeps one electron out of bonds. A singlet or a triplet keeps two.
            usual = min(outer, 8 - outer) - {0: 0, 2: 1}.get(radicals.get(index, 0), 2)
            valence = valences[index] % 15 if valences[index] else usual  # 15 stands for zero.
            missing[f"{symbol}{index + 1}"] = max(int(valence - used[index]), 0)
    if total := sum(missing.values()):
        places = ", ".join([name for name, count in missing.items() if count][:8])
        raise ValueError(
            f"its bonds imply {total} hydrogen(s) that it does not list, on {places}. Export it with all "
            "hydrogens and in 3D, as `obabel in.mol -O out.xyz -h --gen3d` does. "
            "If no hydrogens are meant, mark the radical or the charge, or save it as .xyz."
        )
