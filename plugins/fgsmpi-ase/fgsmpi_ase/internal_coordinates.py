"""Compare two minima by their bonds, angles and dihedrals (J. R. Reimers, J. Chem. Phys. 115, 9103, 2001).

With s the redundant set of those, and S = ∂s/∂x along a minimum's modes, the first minimum lies at
S⁺(s′ − s) in the final one's modes, and the Duschinsky matrix is S⁺S′.
"""

import itertools
from typing import Any

import numpy as np
from ase import data, geometry, units

from .curvilinear import WIDEST_ANGLE
from .geometry import BONDED

# Where coordinates are redundant, their weights say which ones the displacement follows.
_BOND, _ANGLE, _DIHEDRAL, _STRAIGHT = 1.0, 0.5, 0.15, 1e-3


def _chains(first: Any, final: Any) -> list[np.ndarray]:
    """The atoms of each bond, angle and dihedral. None has a nearly linear angle at either minimum."""
    radii = data.covalent_radii[[data.atomic_numbers[symbol] for symbol in final.symbols]] / units.Bohr
    distances = np.minimum(
        *(np.linalg.norm(x[:, None] - x, axis=2) for x in (first.positions, final.positions))
    )
    bonded = (distances < BONDED * np.add.outer(radii, radii)) & (distances > 0)
    around = list(map(np.flatnonzero, bonded))

    def is_bent(a: Any, b: Any, c: Any) -> bool:
        arms = ((x[[a]] - x[b], x[[c]] - x[b]) for x in (first.positions, final.positions))
        return all(geometry.get_angles(*pair)[0] < WIDEST_ANGLE for pair in arms)

    bonds = np.argwhere(np.triu(bonded))
    angles = [
        (a, b, c)
        for b, near in enumerate(around)
        for a, c in itertools.combinations(near, 2)
        if is_bent(a, b, c)
    ]
    bent = {*angles, *(angle[::-1] for angle in angles)}
    dihedrals = [
        (a, b, c, d)
        for b, c in bonds
        for a, d in itertools.product(around[b], around[c])
        if a != d and (a, b, c) in bent and (b, c, d) in bent
    ]
    return [np.array(some, int).reshape(-1, size) for size, some in enumerate((bonds, angles, dihedrals), 2)]


def _coordinates(minimum: Any, atoms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of one kind, in bohr or radians; and their derivatives along the modes."""
    if not len(atoms):
        return np.zeros(0), np.zeros((0, len(minimum.vectors)))
    links = np.diff(minimum.positions[atoms], axis=1).swapaxes(0, 1)
    if len(links) == 1:
        values, slopes = np.linalg.norm(links[0], axis=1), geometry.get_distances_derivatives(links[0])
    elif len(links) == 2:
        values = np.radians(geometry.get_angles(-links[0], links[1]))
        slopes = np.radians(geometry.get_angles_derivatives(-links[0], links[1]))
    else:
        values = np.radians(geometry.get_dihedrals(*links))
        slopes = np.radians(geometry.get_dihedrals_derivatives(*links))
    moves = minimum.vectors.reshape(len(minimum.vectors), -1, 3) / np.sqrt(minimum.masses)[:, None]
    return values, np.einsum("sax,ksax->sk", slopes, moves[:, atoms])


def _shortest(turns: np.ndarray) -> np.ndarray:
    return (turns + np.pi) % (2 * np.pi) - np.pi


def twist(first: Any, final: Any) -> float:
    """The largest turn about a bond, in degrees. An atom that only leaves a plane makes none."""
    dihedrals = _chains(first, final)[2]
    turns = _shortest(_coordinates(first, dihedrals)[0] - _coordinates(final, dihedrals)[0])
    about = (np.all(dihedrals[:, 1:3] == bond, axis=1) for bond in np.unique(dihedrals[:, 1:3], axis=0))
    return float(
        np.degrees(max((abs(np.angle(np.exp(1j * turns[some]).sum())) for some in about), default=0))
    )


def in_final_modes(first: Any, final: Any, position: np.ndarray, turn: np.ndarray) -> tuple[Any, Any]:
    """`position` and `turn` are the Cartesian answers. They hold for a motion that changes no coordinate."""
    faint = _STRAIGHT / np.sqrt(final.masses.mean())
    left, right = [faint * np.eye(len(position))], [faint * np.column_stack([position, turn])]
    for atoms, weight in zip(_chains(first, final), (_BOND, _ANGLE, _DIHEDRAL), strict=True):
        (here, own), (there, slopes) = _coordinates(first, atoms), _coordinates(final, atoms)
        change = _shortest(here - there) if atoms.shape[1] == 4 else here - there
        left.append(weight * slopes)
        right.append(weight * np.column_stack([change, own]))
    solution = np.linalg.lstsq(np.vstack(left), np.vstack(right))[0]
    return solution[:, 0], solution[:, 1:]
