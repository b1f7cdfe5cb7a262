"""fgs-mpi compare RESULT RESULT"""

import argparse
from collections.abc import Iterator

import numpy as np

from fgsmpi import JobError, Observation, Result, load
from fgsmpi.common.formatting import aligned
from fgsmpi.job.definition import differences as job_differences
from fgsmpi.methods import view_of
from fgsmpi.reference.comparison import differences
from fgsmpi.result import cell
from fgsmpi.units.display import in_output_units, shown_unit, unit_of

from .display_units import wanted_units
from .text import some_rows

_SURPRISING = 4.0
"""Error bars."""
_PROBLEM = ("system.", "potential.", "initial.")


def _own(error: float) -> str:
    return "unknown" if np.isnan(error) else f"{error:.2e}"


def _peak_rows(first: Observation, second: Observation) -> Iterator[list[str]]:
    """Each peak of the first, against the nearest of the second."""
    if not all(
        {"energy", "energy_stderr"} <= side.peaks.keys() and len(side.peaks["energy"])
        for side in (first, second)
    ):
        return
    for index, energy in enumerate(first.peaks["energy"]):
        nearest = np.argmin(np.abs(second.peaks["energy"] - energy))
        miss = abs(energy - second.peaks["energy"][nearest])
        error = np.hypot(first.peaks["energy_stderr"][index], second.peaks["energy_stderr"][nearest])
        ratio = f"{miss / error:.1f}" if error else ""
        sides = (first, index), (second, nearest)
        own = np.hypot(
            *(side.peaks.get("energy_method_error", side.peaks["energy"] * np.nan)[k] for side, k in sides)
        )
        place = f"{energy:.6g}{shown_unit(first, 'peak_energy')}"
        yield [f"{first.name} peak at {place}", "", "", f"{miss:.2e}", f"{error:.2e}", ratio, _own(own)]


def _other_problem(first: Result, second: Result) -> Iterator[str]:
    problems = (
        {key: value for key, value in result.fingerprint.items() if key.startswith(_PROBLEM)}
        for result in (first, second)
    )
    if first.fingerprint and second.fingerprint and (changed := job_differences(*problems)):
        yield "\n  ".join(["The jobs solve different problems:", *changed[:8]])


def main(options: argparse.Namespace) -> int:
    stored = [load(path) for path in options.results]
    first, second = (in_output_units(result, wanted_units(stored, None)) for result in stored)
    for name in first.keys() & second.keys():
        if not (view := view_of(first[name])) or not view_of(second[name]):
            continue
        table = view.comparison(second[name], [path.stem for path in options.results])
        print("\n".join([table, *_other_problem(first, second)]))
        return 0
    rows = [["observable", "time", "magnitude", "difference", "error bar", "ratio", "method's error"]]
    left_out = []
    surprising = False
    for name in {**first, **second}:
        try:
            if name not in first or name not in second:
                raise JobError(f"only {options.results[name in second]} has it")
            found = list(differences(first[name], second[name]))
        except JobError as reason:
            left_out.append(f"{name} is not compared: {reason}.")
            continue
        label = name if cell(first[name]) else name + shown_unit(first[name], "value")
        largest = max(range(len(found)), key=lambda index: found[index].difference)
        for row in (found[index] for index in sorted({*some_rows(len(found)), largest})):
            ratio = f"{row.difference / row.error:.1f}" if row.error else ""
            time = "" if row.time is None else f"{row.time:.6g} {unit_of(first[name], 'time')}".strip()
            numbers = f"{row.size:.4g}", f"{row.difference:.2e}", f"{row.error:.2e}"
            rows.append([label, time, *numbers, ratio, _own(row.method_error)])
            surprising |= row.difference - 2 * np.nan_to_num(row.method_error) > _SURPRISING * row.error > 0
        rows += _peak_rows(first[name], second[name])
    if len(rows) == 1:
        raise JobError("\n  ".join(["the results have nothing in common.", *left_out]))
    print("\n".join([aligned(rows), *left_out, *_other_problem(first, second)]))
    if surprising:
        print(
            "A difference is well beyond both its error bar and the method's estimated error. Look to the "
            "warnings, the time step, or the jobs."
        )
    return 0
