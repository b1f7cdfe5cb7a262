"""A quartic series in coordinates s(q) that follow the bonds. It has no holes where one in q has.

From the bonds' lengths r and unit vectors u come the primitives ξ: r₀/r for a bond, u·u′ for an angle and for
the ends of a chain of three bonds, and u·(u′ × u″) for a chain or a star. With B = ∂ξ/∂q at the minimum,

    s = B⁺ (ξ(q) − ξ(0)) + (1 − B⁺B) q,   so that s = q + O(q²)

The last term keeps the directions that move no primitive, such as the bends of a linear molecule.
A nearly linear angle, as in HNCO, has primitives with almost no slope, which would bend s sharply. Neither it
nor the chains through it have any.
"""

import itertools
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
from ase import Atoms, data, units

from . import quartic
from .geometry import BONDED
from .misfit import Series
from .structure import ELECTRON_MASSES_PER_DALTON, WAVENUMBERS_PER_HARTREE

# Where primitives are redundant, their weights say which ones s follows. At an atom with three bonds, the
# angles do better than the triple product, which has a maximum as the pyramid closes.
_BOND, _ANGLE, _ENDS, _CHAIN, _STAR, _CROWDED_STAR = 10.0, 1.0, 0.1, 0.03, 0.1, 0.7
_UNMOVED = 5e-3
"""A direction that changes the primitives by less, over a width of the ground state, stays straight."""
_REFINEMENTS = 5
WIDEST_ANGLE, _LINEAR = 155.0, 179.5


def _bonds(atoms: Atoms) -> list[tuple[int, ...]]:
    radii = data.covalent_radii[atoms.numbers]
    bonded = atoms.get_all_distances() < BONDED * np.add.outer(radii, radii)
    return list(map(tuple, np.argwhere(np.triu(bonded, 1)).tolist()))


class Coordinates:
    def __init__(self, atoms: Atoms, vectors: Any, wavenumbers: list[float], widest: float | None) -> None:
        """`atoms` are at the minimum, and q is dimensionless. An angle past `widest` is nearly linear."""
        bonds, m = _bonds(atoms), len(wavenumbers)
        self._lengths = np.sqrt(WAVENUMBERS_PER_HARTREE / np.array(wavenumbers))
        roots = np.sqrt(atoms.get_masses() * ELECTRON_MASSES_PER_DALTON)[:, None]
        moves = np.reshape(vectors, (m, -1, 3)) / roots * units.Bohr * self._lengths[:, None, None]
        first, second = np.array(bonds, dtype=int).reshape(-1, 2).T
        arms = atoms.positions[second] - atoms.positions[first]
        lengths = np.linalg.norm(arms, axis=1, keepdims=True)
        # Each bond is measured in its own length at the minimum.
        self._arms, self._moves = arms / lengths, (moves[:, second] - moves[:, first]) / lengths
        pairs, triples = _groups(bonds, lambda *pair: (widest or 180) < _angle(atoms, bonds, pair) < _LINEAR)
        self._pairs = np.array(list(pairs), dtype=int).reshape(-1, 2)
        self._triples = np.array(list(triples), dtype=int).reshape(-1, 3)
        weights = np.array([*[_BOND] * len(bonds), *pairs.values(), *triples.values()])
        self._at_rest = self._primitives(np.zeros(m))
        slopes = self._primitives(1e-20j * np.eye(m)).imag.T * 1e20
        _, sizes, directions = np.linalg.svd(slopes, full_matrices=False)
        moved = directions[sizes > _UNMOVED].T
        self._mixing = _cleaned(moved @ np.linalg.pinv(weights[:, None] * slopes @ moved) * weights)
        self._straight = _cleaned(np.eye(m) - self._mixing @ slopes)

    def _primitives(self, q: np.ndarray) -> np.ndarray:
        arms = self._arms + np.tensordot(q, self._moves, 1)
        inverse = np.sum(arms * arms, axis=-1) ** -0.5
        u = arms * inverse[..., None]
        a, b = (u[..., bonds, :] for bonds in self._pairs.T)
        c, d, e = (u[..., bonds, :] for bonds in self._triples.T)
        return np.concatenate([inverse, np.sum(a * b, axis=-1), np.sum(c * np.cross(d, e), axis=-1)], axis=-1)

    def __call__(self, q: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """s (n, m), and ∂s/∂q as (n, q, s). An imaginary step gives that to the last digit."""
        steps = (q + 1e-20j * step for step in np.eye(q.shape[1]))
        s = [(self._primitives(z) - self._at_rest) @ self._mixing.T + z @ self._straight.T for z in steps]
        return s[0].real, np.stack(s, axis=1).imag * 1e20

    def definitions(self) -> dict[str, list[str]]:
        """The same as formulas of the mass-weighted x. The last, `s`, is scaled as x is."""
        x = [f"x{k}" for k in range(1, len(self._lengths) + 1)]
        slopes = _cleaned(self._moves.reshape(len(x), -1).T) / self._lengths
        arms = [
            f"{start!r} + {_sum(row, x)}"
            for start, row in zip(self._arms.ravel().tolist(), slopes, strict=True)
        ]
        bonds = range(len(self._arms))

        def part(name: str, bond: int, axis: int) -> str:
            return f"{name}[{3 * bond + axis % 3 + 1}]"

        def dot(name: str, a: int, b: int) -> str:
            return " + ".join(f"{part(name, a, k)} * {part(name, b, k)}" for k in range(3))

        def volume(a: int, b: int, c: int) -> str:
            cross = "{} * ({} * {} - {} * {})"
            places = (a, 0), (b, 1), (c, 2), (b, 2), (c, 1)
            return " + ".join(cross.format(*(part("u", n, k + turn) for n, k in places)) for turn in range(3))

        primitives = [f"inverse[{bond + 1}]" for bond in bonds]
        primitives += [dot("u", *pair) for pair in self._pairs] + [
            volume(*triple) for triple in self._triples
        ]
        names = [f"xi[{k}]" for k in range(1, len(primitives) + 1)] + x
        rows = np.hstack([self._mixing, self._straight / self._lengths]) * self._lengths[:, None]
        starts = (-rows[:, : len(primitives)] @ self._at_rest).tolist()
        return {
            "arm": arms,
            "inverse": [f"1 / sqrt({dot('arm', bond, bond)})" for bond in bonds],
            "u": [f"{part('arm', bond, k)} * inverse[{bond + 1}]" for bond in bonds for k in range(3)],
            "xi": primitives,
            "s": [f"{start!r} + {_sum(row, names)}" for start, row in zip(starts, rows, strict=True)],
        }


def _groups(
    bonds: list[tuple[int, ...]], nearly_linear: Callable[[int, int], bool]
) -> tuple[dict[Any, float], dict[Any, float]]:
    """The pairs and the triples of bonds that make a primitive, by their indices, with their weights."""
    touching = [{k for k, other in enumerate(bonds) if len({*bond, *other}) == 3} for bond in bonds]
    angles = [(a, b) for a, others in enumerate(touching) for b in sorted(others) if a < b]
    pairs = {pair: _ANGLE for pair in angles if not nearly_linear(*pair)}
    triples, valences = {}, Counter(itertools.chain(*bonds))
    for b, others in enumerate(touching):
        for a, c in itertools.combinations(sorted(others), 2):
            # Three bonds that are neither of these make a ring, which is always flat.
            if c not in touching[a]:
                if not nearly_linear(a, b) and not nearly_linear(b, c):
                    pairs[a, c], triples[a, b, c] = _ENDS, _CHAIN
            elif b < a and (centre := {*bonds[a]} & {*bonds[b]} & {*bonds[c]}):
                triples[a, b, c] = _CROWDED_STAR if valences[centre.pop()] > 3 else _STAR
    return pairs, triples


def _angle(atoms: Atoms, bonds: list[tuple[int, ...]], pair: tuple[int, ...]) -> float:
    """Between two bonds of one atom, in degrees."""
    first, second = ({*bonds[index]} for index in pair)
    return atoms.get_angle(*first - second, *first & second, *second - first)


def _cleaned(matrix: np.ndarray) -> np.ndarray:
    """Without the entries that symmetry forbids, which would only cost time."""
    return np.where(np.abs(matrix) > 1e-9, matrix, 0)


def _sum(weights: np.ndarray, names: list[str]) -> str:
    terms = zip(weights.tolist(), names, strict=True)
    return " + ".join(f"{weight!r} * {name}" for weight, name in terms if weight) or "0"


class CurvedSeries(Series):
    def __init__(self, wavenumbers: list[float], constants: quartic.Constants, curves: Coordinates) -> None:
        super().__init__(wavenumbers, constants)
        self._curves = curves

    def evaluate(self, q: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        s, jacobian = self._curves(q)
        values, slopes = super().evaluate(s)
        return values, np.einsum("nqs,ns->nq", jacobian, slopes)


def fit(
    atoms: Atoms, vectors: Any, rough: list[float], gradients: np.ndarray
) -> tuple[list[float], quartic.Constants]:
    """The wavenumbers, and the constants in s, whose surface has the differences of `gradients`.

    Those are on the stencil of `rough`. The first pass finds the cubic constants, and the second the quartic
    ones. The others take out the part of the differences' own error that comes from the curves. Along a
    torsion, that can be a fifth of the wavenumber.
    """
    points, wavenumbers = quartic.stencil(len(rough)), quartic.better_wavenumbers(rough, gradients)
    constants: Counter[Any] = Counter()
    for refinement in range(_REFINEMENTS):
        lengths = np.sqrt(np.divide(rough, wavenumbers))
        series = CurvedSeries(
            wavenumbers, dict(constants), Coordinates(atoms, vectors, wavenumbers, WIDEST_ANGLE)
        )
        missing = gradients - series.evaluate(points / lengths)[1] / lengths
        constants.update(quartic.derivatives(missing, lengths))
        if refinement > 1:
            better = quartic.better_wavenumbers(rough, missing + points * wavenumbers / lengths**2)
            widths, wavenumbers = np.sqrt(np.divide(wavenumbers, better)), better
            for modes in constants:
                constants[modes] *= widths[list(modes)].prod()
    return wavenumbers, quartic.rounded(constants)
