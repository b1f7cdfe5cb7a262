"""fgs-mpi show RESULT"""

import argparse
import sys
from typing import Any

import numpy as np

from fgsmpi import JobError, Observation, load
from fgsmpi.common.formatting import aligned, method_error_text, with_error
from fgsmpi.errors import suggestion
from fgsmpi.methods import view_of
from fgsmpi.result import diagnostics_table
from fgsmpi.units.display import in_output_units, shown_unit, unit_of

from .display_units import wanted_units
from .text import (
    duration_text,
    is_few_numbers,
    last_values,
    observation_rows,
    some_rows,
    summarised_dataset,
    values_at,
    why_unknown,
    write_csv,
)

_MOST_COLUMNS = 2


def main(options: argparse.Namespace) -> int:
    result = load(options.result)
    units = wanted_units([result], options.units)
    result = in_output_units(result, units)
    if options.csv is not None:
        groups = {**result, "diagnostics": diagnostics_table(result)}
        if options.csv not in groups:
            raise JobError(
                f"{options.result} has no observable {options.csv}. {suggestion(options.csv, groups)}"
            )
        if not result.complete:
            print(f"warning: {options.result} is unfinished.", file=sys.stderr)
        write_csv(observation_rows(groups[options.csv], with_units=bool(units)), sys.stdout)
        return 0
    versions = ", ".join(f"{name} {version}".strip() for name, version in result.versions.items())
    print(f"{options.result}: {'complete' if result.complete else 'UNFINISHED: the same command goes on'}")
    print(
        f"{result.solver} on {result.ranks} rank(s) in {duration_text(sum(result.timings.values()))}; "
        f"{versions}"
    )
    for line in (*result.notes, *(f"warning: {warning}" for warning in result.warnings)):
        print(line)
    for observation in result.values():
        print(f"\n{_describe(observation)}")
    for line in why_unknown(result.values()):
        print(line)
    if len(result.diagnostics["time"]):
        rows = [
            [f"{values[index]:.4g}" for values in result.diagnostics.values()]
            for index in some_rows(len(result.diagnostics["time"]))
        ]
        print(f"\ndiagnostics\n{aligned([list(result.diagnostics), *rows])}")
    print(f"\njob\n{result.job}", end="")
    return 0


def _both_errors(value: Any, error: float, own: float) -> str:
    return with_error(value, error) + f" (method {method_error_text(own, error)})" * bool(own)


def _describe(observation: Observation) -> str:
    name, count, peaks = observation.name, len(observation.time), observation.peaks
    if view := view_of(observation):
        return f"{name}\n{view.table()}"
    if not observation.value.size:
        return f"{name}: nothing observed yet"
    if "time" not in observation.axes and is_few_numbers(observation):
        unit = shown_unit(observation, "value")
        return aligned(
            [[label + unit, _both_errors(*numbers)] for label, *numbers in last_values(observation)]
        )
    if "time" not in observation.axes:
        columns = [key for key in peaks if not key.endswith(("_stderr", "_method_error"))]
        head = [f"{key} {unit_of(observation, f'peak_{key}')}".strip() for key in columns]
        cells = [
            map(_both_errors, peaks[key], peaks[f"{key}_stderr"], peaks[f"{key}_method_error"])
            if {f"{key}_stderr", f"{key}_method_error"} <= peaks.keys()
            else map(with_error, peaks[key], peaks.get(f"{key}_stderr", np.zeros(len(peaks[key]))))
            for key in columns
        ]
        listed = f"; its peaks:\n{aligned([head, *zip(*cells, strict=True)])}" if columns else ""
        return f"{name}: {observation.value.size} values over {', '.join(observation.axes)}{listed}"
    measured = {
        f"{observation.time[index]:.6g}": list(values_at(observation, index)) for index in some_rows(count)
    }
    unit = shown_unit(observation, summarised_dataset(observation))
    rows = [
        [
            "time" + shown_unit(observation, "time"),
            *(label + unit for label, *_ in next(iter(measured.values()))),
        ]
    ]
    rows += [[time, *(_both_errors(*numbers) for _, *numbers in values)] for time, values in measured.items()]
    blocks = [
        [[row[0], *row[first : first + _MOST_COLUMNS]] for row in rows]
        for first in range(1, len(rows[0]), _MOST_COLUMNS)
    ]
    rest = f"\n({len(measured)} of {count} times; --csv prints all)" if len(measured) < count else ""
    return "\n".join(map(aligned, blocks)) + rest
