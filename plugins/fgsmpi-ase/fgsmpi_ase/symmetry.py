"""The symmetry labels of normal modes, from MolSym's point groups. Isotopes lower the symmetry."""

import contextlib
import itertools
import re

import molsym  # type: ignore[import, unused-ignore]
import numpy as np

from .minimum import Minimum

_TOLERANCES = (0.01, 0.001, 1e-4)
"""In bohr. MolSym can fail on a geometry that has a symmetry only just, and then a tighter one is tried."""
_ORDERS = 8
_PURE = 0.9


def labels(minimum: Minimum) -> list[str]:
    arms = minimum.positions - np.average(minimum.positions, axis=0, weights=minimum.masses)
    modes = minimum.vectors.reshape(len(minimum.vectors), -1, 3)
    _, extents, axes = np.linalg.svd(arms)
    if extents[1] < 1e-3 * extents[0]:
        return _of_linear(arms @ axes[0], minimum.masses, modes, axes[0])
    # MolSym takes a molecule's plane from its first atoms, which may be in line. So other orders are tried.
    random = np.random.default_rng(0)
    for tolerance, _ in itertools.product(_TOLERANCES, range(_ORDERS)):
        order = random.permutation(len(arms))
        # The masses only tell nuclei apart, and MolSym's tolerances suit moments of inertia near 1.
        shares = minimum.masses[order] / minimum.masses.sum()
        molecule = molsym.Molecule(np.array(minimum.symbols)[order], arms[order], shares)
        molecule.tol = tolerance
        with contextlib.suppress(Exception):  # It raises no narrower class.
            return _in_group(molsym.Symtext.from_molecule(molecule), modes[:, order])
    return ["?"] * len(modes)


def _in_group(group: molsym.Symtext, modes: np.ndarray) -> list[str]:
    """Project each mode onto each irreducible representation."""
    modes = modes @ group.rotate_to_std.T
    overlaps = [
        np.einsum("mak,mak->m", modes @ element.rrep.T, modes[:, group.atom_map[:, index]])
        for index, element in enumerate(group.symels)
    ]
    weights: dict[str, np.ndarray] = {}
    for irrep in group.irreps:
        characters = np.trace(group.irrep_mats[irrep.symbol], axis1=1, axis2=2)
        name = _name(group, irrep.symbol, characters)
        weights[name] = weights.get(name, 0) + irrep.d * characters.real @ overlaps / group.order
    names, table = list(weights), np.array(list(weights.values()))
    return [names[column.argmax()] if column.max() > _PURE else "?" for column in table.T]


def _name(group: molsym.Symtext, symbol: str, characters: np.ndarray) -> str:
    """MolSym may choose any axes. By Mulliken's rule, x is normal to a planar molecule of C2v or D2h."""
    # The two halves of a complex pair, E(1) and E(2), make one real representation.
    name = re.sub(r"\(\d\)|_", "", symbol).lower()
    if group.pg.str not in ("C2v", "D2", "D2h"):
        return name
    if name[0] == "a":
        return name if group.pg.str == "C2v" else name.replace("1", "")

    def keeps(signs: np.ndarray) -> bool:
        pairs = zip(group.symels, characters, strict=True)
        return any(np.allclose(element.rrep, np.diag(signs)) and sign > 0 for element, sign in pairs)

    # The plane with most atoms is normal to x. The axis with most atoms is z, or else the longest.
    near = np.abs(group.mol.coords) < 0.05
    x = int(near[:, : 2 if group.pg.str == "C2v" else 3].sum(axis=0).argmax())
    if group.pg.str == "C2v":
        return "b2" if keeps(1 - 2 * np.eye(3)[x]) else "b1"
    on_axis = [np.delete(near, axis, axis=1).all(axis=1).sum() for axis in range(3)]
    y, z = sorted({0, 1, 2} - {x}, key=lambda axis: (on_axis[axis], np.sum(group.mol.coords[:, axis] ** 2)))
    index = next(index for index, axis in enumerate((z, y, x), 1) if keeps(2 * np.eye(3)[axis] - 1))
    return f"b{index}{name[2:]}"


def _of_linear(along: np.ndarray, masses: np.ndarray, modes: np.ndarray, axis: np.ndarray) -> list[str]:
    """MolSym has no characters for the infinite groups."""
    opposite = np.abs(np.add.outer(along, along)).argmin(axis=1)
    centred = np.allclose(along, -along[opposite], atol=_TOLERANCES[0]) and np.allclose(
        masses, masses[opposite]
    )
    found = []
    for mode in modes:
        parity = ("g" if np.sum(mode * mode[opposite]) < 0 else "u") * centred
        found.append(f"σ{parity}+" if np.sum((mode @ axis) ** 2) > 0.5 else f"π{parity}")
    return found
