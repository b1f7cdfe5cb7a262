"""Signs that a geometry is not the molecule that was meant, such as a wrong unit or element."""

import numpy as np
from ase import Atoms, data

_NOBLE_GASES = (2, 10, 18, 36, 54, 86)
_SHORTEST = 0.58
"""Of the sum of two covalent radii. The shortest bond known, that of Cr₂, has 0.60."""
_SINGLE = 0.9
"""Of that sum: a longer bond is not a double or a triple one."""
# In Å beyond that sum. Metals and heavier atoms also make longer, ionic bonds.
_SLACK, _IONIC_SLACK = 0.6, 1.0


def implausibility(atoms: Atoms) -> str | None:
    """The cause and a remedy, if there is one."""
    numbers, names = atoms.numbers, [f"{atom.symbol}{atom.index + 1}" for atom in atoms]
    distances = atoms.get_all_distances() + np.diag([np.inf] * len(atoms))
    usual = np.add.outer(*[data.covalent_radii[numbers]] * 2)
    ratios = distances / usual
    if ratios.min() < _SHORTEST:
        first, second = np.argwhere(ratios == ratios.min())[0]
        return (
            f"{names[first]} and {names[second]} are {distances[first, second]:.2f} Å apart, where a bond "
            f"has about {usual[first, second]:.2f}. Check the elements, and that the positions are in Å."
        )
    ionic = (numbers > 10) | np.isin(numbers, (3, 4))
    bonded = distances < usual + np.where(ionic | ionic[:, None], _IONIC_SLACK, _SLACK)
    for index in np.flatnonzero(~bonded.any(axis=1) & ~np.isin(numbers, _NOBLE_GASES)):
        return (
            f"{names[index]} is bonded to nothing, {distances[index].min():.2f} Å from the nearest atom. "
            "Check its line, and that the positions are in Å and not in bohr."
        )
    for index in np.flatnonzero(numbers == 6) if 1 not in numbers else ():
        neighbours = numbers[bonded[index]]
        if len(neighbours) < 3 and np.isin(neighbours, (6, 7, 8)).all() and ratios[index].min() > _SINGLE:
            return (
                f"it has no hydrogens, and {names[index]} has only {len(neighbours)} single or aromatic "
                "bond(s). If the file leaves the hydrogens out, add them."
            )
    return None
