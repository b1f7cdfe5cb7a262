"""Results as text and as CSV."""

import csv
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TextIO

import numpy as np

from fgsmpi import Observation, Result
from fgsmpi.common.formatting import aligned, method_error_text, with_error
from fgsmpi.common.statistics import mean_and_error
from fgsmpi.methods import view_of
from fgsmpi.result import at_first_axis, cell
from fgsmpi.units.display import shown_unit, unit_of

_MOST_COMPONENTS = 64
_MOST_ROWS = 21
_NOTABLE = {
    "step_error": (1e-4, "the diagnostic step_error reaches {:.1g}, which neither error includes"),
    "largest_prefactor": (100, "a prefactor has grown to {:.2g}, so some of the motion is unstable"),
}


Line = tuple[str, Any, float, float]
"""A label, a value, its error bar and the method's error."""


def duration_text(seconds: float) -> str:
    for unit, length in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.3g} {unit}"
    return f"{seconds:.0f} s" if seconds >= 10 else f"{seconds:.2g} s"


def some_rows(count: int) -> list[int]:
    """Evenly spread, with the first and the last."""
    return sorted({*range(0, count, -(-count // _MOST_ROWS)), count - 1})


def last_values(observation: Observation) -> Iterator[Line]:
    """Each component at the last time, a grid's L² norm, or a spectrum's peaks."""
    name = observation.name
    if view := view_of(observation):
        yield from view.values()
    elif "time" not in observation.axes:
        peaks = observation.peaks
        energies, errors = peaks.get("energy", ()), peaks.get("energy_stderr", ())
        own = peaks.get("energy_method_error", np.full(len(energies), np.nan))
        for index, numbers in enumerate(zip(energies, errors, own, strict=False), 1):
            yield f"{name} peak {index}", *numbers
        if is_few_numbers(observation):
            yield from values_at(observation, ())
    elif len(observation.time):
        yield from values_at(observation, -1)


def is_few_numbers(observation: Observation) -> bool:
    """For a value that has no time axis: whether to print it whole."""
    return not observation.peaks and not cell(observation) and observation.value.size <= _MOST_COMPONENTS


def values_at(observation: Observation, index: int | tuple[()]) -> Iterator[Line]:
    name, (value, stderr, own) = observation.name, at_first_axis(observation, index).values()
    if observation.lists_packets:
        mean, error = mean_and_error(np.abs(value).reshape(-1, observation.replica.max() + 1).mean(axis=0))
        yield f"{name} (mean |w|)", mean, float(error), math.nan
        return
    if (volume := cell(observation)) or value.size > _MOST_COMPONENTS:
        scale = math.sqrt(volume or 1)
        norms = [float(np.linalg.norm(part) * scale) for part in (value, stderr, own)]
        yield f"{name} (L² norm)", norms[0], norms[1], norms[2]
        return
    for place in np.ndindex(value.shape):
        label = name + "".join(f"[{entry + 1}]" for entry in place)
        yield label, value[place], float(stderr[place]), float(own[place])


def summarised_dataset(observation: Observation) -> str:
    """The dataset whose unit `last_values` has; empty for an L² norm on a grid."""
    return "peak_energy" if observation.peaks else "" if cell(observation) else "value"


def why_unknown(observations: Iterable[Observation]) -> list[str]:
    names: dict[str, list[str]] = {}
    for each in observations:
        if each.why_unknown and not each.lists_packets:
            names.setdefault(each.why_unknown, []).append(f"'{each.name}'")
    return [f"The method's error of {', '.join(some)} is unknown: {why}." for why, some in names.items()]


def closing_table(result: Result) -> str:
    for view in filter(None, map(view_of, result.values())):
        return "\n".join([view.table(), *why_unknown(result.values())])
    rows = [["observable", "time", "value ± error", "method's error"]]
    for observation in result.values():
        timed = "time" in observation.axes and len(observation.time)
        time = f"{observation.time[-1]:.6g} {unit_of(observation, 'time')}".strip() if timed else ""
        unit = unit_of(observation, summarised_dataset(observation))
        rows += [
            [label, time, f"{with_error(value, error)} {unit}", method_error_text(own, error)]
            for label, value, error, own in last_values(observation)
        ]
    if result.solver != "fgs":
        rows = [row[:-1] for row in rows]
    return "\n".join([aligned(rows), *why_unknown(result.values())])


def notable_diagnostics(result: Result) -> list[str]:
    """Those that are worth a look before they earn a warning. `show` has all."""
    worst = {name: np.fmax.reduce(result.diagnostics.get(name, ()), initial=0) for name in _NOTABLE}
    return [text.format(worst[name]) for name, (limit, text) in _NOTABLE.items() if worst[name] > limit]


def write_csv(rows: Iterable[Sequence[Any]], stream: TextIO) -> None:
    """A spreadsheet would run text that starts like a formula, so such text gets a leading apostrophe."""
    risky = ("=", "+", "-", "@", "\t", "\r")
    csv.writer(stream, lineterminator="\n").writerows(
        [f"'{cell}" if isinstance(cell, str) and cell.lstrip(" ").startswith(risky) else cell for cell in row]
        for row in rows
    )


def _packet_rows(packets: Observation, with_units: bool) -> Iterator[list[Any]]:
    def head(label: str, dataset: str) -> str:
        return label + shown_unit(packets, dataset) * with_units

    centres = [head(f"{name}{axis}", name) for name in ("position", "momentum") for axis in packets.axis]
    yield [head("time", "time"), "trajectory", "replica", "real", "imag", *centres]
    for time, w, q, p in zip(packets.time, packets.value, packets.position, packets.momentum, strict=True):
        for number, row in enumerate(np.column_stack([w.real, w.imag, q, p]).tolist()):
            yield [float(time), number, int(packets.replica[number]), *row]


def observation_rows(observation: Observation, with_units: bool = False) -> Iterator[list[Any]]:
    """A header, and a row for each value."""
    if view := view_of(observation):
        yield from view.rows(with_units)
        return
    if observation.lists_packets:
        yield from _packet_rows(observation, with_units)
        return
    is_complex = np.iscomplexobj(observation.value)
    columns = [*observation.axes, *(["real", "imag"] if is_complex else ["value"]), "stderr"]
    beside = {
        name: data for name, (over, data) in observation.details.items() if over == (*observation.axes,)
    }
    yield [
        name + shown_unit(observation, name if name in observation.units else "value") * with_units
        for name in (*columns, *beside, "method_error")
    ]
    axes = [values.tolist() for values in observation.axes.values()]
    for place in np.ndindex(observation.value.shape):
        value = observation.value[place].item()
        parts = [value.real, value.imag] if is_complex else [value]
        yield [
            *(axis[index] for axis, index in zip(axes, place, strict=True)),
            *parts,
            observation.stderr[place].item(),
            *(data[place].item() for data in (*beside.values(), observation.method_error)),
        ]
