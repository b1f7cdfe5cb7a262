"""A sweep's summary: a row for each point, from the files on disk.

The tasks of an array all write it. So that none has to read every result, the rows are also kept in a
hidden file, each with the sizes and times of the files that it came from. A failure has a file of its own,
which no other task can overwrite.
"""

import contextlib
import dataclasses
import hashlib
import io
import json
import math
import os
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from fgsmpi import JobError, Result
from fgsmpi.campaign.existing import ExistingFiles, Record
from fgsmpi.campaign.preparation import prepare
from fgsmpi.common.formatting import aligned, method_error_text, with_error
from fgsmpi.job.definition import Job, same_but_for_effort
from fgsmpi.parallel.team import Team
from fgsmpi.store.files import FORMAT_VERSION, UnreadableError, written_aside
from fgsmpi.store.results import read_result
from fgsmpi.units.display import in_output_units, shown_unit

from .jobs import Point, Request
from .text import last_values, summarised_dataset, write_csv

_MOST_PRINTED = 6
_MOST_REWRITES = 5


@dataclasses.dataclass(frozen=True)
class Row:
    status: str
    values: Mapping[str, list[float]] = dataclasses.field(default_factory=dict)
    """By label: the value, or its real and imaginary parts; and its error."""
    method_errors: Mapping[str, float | None] = dataclasses.field(default_factory=dict)
    """By label; None where it is unknown."""
    inputs: list[str] = dataclasses.field(default_factory=list)
    """The files that the job reads."""
    stamp: str = ""
    """Changes with the job, its inputs and its result."""


class Summary:
    def __init__(self, request: Request, output: Path) -> None:
        self.path = output.with_name(f"{output.stem}-summary.csv")
        self._request, self._output = request, output
        self._saved_rows = self.path.with_name(f".{self.path.stem}.json")
        self._known: dict[str, Row] = {}
        """By the digest of the point's keys."""
        self._failures: dict[int | None, str] = {}
        self._rows: list[Row] = []

    def note_failure(self, point: Point, message: str) -> None:
        self._failures[point.index] = f"{point.label}: {message}\n\njob {self._request.digest(point)}\n"

    def seem_done(self) -> set[int | None]:
        """The points that were found done, and whose files have not changed since."""
        saved = self._load_rows()
        rows = ((point, saved.get(self._request.digest(point))) for point in self._request.points)
        return {
            point.index
            for point, row in rows
            if row and row.status == "done" and row.stamp == self._stamp(point, row.inputs)
        }

    def note_run(self, point: Point, finished: bool | None) -> None:
        """For a point that this command has just run, or found done. With None, its file decides."""
        with contextlib.suppress(OSError):
            self._failure_file(point).unlink()
        self._known[self._request.digest(point)] = self._read_row(point, finished)

    def write(self, may_read: Callable[[], bool]) -> None:
        """A result that no task has read yet is read if `may_read()`. Raises OSError."""
        self._rows = list(self._current_rows(may_read))
        for point in self._request.points:
            if point.index in self._failures:
                _write_synced(self._failure_file(point), self._failures[point.index])
        for _ in range(_MOST_REWRITES):
            written = self._rows
            _write_synced(self.path, self._csv())
            with contextlib.suppress(OSError):
                digests = set(map(self._request.digest, self._request.sweep)) & self._known.keys()
                _write_synced(
                    self._saved_rows, json.dumps({key: vars(self._known[key]) for key in sorted(digests)})
                )
            # Another task may have ended meanwhile, and its summary have been overwritten by this one.
            self._rows = list(self._current_rows(may_read))
            if [(row.status, row.stamp) for row in self._rows] == [
                (row.status, row.stamp) for row in written
            ]:
                return

    def _failure_file(self, point: Point) -> Path:
        return Path(f"{point.output(self._output)}.failed")

    def _current_rows(self, may_read: Callable[[], bool]) -> Iterator[Row]:
        names, saved = set(os.listdir(self.path.parent)), self._load_rows()
        for point in self._request.sweep:
            digest, row = self._request.digest(point), Row("not run")
            if point.index in self._failures:
                yield Row("failed")
                continue
            if point.output(self._output).name in names:
                candidates = filter(None, [self._known.get(digest), saved.get(digest)])
                fresh = next((old for old in candidates if old.stamp == self._stamp(point, old.inputs)), None)
                row = fresh or (self._read_row(point) if may_read() else Row("not checked"))
                self._known[digest] = row
            elif self._known.get(digest, row).status == "unfinished" and point in self._request.points:
                row = self._known[digest]
            has_failed = self._failure_file(point).name in names and digest in _text(
                self._failure_file(point)
            )
            yield Row("failed") if has_failed and row.status != "done" else row

    def _load_rows(self) -> dict[str, Row]:
        try:
            return {digest: Row(**row) for digest, row in json.loads(_text(self._saved_rows)).items()}
        except (ValueError, TypeError, AttributeError):
            return {}

    def _stamp(self, point: Point, inputs: list[str]) -> str:
        facts: list[Any] = [self._request.context, FORMAT_VERSION]
        for path in [str(point.output(self._output)), *inputs]:
            with contextlib.suppress(OSError):
                found = os.stat(path)
                facts += [found.st_size, found.st_mtime_ns, found.st_ino]
        return hashlib.sha256(repr(facts).encode()).hexdigest()[:16]

    def _read_row(self, point: Point, finished: bool | None = None) -> Row:
        """`finished` is given if the result is known to be of this point's job."""
        try:
            job = self._request.job(point)
        except JobError:
            return Row("another job", stamp=self._stamp(point, []))
        inputs = sorted(map(str, job.input_files()))
        row = Row("unfinished", inputs=inputs, stamp=self._stamp(point, inputs))
        if finished is False:
            return row
        try:
            result = read_result(point.output(self._output))
        except JobError:
            return Row("not run")
        except UnreadableError:
            return Row("not checked")
        # A file from before the sweep was edited must not pass for this point.
        status = "done" if finished else _status(job, result)
        values, own = _last_values(result, job.output.units) if status.startswith("done") else ({}, {})
        return dataclasses.replace(row, status=status, values=values, method_errors=own)

    def _labels(self) -> dict[str, bool]:
        """Whether each is complex."""
        return {label: len(numbers) == 3 for row in self._rows for label, numbers in row.values.items()}

    def _csv(self) -> str:
        points, labels = self._request.sweep, self._labels()
        lines: list[list[Any]] = [["index", *points[0].values, "status", "file"]]
        for label, is_complex in labels.items():
            lines[0] += [label + part for part in ([" real", " imag"] if is_complex else [""])]
            lines[0].append(f"{label} stderr")
        lines[0] += [f"{label} method_error" for label in labels]
        for point, row in zip(points, self._rows, strict=True):
            settings = [
                value if isinstance(value, int | float) else str(value) for value in point.values.values()
            ]
            lines.append([point.index, *settings, row.status, point.output(self._output).name])
            for label, is_complex in labels.items():
                *parts, error = row.values.get(label, ["", "", ""])
                lines[-1] += [*[*parts, 0.0][: 1 + is_complex], error]
            lines[-1] += map(row.method_errors.get, labels)
        stream = io.StringIO()
        write_csv(lines, stream)
        return stream.getvalue()

    def text(self) -> str:
        """The first columns of what `write` has found."""
        points, labels = self._request.sweep, list(self._labels())[:_MOST_PRINTED]
        lines = [["index", *points[0].values, "status", *labels]]
        for point, row in zip(points, self._rows, strict=False):
            lines.append([str(point.index), *map(str, point.values.values()), row.status])
            for label in labels:
                *parts, error = row.values.get(label, [0.0])
                lines[-1].append(
                    with_error(complex(*parts) if parts[1:] else parts[0], error) if parts else ""
                )
                if own := row.method_errors.get(label):
                    lines[-1][-1] += f" (method {method_error_text(own, error)})"
        return aligned(lines)


def _status(job: Job, result: Result) -> str:
    record: Record = {"job": result.job, "fingerprint": result.fingerprint, "choices": result.choices}
    existing, fingerprint = ExistingFiles(Path(), record), {}
    with contextlib.suppress(JobError):
        # Another potential is another job, and would have to be prepared anew.
        if existing.prepared_potential(job.fingerprint()):
            fingerprint = prepare(job, Team(), existing)[1]
    if not same_but_for_effort(record["fingerprint"], fingerprint):
        return "another job"
    if not result.complete:
        return "unfinished"
    return "done" if record["fingerprint"] == fingerprint else f"done with {result.trajectories} trajectories"


def _last_values(result: Result, units: Mapping[str, str] | None) -> tuple[dict[str, Any], dict[str, Any]]:
    values, method_errors = {}, {}
    for observation in in_output_units(result, units or {}).values():
        unit = shown_unit(observation, summarised_dataset(observation)) if units else ""
        for label, value, error, own in last_values(observation):
            parts = [value.real, value.imag] if isinstance(value, complex) else [value]
            values[label + unit] = [*map(float, parts), float(error)]
            method_errors[label + unit] = None if math.isnan(own) else float(own)
    return values, method_errors


def _text(path: Path) -> str:
    """Empty if it cannot be read."""
    try:
        return path.read_text(encoding="utf-8", errors="surrogateescape")
    except OSError:
        return ""


def _write_synced(path: Path, text: str) -> None:
    if _text(path) != text:
        with (
            written_aside(path) as aside,
            aside.open("w", encoding="utf-8", errors="surrogateescape", newline="") as stream,
        ):
            stream.write(text)
            stream.flush()
            os.fsync(stream.fileno())
