"""A sweep's summary: a row for each point, from the results on disk."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

from fgsmpi.campaign.existing import Earlier
from fgsmpi.campaign.preparation import prepare
from fgsmpi.errors import JobError
from fgsmpi.parallel.team import Team
from fgsmpi.result import Result
from fgsmpi.store.files import written_aside
from fgsmpi.store.results import read_result

from .jobs import Point, Request
from .text import aligned, last_values, with_error, write_csv

_MOST_PRINTED = 6


def _is_result_of(request: Request, point: Point, result: Result) -> bool:
    earlier = Earlier(Path(), {"job": result.job, "fingerprint": result.fingerprint})
    try:
        job = request.job(point)
        # Another potential is another job, and would have to be prepared anew.
        same_potential = earlier.prepared_potential(job.fingerprint())
        return bool(same_potential) and prepare(job, Team(), earlier)[1] == result.fingerprint
    except JobError:
        return False


def _measured(
    request: Request, point: Point, base: Path, failed: Collection[int | None]
) -> tuple[str, dict[str, tuple[Any, float]]]:
    if point.index in failed:
        return "failed", {}
    try:
        result = read_result(point.output(base))
    except JobError:
        return "not run", {}
    # A file from before the sweep was edited must not pass for this point.
    if not _is_result_of(request, point, result):
        return "another job", {}
    if not result.complete:
        return "unfinished", {}
    return "done", {
        label: (value, error)
        for observation in result.values()
        for label, value, error in last_values(observation)
    }


def summarise(request: Request, base: Path, failed: Collection[int | None]) -> tuple[Path, str]:
    """Write the summary as CSV. Returns its path, and its first columns as text."""
    points = request.sweep
    measured = [_measured(request, point, base, failed) for point in points]
    labels = {
        label: isinstance(value, complex) for _, values in measured for label, (value, _) in values.items()
    }
    head = ["index", *points[0].values, "status"]
    rows: list[list[Any]] = [[*head, "file"]]
    printed = [[*head, *list(labels)[:_MOST_PRINTED]]]
    for label, is_complex in labels.items():
        rows[0] += (
            [f"{label} real", f"{label} imag", f"{label} stderr"]
            if is_complex
            else [label, f"{label} stderr"]
        )
    for point, (status, values) in zip(points, measured, strict=True):
        settings = [
            value if isinstance(value, int | float) else str(value) for value in point.values.values()
        ]
        rows.append([point.index, *settings, status, point.output(base).name])
        for label, is_complex in labels.items():
            value, error = values.get(label, (0, 0.0))
            cells = [value.real, value.imag, error] if is_complex else [value, error]
            rows[-1] += [float(cell) if label in values else "" for cell in cells]
        shown = [
            with_error(*values[label]) if label in values else "" for label in list(labels)[:_MOST_PRINTED]
        ]
        printed.append([str(point.index), *map(str, settings), status, *shown])
    path = base.with_name(f"{base.stem}-summary.csv")
    with written_aside(path) as aside, aside.open("w", encoding="utf-8", newline="") as stream:
        write_csv(rows, stream)
    return path, aligned(printed)
