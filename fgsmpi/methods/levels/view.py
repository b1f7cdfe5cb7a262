"""Vibrational levels as a table, as rows of CSV and as a figure."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from fgsmpi.common.arrays import Floats
from fgsmpi.common.formatting import aligned
from fgsmpi.errors import JobError
from fgsmpi.job.dataset_units import shown_unit, unit_of
from fgsmpi.result import Detail, Observation

from .level_list import assignment
from .level_spectra import Shown, level_spectra

_ZERO_POINT = "zero point"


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


class LevelsView:
    def __init__(self, levels: Observation) -> None:
        self._levels = levels

    def values(self) -> Iterator[tuple[str, float, float]]:
        levels = self._levels
        yield _ZERO_POINT, levels.zero_point, levels.zero_point_stderr
        yield from zip(map(assignment, levels.quanta), levels.value, levels.stderr, strict=True)

    def table(self) -> str:
        levels = self._levels
        unit, harmonic = shown_unit(levels, "value"), [levels.zero_point_harmonic, *levels.harmonic]
        escaped, mixed = [levels.zero_point_escaped, *levels.escaped], [False, *levels.mixed]
        decimals = _decimals(levels)
        rows = [["state", f"harmonic{unit}", f"level{unit}", "shift", "remarks"]]
        for state, (label, value, error) in enumerate(self.values()):
            peaks = ", ".join(
                f"{energy:.{decimals}f} ({height:.2f})" for energy, height in _other_peaks(levels, state)
            )
            remarks = [
                f"mixed: other peaks at {peaks}" if peaks else "mixed: its trajectories disagree"
            ] * int(mixed[state])
            remarks += [f"{escaped[state]} escaped"] * int(escaped[state] > 0)
            level = _level(value, error, decimals)
            shift = "" if np.isnan(value) else f"{value - harmonic[state]:+z.{decimals}f}"
            rows.append([label, f"{harmonic[state]:.{decimals}f}", level, shift, "; ".join(remarks)])
        return aligned(rows if any(row[-1] for row in rows[1:]) else [row[:-1] for row in rows])

    def rows(self, with_units: bool) -> Iterator[list[Any]]:
        """The zero point is state 0."""
        levels = self._levels
        unit = shown_unit(levels, "value") * with_units
        energies = [name + unit for name in ("harmonic", "value", "stderr")]
        yield ["state", "assignment", *energies, "mixed", "escaped", "other peaks"]
        harmonic = [levels.zero_point_harmonic, *levels.harmonic]
        escaped, mixed = [levels.zero_point_escaped, *levels.escaped], [False, *levels.mixed]
        for state, (label, value, error) in enumerate(self.values()):
            numbers = map(float, (harmonic[state], value, error))
            peaks = " ".join(repr(energy) for energy, _ in _other_peaks(levels, state))
            yield [state, label, *numbers, int(mixed[state]), int(escaped[state]), peaks]

    def comparison(self, other: Observation, names: Sequence[str]) -> str:
        """The states that both have, side by side."""
        first = self._levels
        if first.units.get("value") != other.units.get("value") or first.mode.size != other.mode.size:
            raise JobError("the levels are in different units, or of different numbers of modes.")
        unit, theirs = (
            shown_unit(first, "value"),
            {label: rest for label, *rest in LevelsView(other).values()},
        )
        mixed = {assignment(quanta) for side in (first, other) for quanta in side.quanta[side.mixed]}
        rows, misses = [["state", *(name + unit for name in names), "difference", ""]], []
        decimals = _decimals(first)
        for label, value, error in self.values():
            if label in theirs:
                their_value, their_error = theirs[label]
                sides = (
                    (value, error),
                    (their_value, their_error),
                    (value - their_value, np.hypot(error, their_error)),
                )
                rows.append(
                    [
                        label,
                        *(_level(energy, bar, decimals) for energy, bar in sides),
                        "mixed" * (label in mixed),
                    ]
                )
                misses += [abs(value - their_value)] * bool(
                    label != _ZERO_POINT and np.isfinite(value - their_value)
                )
        lines = [aligned(rows)]
        if misses:
            lines.append(
                f"mean absolute difference of {len(misses)} levels: {np.mean(misses):.3g} "
                f"{unit_of(first, 'value')}".strip()
            )
        lines.append(
            "Error bars are of sampling alone. The method has an error too, most of all in the zero point."
        )
        return "\n".join(lines)

    def pooled_details(self, parts: Sequence[Observation], shares: Floats) -> dict[str, Detail]:
        """The spectra are left out."""
        pooled = {
            "zero_point": shares @ [part.zero_point for part in parts],
            "zero_point_stderr": np.linalg.norm(shares * [part.zero_point_stderr for part in parts]),
            "zero_point_escaped": sum(part.zero_point_escaped for part in parts),
            "escaped": sum(part.escaped for part in parts),
            "mixed": np.any([part.mixed for part in parts], axis=0),
        }
        return {
            name: (dimensions, pooled.get(name, values))
            for name, (dimensions, values) in parts[0].details.items()
            if "energy" not in dimensions
        }

    def figure(self, shown: Shown) -> list[tuple[Any, float, float]]:
        height = min(1.2 + 0.35 * max(len(levels.value) for _, levels in shown), 12)
        return [(functools.partial(level_spectra, shown=shown), 8, height)]
