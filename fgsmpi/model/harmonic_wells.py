"""The harmonic well of a potential, in the job's coordinates and on its scale of energy.

A molecule, which is any potential whose options have `minimum()`, has coordinates of its own: its normal
modes. Two molecules are related through their atoms.
"""

from typing import Any, NamedTuple

import numpy as np

from fgsmpi import Component, Formula, JobError, Message, Setup
from fgsmpi.common.arrays import Floats
from fgsmpi.plugin_api.checked import CheckedPotential
from fgsmpi.plugin_api.options import defaults_of
from fgsmpi.propagation.normal_modes import find_minimum, normal_modes

from . import molecule_pairs


class _Well(NamedTuple):
    position: Floats
    energy: float
    frequencies: Floats
    modes: Floats
    """(axis, mode), mass-weighted and orthonormal."""
    same_zero: bool = True
    """False if `energy` comes from another calculator than the job's own."""


class HarmonicWell(_Well):
    """The attributes beside the tuple's five are for the built-in kinds."""

    surface: CheckedPotential
    """The whole potential, in coordinates of its own."""
    own_position: Floats
    own_modes: Floats
    """The minimum and the modes in those coordinates."""
    molecule: Any
    """Its `minimum()`, or None."""

    def on(self, surface: CheckedPotential, molecule: Any = None) -> "HarmonicWell":
        self.surface, self.molecule, m = surface, molecule, len(self.position)
        own = (self.position, self.modes) if molecule is None else (np.zeros(m), np.eye(m))
        self.own_position, self.own_modes = own
        return self


def harmonic_well(
    setup: Setup, potential: Component | None = None, start: Any = 0.0, alignment: str = "rigid"
) -> HarmonicWell | None:
    """Of `potential`, or else the job's own. None if a search from `start` finds no minimum.

    `alignment` is how another molecule is laid on the job's, as for the state `vibration`.
    """
    own, m = setup.potential_table, setup.dimension
    if potential is not None and _is_molecule(potential):
        assert own is not None
        require_related(potential, own, alignment)
        first, final = _minimum(potential), _minimum(own)
        built = _build(potential, setup)
        position, modes, notes = molecule_pairs.in_modes_of(final, first, alignment)
        setup.notes += notes
        energy, same_zero = first.energy - final.energy, first.theory == final.theory
        return HarmonicWell(position, energy, first.frequencies, modes, same_zero).on(built, first)
    if potential is None and own is not None and _is_molecule(own):
        final = _minimum(own)
        return HarmonicWell(np.zeros(m), 0.0, final.frequencies, np.eye(m)).on(setup.potential, final)
    built = setup.potential if potential is None else _build(potential, setup)
    start = setup.per_axis(0.0 if hasattr(built.source, "frequencies") else start)
    built.evaluate(start[None], allow_nan=True)  # A formula that is too large says so itself.
    try:
        with np.errstate(all="ignore"):
            minimum = find_minimum(built, start, setup.mass, setup.epsilon)
            found = normal_modes(built, minimum, setup.mass, setup.epsilon, exactly=True)
    except JobError:
        return None
    modes = np.eye(m) if found.vectors is None else found.vectors
    return HarmonicWell(found.minimum, found.energy, found.frequencies, modes).on(built)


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


def is_quadratic(potential: Component, setup: Setup) -> bool:
    """A curved gradient spares a large formula its Hessian here."""
    built = _build(potential, setup)
    if not isinstance(built.source, Formula):
        return False
    with np.errstate(all="ignore"):
        slopes = built.gradient(np.outer([1, 2, 3], setup.width))
        is_curved = np.abs(np.diff(slopes, 2, axis=0)).max() > 1e-9 * np.abs(slopes).max()
    return not is_curved and built.is_quadratic


def _is_molecule(potential: Component) -> bool:
    return callable(getattr(potential.options, "minimum", None))


def _minimum(potential: Component) -> Any:
    if not defaults_of(potential.options).dimension:
        raise ValueError("a molecule can be the potential of [initial] itself, but not of a component.")
    return potential.options.minimum()  # type: ignore[attr-defined]


def suited_alignment(first: Component, final: Component, has_band: bool) -> str:
    """The default of `initial.alignment`."""
    if not (_is_molecule(first) and _is_molecule(final)):
        return "rigid"
    is_harmonic = getattr(final.options, "surface", None) == "harmonic"
    return molecule_pairs.suited_alignment(_minimum(first), _minimum(final), has_band and is_harmonic)


def require_related(first: Component, final: Component, alignment: str) -> None:
    """Raises ValueError, with the cause, unless `first` can be put in the coordinates of `final`."""
    if _is_molecule(first) and _is_molecule(final):
        molecule_pairs.require_one_shape(_minimum(first), _minimum(final), alignment)
        return
    both_have_modes = all(defaults_of(each.options).mass_weighted for each in (first, final))
    if _is_molecule(first) or (both_have_modes and first.table() != final.table()):
        raise ValueError(
            f"the coordinates of this {first.kind} cannot be related to those of the {final.kind} in "
            "[potential]. Give two molecules, or write this surface as a formula of the job's own axes."
        )
    if alignment != "rigid":
        raise ValueError("alignment is for two molecules. Leave it out.")
