"""Vibrational levels as a table, as rows of CSV and as a figure."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fgsmpi import JobError, Observation
from fgsmpi.common.arrays import Floats
from fgsmpi.common.formatting import aligned, method_error_text
from fgsmpi.result import Detail
from fgsmpi.units.display import shown_unit, unit_of

from .infrared import infrared_spectrum
from .level_list import assignment, disagrees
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


def _number(value: float, form: str) -> str:
    return "" if np.isnan(value) else format(value, form)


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

    def values(self) -> Iterator[tuple[str, float, float, float]]:
        levels = self.levels
        yield _ZERO_POINT, levels.zero_point, levels.zero_point_stderr, self._column("method_error")[0]
        yield from zip(
            map(assignment, levels.quanta), levels.value, levels.stderr, levels.method_error, strict=True
        )

    def _column(self, name: str, of_ground: Any = np.nan) -> list[Any]:
        """With the ground state first. NaN if the result has no such dataset."""
        levels = self.levels
        ground = getattr(levels, f"zero_point_{name}", of_ground)
        return [ground, *getattr(levels, name, np.full(len(levels.value), np.nan))]

    def _symmetries(self) -> list[str]:
        """With the ground state first. Only a fundamental has a label: that of its mode."""
        labels = getattr(self.levels, "symmetry", [""] * self.levels.mode.size)
        return ["", *(str(labels[row.argmax()]) if row.sum() == 1 else "" for row in self.levels.quanta)]

    def _remarks(self, state: int, apart: bool, stands_in: bool) -> str:
        levels, decimals = self.levels, _decimals(self.levels)
        peaks = [f"{at:.{decimals}f} ({height:.2f})" for at, height in _other_peaks(levels, state)]
        escaped = levels.escaped[state - 1] if state else levels.zero_point_escaped
        sign = f"other peaks at {', '.join(peaks)}" if peaks else "its trajectories disagree"
        remarks = {
            "perturbative only": stands_in,
            "the two disagree": apart,
            f"resonant: {sign}": state and levels.mixed[state - 1],
            f"{escaped} escaped": escaped,
        }
        return "; ".join(text for text, applies in remarks.items() if applies)

    def table(self) -> str:
        """The table of levels, without the columns that would be empty."""
        levels, unit, decimals = self.levels, shown_unit(self.levels, "value"), _decimals(self.levels)
        # The perturbative solver's levels are that column already, and have no error bar.
        is_perturbative = levels.zero_point_stderr == 0 and np.array_equal(
            self._column("perturbative")[1:], levels.value, equal_nan=True
        )
        rows = [
            [
                "state",
                "symmetry",
                f"harmonic{unit}",
                f"level{unit}",
                "method's error",
                "shift",
                "perturbative",
                "coriolis",
                "km/mol",
                "remarks",
            ]
        ]
        columns = [self._column(name) for name in ("harmonic", "perturbative", "coriolis", "intensity")]
        symmetries = self._symmetries()
        for state, ((label, value, error, own), harmonic, second, coriolis, intensity, apart) in enumerate(
            zip(self.values(), *columns, [False, *disagrees(levels)], strict=True)
        ):
            stands_in, second_text = np.isnan(value) and np.isfinite(second), _number(second, f".{decimals}f")
            level = f"({second_text})" if stands_in else _level(value, error, decimals)
            shift = _number((second if stands_in else value) - harmonic, f"+z.{decimals}f")
            own_text = "" if np.isnan(value) or not own else method_error_text(own, error)
            if is_perturbative:
                level, second_text = second_text or level, ""
            cells = f"{harmonic:.{decimals}f}", level, own_text, shift, second_text
            added = _number(coriolis, f"+z.{decimals}f"), _number(intensity, ".2f")
            rows.append([label, symmetries[state], *cells, *added, self._remarks(state, apart, stands_in)])
        filled = [column for column in zip(*rows, strict=True) if any(column[1:])]
        return aligned(list(map(list, zip(*filled, strict=True))))

    def rows(self, with_units: bool) -> Iterator[list[Any]]:
        """The zero point is state 0."""
        levels = self.levels
        later = [name for name in ("perturbative", "intensity") if name in levels.details]
        names = ["harmonic", "value", "stderr", "mixed", "escaped", "other peaks", *later, "method_error"]
        added: dict[str, list[Any]] = {
            "coriolis": list(map(float, self._column("coriolis", 0))),
            "symmetry": self._symmetries(),
        }
        added = {name: column for name, column in added.items() if name in levels.details}
        names += added
        yield ["state", "assignment", *(name + shown_unit(levels, name) * with_units for name in names)]
        columns = [self._column(name, 0) for name in ("harmonic", "mixed", "escaped")]
        columns += map(self._column, later)
        for state, ((label, value, error, own), harmonic, mixed, escaped, *rest) in enumerate(
            zip(self.values(), *columns, strict=True)
        ):
            peaks = " ".join(repr(energy) for energy, _ in _other_peaks(levels, state))
            numbers = *map(float, (harmonic, value, error)), int(mixed), int(escaped)
            last = [column[state] for column in added.values()]
            yield [state, label, *numbers, peaks, *map(float, (*rest, own)), *last]

    def comparison(self, other: Observation, names: Sequence[str]) -> str:
        """The states that both have, side by side."""
        own = self.levels
        if own.units.get("value") != other.units.get("value") or own.mode.size != other.mode.size:
            raise JobError("the levels are in different units, or of different numbers of modes.")
        theirs = {label: rest[:2] for label, *rest in LevelsView(other).values()}
        resonant = {assignment(quanta) for side in (own, other) for quanta in side.quanta[side.mixed]}
        rows, misses = (
            [
                [
                    "state",
                    *(name + shown_unit(own, "value") for name in names),
                    "difference",
                    "method's error",
                    "",
                ]
            ],
            [],
        )
        for label, value, error, own_error in (entry for entry in self.values() if entry[0] in theirs):
            miss = value - theirs[label][0], np.hypot(error, theirs[label][1])
            cells = [_level(at, bar, _decimals(own)) for at, bar in ((value, error), theirs[label], miss)]
            rows.append(
                [label, *cells, method_error_text(own_error, error), "resonant" * (label in resonant)]
            )
            misses += [abs(miss[0])] * bool(label != _ZERO_POINT and np.isfinite(miss[0]))
        lines = [aligned(rows)]
        if misses:
            mean = f"{np.mean(misses):.3g} {unit_of(own, 'value')}".strip()
            lines.append(f"mean absolute difference of {len(misses)} levels: {mean}")
        caveat = "Error bars are of sampling alone, and the method's error is that of the first result."
        return "\n".join([*lines, caveat])

    def pooled_details(self, parts: Sequence[Observation], shares: Floats) -> dict[str, Detail]:
        """The spectra are left out."""
        pooled = {
            "zero_point": shares @ [part.zero_point for part in parts],
            "zero_point_stderr": np.linalg.norm(shares * [part.zero_point_stderr for part in parts]),
            "zero_point_escaped": sum(part.zero_point_escaped for part in parts),
            "escaped": sum(part.escaped for part in parts),
            "mixed": np.any([part.mixed for part in parts], axis=0),
            "symmetry": np.array(getattr(parts[0], "symmetry", ()), dtype=object),
        }
        return {
            name: (dimensions, pooled.get(name, values))
            for name, (dimensions, values) in parts[0].details.items()
            if "energy" not in dimensions
        }

    def figure(self, shown: Shown) -> list[tuple[Any, float, float]]:
        height = min(1.2 + 0.35 * max(len(levels.value) for _, levels in shown), 12)
        bright = [entry for entry in shown if "intensity" in entry[1].details]
        infrared = [(functools.partial(infrared_spectrum, shown=bright), 8, height)] if bright else []
        return [*infrared, (functools.partial(level_spectra, shown=shown), 8, height)]
