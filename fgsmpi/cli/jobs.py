"""The jobs that a command line asks for: one, or the points of a sweep."""

import argparse
import gc
import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fgsmpi import JobError
from fgsmpi.job.definition import Job
from fgsmpi.job.overrides import at_point, parse_setting, sweep_points, with_values
from fgsmpi.job.reader import read_job_together
from fgsmpi.job.source import read_document
from fgsmpi.parallel.team import Team
from fgsmpi.plugin_api.key_types import path_in_job


@dataclass(frozen=True)
class Point:
    index: int | None
    """None outside a sweep."""
    values: dict[str, Any]

    @property
    def label(self) -> str:
        return f"point {self.index} ({', '.join(f'{key} = {value}' for key, value in self.values.items())})"

    def output(self, base: Path) -> Path:
        return base if self.index is None else base.with_name(f"{base.stem}-{self.index:04d}{base.suffix}")


def free_memory() -> None:
    """Between two points. A run's arrays hang in cycles, which the command seldom looks for by itself."""
    gc.collect()
    gc.freeze()  # so that the next search is quick


def _digest(value: Any) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:16]


class Request:
    def __init__(
        self, options: argparse.Namespace, team: Team, is_pressed: Callable[[], bool] = bool
    ) -> None:
        """Every point is validated, unless time `is_pressed`. The rest then are when their turn comes."""
        self._path: Path = options.job
        settings = dict(map(parse_setting, options.set))
        self._document = with_values(team.from_leader(lambda: read_document(self._path)), settings)
        self.sweep = [Point(index, values) for index, values in enumerate(sweep_points(self._document))]
        self.points = self.sweep or [Point(None, {})]
        if options.index is not None:
            if not 0 <= options.index < len(self.sweep):
                known = f"its points are 0 to {len(self.sweep) - 1}" if self.sweep else "it has no [sweep]"
                raise JobError(f"--index {options.index} is not in this job: {known}.")
            self.points = [self.sweep[options.index]]
        self._first = self._read(self.points[0], team)
        for point in self.points[1 + team.rank :: team.size]:
            if is_pressed():
                break
            self._read(point, Team())
        shared = {key: value for key, value in self._document.items() if key not in ("sweep", "output")}
        self._shared_digest = _digest(shared) if self.sweep else ""
        registry = self._first.registry
        own_code = {name: digest for name, digest in registry.digests.items() if "/" not in name}
        self.context = _digest([sorted(registry.versions.items()), own_code, self._first.output.units])
        """A digest of what a summary depends on besides the points' keys and files."""

    def _read(self, point: Point, team: Team) -> Job:
        try:
            return read_job_together(team, at_point(self._document, point.values), self._path.parent)
        except JobError as error:
            raise error if point.index is None else JobError(f"sweep {point.label}: {error}") from None

    def job(self, point: Point, team: Team | None = None) -> Job:
        """With a `team`, all of its ranks make this call."""
        return self._first if point is self.points[0] else self._read(point, team or Team())

    def digest(self, point: Point) -> str:
        """Of a point's keys as they were typed, which takes no validation."""
        return _digest([self._shared_digest, point.index, point.values])

    def output(self, given: Path | None, suffix: str = "") -> Path:
        """`suffix` goes before the extension, unless the name is `given` on the command line."""
        named = self._first.output.file
        path = given or (path_in_job(named, self._path.parent) if named else Path(f"{self._path.stem}.h5"))
        if not path.name or path.resolve() == self._path.resolve():
            raise JobError(f"cannot write {path}: it is the job file, or a folder. Name another.")
        return path if given else path.with_name(f"{path.stem}{suffix}{path.suffix}")
