"""The harmonic well of a potential, in the job's coordinates and on its scale of energy.

A molecule, which is any potential whose options have `minimum()`, has coordinates of its own: its normal
modes. Two molecules are related through their atoms.
"""

from typing import Any, NamedTuple

import numpy as np

from fgsmpi import Component, JobError, Message, Setup
from fgsmpi.common.arrays import Floats
from fgsmpi.plugin_api.checked import CheckedPotential
from fgsmpi.plugin_api.options import defaults_of
from fgsmpi.propagation.normal_modes import find_minimum, normal_modes

_LEAST_OVERLAP = 0.5
"""Of any motion of the first molecule with the modes of the second."""


class HarmonicWell(NamedTuple):
    position: Floats
    energy: float
    frequencies: Floats
    modes: Floats
    """(axis, mode), mass-weighted and orthonormal."""
    same_zero: bool = True
    """False if `energy` comes from another calculator than the job's own."""


def harmonic_well(setup: Setup, potential: Component | None = None, start: Any = 0.0) -> HarmonicWell | None:
    """Of `potential`, or else the job's own. None if a search from `start` finds no minimum."""
    own = setup.potential_table
    if potential is not None and _is_molecule(potential):
        assert own is not None
        require_related(potential, own)
        first, final = _minimum(potential), _minimum(own)
        _build(potential, setup)
        position, turn = _in_frame_of(final, first)
        left, _, right = np.linalg.svd(turn)
        energy, same_zero = first.energy - final.energy, first.theory == final.theory
        return HarmonicWell(position, energy, first.frequencies, left @ right, same_zero)
    if potential is None and own is not None and _is_molecule(own):
        frequencies = _minimum(own).frequencies
        return HarmonicWell(np.zeros(setup.dimension), 0.0, frequencies, np.eye(setup.dimension))
    built = setup.potential if potential is None else _build(potential, setup)
    start = setup.per_axis(0.0 if hasattr(built.source, "frequencies") else start)
    try:
        with np.errstate(all="ignore"):
            minimum = find_minimum(built, start, setup.mass, setup.epsilon)
            found = normal_modes(built, minimum, setup.mass, setup.epsilon)
    except JobError:
        return None
    modes = np.eye(setup.dimension) if found.vectors is None else found.vectors
    return HarmonicWell(found.minimum, found.energy, found.frequencies, modes)


def _build(potential: Component, setup: Setup) -> CheckedPotential:
    """Its notes and warnings go to the job's."""
    own = Setup(setup.dimension, setup.epsilon, setup.mass, setup.frozen_exponent)
    built = CheckedPotential(potential.kind, potential.options.build(own), own.width)
    setup.notes += [Message("surface", "initial surface: {text}", text=text) for text in own.notes]
    setup.warnings += [Message("surface", "initial.potential: {text}", text=text) for text in own.warnings]
    offered = defaults_of(potential.options)
    for key, value in (("epsilon", setup.epsilon), ("mass", setup.mass)):
        if (fixed := getattr(offered, key)) is not None and not np.allclose(value, fixed, rtol=1e-9, atol=0):
            raise ValueError(f"its potential needs system.{key} = {fixed}, and the job has another.")
    return built


def _is_molecule(potential: Component) -> bool:
    return callable(getattr(potential.options, "minimum", None))


def _minimum(potential: Component) -> Any:
    if not defaults_of(potential.options).dimension:
        raise ValueError("a molecule can be the potential of [initial] itself, but not of a component.")
    return potential.options.minimum()  # type: ignore[attr-defined]


def require_related(first: Component, final: Component) -> None:
    """Raises ValueError, with the cause, unless `first` can be put in the coordinates of `final`."""
    if _is_molecule(first) and _is_molecule(final):
        _require_same_molecule(_minimum(first), _minimum(final))
        return
    both_have_modes = all(defaults_of(each.options).mass_weighted for each in (first, final))
    if _is_molecule(first) or (both_have_modes and first.table() != final.table()):
        raise ValueError(
            f"the coordinates of this {first.kind} cannot be related to those of the {final.kind} in "
            "[potential]. Give two molecules, or write this surface as a formula of the job's own axes."
        )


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
    """Kabsch's: it brings the first geometry nearest to the other, in mass-weighted distance."""
    left, _, right = np.linalg.svd(_centred(final).T * final.masses @ _centred(first))
    return left * [1, 1, np.linalg.det(left @ right)] @ right


def _in_frame_of(final: Any, first: Any) -> tuple[Floats, Floats]:
    """The first minimum, and its modes as columns, in the modes of the final one."""
    rotation, count = _rotation(first, final), len(first.vectors)
    shift = (_centred(first) @ rotation.T - _centred(final)) * np.sqrt(final.masses)[:, None]
    turned = (first.vectors.reshape(count, -1, 3) @ rotation.T).reshape(count, -1)
    return final.vectors @ shift.ravel(), final.vectors @ turned.T
