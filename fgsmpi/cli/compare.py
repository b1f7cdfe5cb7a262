"""fgs-mpi compare RESULT RESULT"""

import argparse

from fgsmpi.comparison import differences
from fgsmpi.errors import JobError
from fgsmpi.store.results import load

from .tables import aligned, some_rows

_SURPRISING = 4.0
"""Error bars."""


def main(options: argparse.Namespace) -> int:
    first, second = map(load, options.results)
    rows, left_out, surprising = (
        [["observable", "time", "size", "difference", "error bar", "ratio"]],
        [],
        False,
    )
    for name in {**first, **second}:
        try:
            if name not in first or name not in second:
                raise JobError(f"only {options.results[name in second]} has it")
            found = list(differences(first[name], second[name]))
        except JobError as reason:
            left_out.append(f"{name} is not compared: {reason}.")
            continue
        largest = max(range(len(found)), key=lambda index: found[index].difference)
        for row in (found[index] for index in sorted({*some_rows(len(found)), largest})):
            ratio = f"{row.difference / row.error:.1f}" if row.error else ""
            time = "" if row.time is None else f"{row.time:.6g}"
            rows.append([name, time, f"{row.size:.4g}", f"{row.difference:.2e}", f"{row.error:.2e}", ratio])
            surprising |= row.difference > _SURPRISING * row.error > 0
    if len(rows) == 1:
        raise JobError("\n  ".join(["the results have nothing in common.", *left_out]))
    print("\n".join([aligned(rows), *left_out]))
    if surprising:
        print(
            "A ratio well above 3 is not sampling noise: look to the method's O(ε) error, the time step, "
            "or the jobs."
        )
    return 0
