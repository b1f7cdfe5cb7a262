"""Vibrational levels as a table, as rows of CSV and as a figure."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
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


@dataclass(frozen=True)
class LevelsView:
    levels: Observation

    def values(self) -> Iterator[tuple[str, float, float]]:
        levels = self.levels
        yield _ZERO_POINT, levels.zero_point, levels.zero_point_stderr
        yield from zip(map(assignment, levels.quanta), levels.value, levels.stderr, strict=True)

    def _states(self) -> Iterator[tuple[Any, ...]]:
        """(label, value, error), the harmonic value, whether it is mixed, and the escapes."""
        levels = self.levels
        harmonic, mixed = [levels.zero_point_harmonic, *levels.harmonic], [False, *levels.mixed]
        return zip(self.values(), harmonic, mixed, [levels.zero_point_escaped, *levels.escaped], strict=True)

    def table(self) -> str:
        unit, decimals = shown_unit(self.levels, "value"), _decimals(self.levels)
        rows = [["state", f"harmonic{unit}", f"level{unit}", "shift", "remarks"]]
        for state, ((label, value, error), harmonic, mixed, escaped) in enumerate(self._states()):
            peaks = [f"{at:.{decimals}f} ({height:.2f})" for at, height in _other_peaks(self.levels, state)]
            why = f"other peaks at {', '.join(peaks)}" if peaks else "its trajectories disagree"
            remarks = "; ".join([f"mixed: {why}"] * int(mixed) + [f"{escaped} escaped"] * int(escaped > 0))
            shift = "" if np.isnan(value) else f"{value - harmonic:+z.{decimals}f}"
            rows.append([label, f"{harmonic:.{decimals}f}", _level(value, error, decimals), shift, remarks])
        return aligned(rows if any(row[-1] for row in rows[1:]) else [row[:-1] for row in rows])

    def rows(self, with_units: bool) -> Iterator[list[Any]]:
        """The zero point is state 0."""
        unit = shown_unit(self.levels, "value") * with_units
        energies = [name + unit for name in ("harmonic", "value", "stderr")]
        yield ["state", "assignment", *energies, "mixed", "escaped", "other peaks"]
        for state, ((label, value, error), harmonic, mixed, escaped) in enumerate(self._states()):
            peaks = " ".join(repr(energy) for energy, _ in _other_peaks(self.levels, state))
            yield [state, label, *map(float, (harmonic, value, error)), int(mixed), int(escaped), peaks]

    def comparison(self, other: Observation, names: Sequence[str]) -> str:
        """The states that both have, side by side."""
        own = self.levels
        if own.units.get("value") != other.units.get("value") or own.mode.size != other.mode.size:
            raise JobError("the levels are in different units, or of different numbers of modes.")
        theirs = {label: rest for label, *rest in LevelsView(other).values()}
        mixed = {assignment(quanta) for side in (own, other) for quanta in side.quanta[side.mixed]}
        rows, misses = [["state", *(name + shown_unit(own, "value") for name in names), "difference", ""]], []
        for label, value, error in (entry for entry in self.values() if entry[0] in theirs):
            miss = value - theirs[label][0], np.hypot(error, theirs[label][1])
            cells = [_level(at, bar, _decimals(own)) for at, bar in ((value, error), theirs[label], miss)]
            rows.append([label, *cells, "mixed" * (label in mixed)])
            misses += [abs(miss[0])] * bool(label != _ZERO_POINT and np.isfinite(miss[0]))
        lines = [aligned(rows)]
        if misses:
            mean = f"{np.mean(misses):.3g} {unit_of(own, 'value')}".strip()
            lines.append(f"mean absolute difference of {len(misses)} levels: {mean}")
        caveat = "Error bars are of sampling alone. The method errs too, most of all in the zero point."
        return "\n".join([*lines, caveat])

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
