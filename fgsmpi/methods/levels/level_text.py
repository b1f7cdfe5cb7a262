"""Vibrational levels as a table, and as rows of CSV."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from fgsmpi.common.formatting import aligned
from fgsmpi.errors import JobError
from fgsmpi.job.dataset_units import shown_unit, unit_of
from fgsmpi.result import Observation

from .level_list import assignment

_ZERO_POINT = "zero point"


def level_values(levels: Observation) -> Iterator[tuple[str, float, float]]:
    """(label, value, error)"""
    yield _ZERO_POINT, levels.zero_point, levels.zero_point_stderr
    yield from zip(map(assignment, levels.quanta), levels.value, levels.stderr, strict=True)


def _other_peaks(levels: Observation, state: int) -> list[tuple[float, float]]:
    if not levels.peaks:
        return []
    own = levels.peaks["state"] == state
    return list(zip(levels.peaks["energy"][own].tolist(), levels.peaks["height"][own].tolist(), strict=True))


def _decimals(levels: Observation) -> int:
    """For five digits of the highest frequency."""
    return max(4 - int(np.floor(np.log10(levels.frequency.max()))), 0)


def _level(value: float, error: float, decimals: int) -> str:
    """With one more decimal than that, if the error needs it."""
    if np.isnan(value):
        return "none"
    decimals += int(error < 10.0 ** (1 - decimals))
    least = 10.0**-decimals
    bar = f"<{least:.{decimals}f}" if error < least / 2 else f"{error:.{decimals}f}"
    return f"{value:z.{decimals}f} ± {bar}"


def level_table(levels: Observation) -> str:
    unit, harmonic = shown_unit(levels, "value"), [levels.zero_point_harmonic, *levels.harmonic]
    escaped, mixed = [levels.zero_point_escaped, *levels.escaped], [False, *levels.mixed]
    decimals = _decimals(levels)
    rows = [["state", f"harmonic{unit}", f"level{unit}", "shift", "remarks"]]
    for state, (label, value, error) in enumerate(level_values(levels)):
        peaks = ", ".join(
            f"{energy:.{decimals}f} ({height:.2f})" for energy, height in _other_peaks(levels, state)
        )
        remarks = [f"mixed: other peaks at {peaks}" if peaks else "mixed: its trajectories disagree"] * int(
            mixed[state]
        )
        remarks += [f"{escaped[state]} escaped"] * int(escaped[state] > 0)
        level = _level(value, error, decimals)
        shift = "" if np.isnan(value) else f"{value - harmonic[state]:+z.{decimals}f}"
        rows.append([label, f"{harmonic[state]:.{decimals}f}", level, shift, "; ".join(remarks)])
    return aligned(rows if any(row[-1] for row in rows[1:]) else [row[:-1] for row in rows])


def level_rows(levels: Observation, with_units: bool) -> Iterator[list[Any]]:
    """A header, and a row for each state. The zero point is state 0."""
    unit = shown_unit(levels, "value") * with_units
    yield [
        "state",
        "assignment",
        f"harmonic{unit}",
        f"value{unit}",
        f"stderr{unit}",
        "mixed",
        "escaped",
        "other peaks",
    ]
    harmonic = [levels.zero_point_harmonic, *levels.harmonic]
    escaped, mixed = [levels.zero_point_escaped, *levels.escaped], [False, *levels.mixed]
    for state, (label, value, error) in enumerate(level_values(levels)):
        numbers = map(float, (harmonic[state], value, error))
        peaks = " ".join(repr(energy) for energy, _ in _other_peaks(levels, state))
        yield [state, label, *numbers, int(mixed[state]), int(escaped[state]), peaks]


def comparison_table(first: Observation, second: Observation, names: Sequence[str]) -> str:
    """The states that both have, side by side."""
    if first.units.get("value") != second.units.get("value") or first.mode.size != second.mode.size:
        raise JobError("the levels are in different units, or of different numbers of modes.")
    unit, theirs = shown_unit(first, "value"), {label: rest for label, *rest in level_values(second)}
    mixed = {assignment(quanta) for side in (first, second) for quanta in side.quanta[side.mixed]}
    rows, misses = [["state", *(name + unit for name in names), "difference", ""]], []
    decimals = _decimals(first)
    for label, value, error in level_values(first):
        if label in theirs:
            other, other_error = theirs[label]
            sides = ((value, error), (other, other_error), (value - other, np.hypot(error, other_error)))
            rows.append(
                [label, *(_level(energy, bar, decimals) for energy, bar in sides), "mixed" * (label in mixed)]
            )
            misses += [abs(value - other)] * bool(label != _ZERO_POINT and np.isfinite(value - other))
    lines = [aligned(rows)]
    if misses:
        lines.append(
            f"mean absolute difference of {len(misses)} levels: {np.mean(misses):.3g} "
            f"{unit_of(first, 'value')}".strip()
        )
    lines.append(
        "The error bars are of sampling alone. The method has an error too, most of all in the zero point."
    )
    return "\n".join(lines)
