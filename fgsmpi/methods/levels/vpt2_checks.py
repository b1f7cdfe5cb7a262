"""Check a list of levels against VPT2, and against the barriers of the Taylor series."""

from collections.abc import Sequence

import numpy as np

from fgsmpi import FgsError
from fgsmpi.common.arrays import Floats, Indices
from fgsmpi.engine.measurement import Findings

from . import perturbative
from .level_list import Estimate, Level, LevelList
from .well import Well

_MOST_MODES = 200
"""For a check that nobody asked for. It takes some ten arrays of m³ numbers."""
_FAR_FROM_HARMONIC = 0.2
_SAME_SHIFT = 0.02
"""Of the largest shift for each quantum."""


def vpt2_levels(well: Well, findings: Findings, most_modes: int = _MOST_MODES) -> Estimate | None:
    """The VPT2 levels, or a note of why there are none. Their failure must not cost a run."""
    if len(well.wanted.modes.frequencies) > most_modes:
        findings.note(
            "perturbative",
            f"no perturbative levels past {most_modes} modes: ask for them by reference --solver "
            "perturbative",
        )
        return None
    try:
        estimate, cause = well.perturbative, "the potential is not finite near its minimum"
    except (FgsError, MemoryError) as error:
        estimate, cause = None, str(error) or "they need more memory than there is"
    if estimate is None:
        findings.note("perturbative", f"no perturbative levels: {cause}")
        return None
    _warn_of_barriers(well, findings)
    if (lost := np.isnan([level.energy for level in estimate.levels])).any():
        findings.warn(
            "series",
            f"perturbation theory gives no level for {well.wanted.names(lost)}: it would lie below the "
            "ground level. The well is too far from harmonic there.",
        )
    return estimate


def feels_barrier(well: Well) -> np.ndarray:
    """(state, mode): whether there is one less than half a quantum above the state's energy in that mode."""
    return well.series.barriers() / well.series.quanta < well.wanted.quanta + 1


def _warn_of_barriers(well: Well, findings: Findings) -> None:
    heights = well.series.barriers() / well.series.quanta
    low = np.flatnonzero(feels_barrier(well).any(axis=0))
    if len(low):
        listed = [f"mode {mode + 1} (about {heights[mode]:.2g} of its quanta high)" for mode in low[:4]]
        findings.warn(
            "barrier",
            f"a barrier is within reach along {', '.join(listed)}{' and others' * (len(low) > 4)}. "
            "Neither trajectories nor perturbation theory tunnel, so the levels of such a mode, and the zero "
            "point, may be split or shifted. Trust those of the stiff modes more.",
        )


def neighbour_shifts(well: Well, quanta: Indices) -> tuple[Indices, Floats]:
    """Steps of a few quanta in each overtone's mode, and by how much each changes the state's VPT2 shift."""
    axes = np.eye(len(quanta), dtype=int)[quanta > 1]
    steps = np.vstack([count * axes for count in (-3, -2, -1, 1, 2, 3)])
    steps = steps[((quanta + steps).min(axis=1) >= 0) & (quanta + steps).any(axis=1)]
    _, own, *others = perturbative.solve(well.series, np.vstack([0 * quanta, quanta, quanta + steps])).levels
    return steps, np.array([level.energy for level in others]) - own.energy - steps @ well.series.quanta


def warn_of_shifts(
    wanted: LevelList, levels: Sequence[Level], findings: Findings, estimate: Estimate | None = None
) -> None:
    """Warn of levels that are far from harmonic. Where a level is missing, the `estimate` counts."""
    harmonic = np.append(wanted.harmonic_zero_point, wanted.harmonic[1:])
    energies = np.array([level.energy for level in levels])
    if estimate:
        energies = np.where(np.isnan(energies), [level.energy for level in estimate.levels], energies)
    if (far := np.abs(energies - harmonic) > _FAR_FROM_HARMONIC * harmonic).any():
        findings.warn(
            "anharmonic",
            f"{wanted.names(far)}: more than {_FAR_FROM_HARMONIC:.0%} from the harmonic value. The "
            "method needs a nearly harmonic well, so such a level may be far off, or another state's.",
        )


def degenerate_sets(well: Well, estimate: Estimate | None) -> Indices:
    """For each state, the first one that symmetry gives the same level.

    They have as many quanta in each set of equal frequencies, and the same perturbative level.
    """
    wanted, sets = well.wanted, np.arange(len(well.wanted.quanta))
    if estimate is None:
        return sets
    shells = wanted.quanta @ well.series.degenerate
    totals = np.maximum(wanted.quanta.sum(axis=1), 1)
    shifts = (np.array([level.energy for level in estimate.levels]) - wanted.harmonic) / totals
    tolerance = _SAME_SHIFT * np.nanmax(np.abs(shifts[1:]), initial=0)
    alike: dict[bytes, list[int]] = {}
    for state in range(1, len(sets)):
        earlier = alike.setdefault(shells[state].tobytes(), [])
        sets[state] = next((k for k in earlier if abs(shifts[k] - shifts[state]) <= tolerance), state)
        earlier += [state] * int(sets[state] == state)
    return sets
