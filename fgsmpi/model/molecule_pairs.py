"""Lay one molecule's minimum on another's, to have its position and its modes in the other's modes.

The alignment "rigid" turns the molecule as it is listed. "matched" first pairs like atoms off by their
places. "internal" then compares bonds, angles and dihedrals, in which a twist stretches no bond.
"""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from fgsmpi import Message
from fgsmpi.common.arrays import Floats, Indices

_LEAST_OVERLAP = 0.5
"""Of any motion of the first molecule with the modes of the second."""
_CLEARLY_NEARER = 0.7
"""Another order of the atoms must bring the squared distance down to this share."""
_ALIKE = 0.25
"""How much a bond may change, and how far an atom may move beside the molecule's radius."""
_TWIST = 10.0
"""In degrees."""


def suited_alignment(first: Any, final: Any, may_be_internal: bool) -> str:
    _require_same_molecule(first, final)
    if getattr(final, "is_vertical", False):
        return "rigid"
    matched, order = _matched(first, final)
    if may_be_internal and hasattr(matched, "twist_from") and matched.twist_from(final) > _TWIST:
        return "internal"
    return "matched" if np.any(order != np.arange(len(order))) else "rigid"


def in_modes_of(final: Any, first: Any, alignment: str) -> tuple[Floats, Floats, list[str]]:
    """The first minimum, and its modes as orthonormal columns; and notes for the log."""
    notes: list[str] = []
    if alignment != "rigid":
        first, order = _matched(first, final)
        if len(moved := np.flatnonzero(order != np.arange(len(order)))):
            own, others = (", ".join(map(str, atoms + 1)) for atoms in (order[moved], moved))
            notes.append(f"like atoms are matched by place: {own} of initial.potential are {others} here")
    position, turn = _in_frame_of(final, first)
    if alignment == "internal":
        position, turn = first.in_internal_coordinates(final, position, turn)
        text = (
            f"the molecule twists by up to {first.twist_from(final):.0f}°, and its displacement and its "
            "Duschinsky matrix are taken in internal coordinates"
        )
        notes.append(Message("twist", text))
        # Orthogonal from the softest mode up. A wide, soft mode that took in a stretch would stretch it far.
        modes, triangle = np.linalg.qr(turn)
        return position, modes * np.sign(np.diag(triangle)), notes
    left, _, right = np.linalg.svd(turn)
    return position, left @ right, notes


def _matched(first: Any, final: Any) -> tuple[Any, Indices]:
    """The first molecule, in the order of like atoms that brings it nearest; and that order."""
    here, there, best = _centred(first), _centred(final), np.arange(len(first.masses))
    unlike = np.not_equal.outer(final.symbols, first.symbols)
    unlike |= ~np.isclose(final.masses[:, None], first.masses, rtol=1e-4)
    least = _CLEARLY_NEARER * _distance(here, there, final.masses)
    if unlike.sum() == unlike.size - len(best) or least < 1e-4 * np.sum(final.masses @ there**2):
        return first, best
    from scipy.optimize import linear_sum_assignment

    for turn in _trial_turns(here, there, final.masses, unlike):
        for _ in range(3):
            squares = np.sum((there[:, None] - here @ turn.T) ** 2, axis=2)
            order = linear_sum_assignment(np.where(unlike, np.inf, squares))[1]
            turn = _kabsch(here[order], there, final.masses)
        # Orders that symmetry makes equal must not be told apart by rounding.
        distance = _distance(here[order], there, final.masses)
        if distance < 0.99 * least - 1e-6 and _keeps_bonds(here[order], there):
            best, least = order, distance
    vectors = first.vectors.reshape(len(first.vectors), -1, 3)[:, best].reshape(first.vectors.shape)
    return first._replace(positions=first.positions[best], vectors=vectors), best


def _trial_turns(here: Floats, there: Floats, masses: Floats, unlike: Any) -> Iterator[Floats]:
    """As listed; and each turn that takes two like atoms to two that span the final molecule."""
    yield _kabsch(here, there, masses)
    radii, own = (np.linalg.norm(positions, axis=1) for positions in (there, here))
    far = np.argmax(radii.round(3))
    aside = np.argmax(np.linalg.norm(np.cross(there, there[far]), axis=1).round(3))
    fitting = ~unlike & (np.abs(radii[:, None] - own) < _ALIKE * radii.max())
    for pair in itertools.product(*map(np.flatnonzero, fitting[[far, aside]])):
        if pair[0] != pair[1]:
            yield _kabsch(here[list(pair)], there[[far, aside]], np.ones(2))


def _keeps_bonds(here: Floats, there: Floats) -> bool:
    """Whether each atom stays about as far from its nearest neighbour."""
    before, after = (np.linalg.norm(x[:, None] - x, axis=2) + 1e9 * np.eye(len(x)) for x in (here, there))
    nearest = np.arange(len(here)), after.argmin(axis=1)
    return bool(np.all(np.abs(before[nearest] / after[nearest] - 1) < _ALIKE))


def _distance(here: Floats, there: Floats, masses: Floats) -> float:
    return float(np.sum(masses @ (here @ _kabsch(here, there, masses).T - there) ** 2))


def _require_same_molecule(first: Any, final: Any) -> None:
    if sorted(first.symbols) != sorted(final.symbols):
        raise ValueError(
            f"the two surfaces have different atoms: {' '.join(first.symbols)} here, and "
            f"{' '.join(final.symbols)} in [potential]. A band needs the same molecule on both."
        )
    if first.symbols != final.symbols:
        atom = np.argmax(np.array(first.symbols) != final.symbols)
        raise ValueError(
            f"the two geometries list their atoms in a different order: atom {atom + 1} is "
            f"{first.symbols[atom]} here, and {final.symbols[atom]} in [potential]. Reorder one."
        )
    if not np.allclose(first.masses, final.masses, rtol=1e-4):
        raise ValueError("the two surfaces have different isotopes. Give both the same masses.")
    if _is_linear(first) != _is_linear(final):
        here, there = ("linear", "bent") if _is_linear(first) else ("bent", "linear")
        raise ValueError(
            f"the molecule is {here} here and {there} in [potential], so a vibration of one is a rotation "
            "of the other. Such a band needs rotations, which are left out."
        )
    if len(first.frequencies) != len(final.frequencies):
        raise ValueError(
            f"the molecule has {len(first.frequencies)} modes here, and {len(final.frequencies)} in "
            "[potential]. Let the same modes move on both."
        )


def require_one_shape(first: Any, final: Any, alignment: str) -> None:
    _require_same_molecule(first, final)
    if alignment == "internal" and not hasattr(first, "in_internal_coordinates"):
        raise ValueError("this kind of molecule has no internal coordinates. Leave alignment out.")
    if getattr(final, "is_vertical", False):
        if alignment != "rigid":
            raise ValueError("a vertical model has the initial surface's own axes. Leave alignment out.")
        return
    first = first if alignment == "rigid" else _matched(first, final)[0]
    distances = np.linalg.norm(
        (_centred(first) @ _rotation(first, final).T)[:, None] - _centred(final), axis=2
    )
    nearest = np.where(np.equal.outer(first.symbols, final.symbols), distances, np.inf).argmin(axis=1)
    if len(strays := np.flatnonzero(nearest != np.arange(len(nearest)))):
        raise ValueError(
            f"atom {strays[0] + 1} here lies nearest to atom {nearest[strays[0]] + 1} in [potential]. The "
            "two geometries list their atoms in a different order, or are different conformers. Start both "
            "from one geometry."
        )
    if np.linalg.svd(_in_frame_of(final, first)[1], compute_uv=False).min() < _LEAST_OVERLAP:
        raise ValueError(
            "the coordinates of the two surfaces cannot be related: some motion here is none of the modes "
            "in [potential]. Let all modes move, and start both from one geometry."
        )


def _centred(molecule: Any) -> Floats:
    return molecule.positions - np.average(molecule.positions, axis=0, weights=molecule.masses)


def _is_linear(molecule: Any) -> bool:
    extents = np.linalg.svd(_centred(molecule), compute_uv=False)
    return bool(extents[1] < 1e-3 * extents[0])


def _rotation(first: Any, final: Any) -> Floats:
    return _kabsch(_centred(first), _centred(final), final.masses)


def _kabsch(here: Floats, there: Floats, masses: Floats) -> Floats:
    """The turn that brings one centred geometry nearest to the other, in mass-weighted distance."""
    left, _, right = np.linalg.svd(there.T * masses @ here)
    return left * [1, 1, np.linalg.det(left @ right)] @ right


def _in_frame_of(final: Any, first: Any) -> tuple[Floats, Floats]:
    """The first minimum, and its modes as columns, in the modes of the final one."""
    rotation, count = _rotation(first, final), len(first.vectors)
    shift = (_centred(first) @ rotation.T - _centred(final)) * np.sqrt(final.masses)[:, None]
    turned = (first.vectors.reshape(count, -1, 3) @ rotation.T).reshape(count, -1)
    return final.vectors @ shift.ravel(), final.vectors @ turned.T
