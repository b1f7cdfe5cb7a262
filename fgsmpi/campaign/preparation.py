"""Complete a job, once its potential has done what must be done only once."""

import dataclasses
import hashlib
import inspect
import itertools
import json
import pickle
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fgsmpi import Component, JobError, Options, RunError, SharedWork
from fgsmpi.compat import format_1, harmonic_start
from fgsmpi.job.defaults import complete
from fgsmpi.job.definition import Job
from fgsmpi.job.validation import Validator
from fgsmpi.parallel.team import Team
from fgsmpi.plugin_api.registry import is_live_object
from fgsmpi.plugin_api.setup import build
from fgsmpi.store.files import written_aside

from . import two_surfaces
from .existing import ExistingFiles
from .live_code import code_digest

Request = tuple[dict[str, Any], str, list[Any]]
"""The potential's table, the name of a method of its options, and at most one item for each rank."""


def prepare(
    job: Job, team: Team, existing: ExistingFiles | None = None, repeats_result: bool = False
) -> tuple[Job, dict[str, Any]]:
    """The complete job and its fingerprint.

    What a potential prepares need not come out the same twice. So rank 0 leads the work, an earlier
    run's findings are taken over, and the fingerprint has the keys as they were given.
    """
    as_given, records = job, []
    if existing:
        records = [*existing.generations.values()] if repeats_result else existing.records

    def prepared(given: Component, place: str, may_reuse: bool = True) -> Component:
        if type(given.options).prepare is Options.prepare:
            return given
        found = {}
        # A result that is to be replaced passes nothing on: it may be the very thing that is wrong.
        if may_reuse and team.leads and existing and (existing.generations or not repeats_result):
            found = existing.prepared_potential(as_given.fingerprint(), place)
        # An initial surface follows the final one's kind, which its own keys do not show.
        if place != "potential" and found.get("surface") != given.table().get("surface"):
            found = {}
        folder = existing.output.parent if existing and existing.output.name else None
        return _prepared(dataclasses.replace(as_given, potential=given), place, found, team, folder)

    job = harmonic_start.as_it_began(job, records)
    job = two_surfaces.with_both_prepared(job, prepared, team)
    job, start_keys = two_surfaces.with_its_start(complete(job))
    job, to_compare = job.method.settled(job, team)
    to_compare = dataclasses.replace(to_compare, potential=as_given.potential, initial=as_given.initial)
    fingerprint = team.from_leader(lambda: to_compare.fingerprint() | start_keys)
    fingerprint = {key: value for key, value in fingerprint.items() if start_keys.get(key, True) is not None}
    if existing is None:
        return job, fingerprint
    existing.migrate(fingerprint)
    return format_1.with_its_defaults(as_given, job, fingerprint, records)


def _prepared(job: Job, place: str, found: dict[str, Any], team: Team, folder: Path | None) -> Component:
    """The job's potential, which rank 0 prepares from what is `found` already. `place` is its key."""
    given = job.potential
    if team.leads:
        method = _potential(job, found | given.table()).options.prepare
        arguments = [_TeamWork(job, team, folder)] if "work" in inspect.signature(method).parameters else []
        table = Component(given.kind, build(place, method, *arguments)).table()
        team.from_leader(lambda: None)
    else:
        while request := team.from_leader(lambda: None):
            _answer(job, team, request)
    return _potential(job, team.from_leader(lambda: table))


def _potential(job: Job, table: dict[str, Any]) -> Component:
    validator = Validator(job.registry, Path.cwd())
    component = validator.component("potentials", table, "potential")
    validator.raise_problems()
    assert component
    return component


def _answer(job: Job, team: Team, request: Request) -> list[Any]:
    """Each rank takes its item of the request. Returns all the outcomes."""
    table, name, items = request
    own = b""
    if team.rank < len(items):
        method = getattr(_potential(job, table).options, name)
        own = pickle.dumps(build("potential", method, items[team.rank]))
    sizes = team.sum(np.where(np.arange(len(items)) == team.rank, len(own), 0))
    joined, start = np.zeros(sizes.sum(), np.uint8), sizes[: team.rank].sum()
    joined[start : start + len(own)] = np.frombuffer(own, np.uint8)
    return [pickle.loads(part.tobytes()) for part in np.split(team.sum(joined), np.cumsum(sizes)[:-1])]


class _TeamWork(SharedWork):
    """On rank 0, while the others wait for its requests."""

    def __init__(self, job: Job, team: Team, folder: Path | None) -> None:
        self._job, self._team, self._folder = job, team, folder

    def map(self, method: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        given, options = self._job.potential, getattr(method, "__self__", None)
        if type(options) is not type(given.options):
            raise JobError(f"potential: work.map takes a method of the options, not {method!r}.")
        table, remaining = Component(given.kind, options).table(), iter(items)
        while dealt := list(itertools.islice(remaining, self._team.size)):
            yield from self._ask((table, method.__name__, dealt))

    def _ask(self, request: Request) -> list[Any]:
        return _answer(self._job, self._team, self._team.from_leader(lambda: request))

    def _path(self, name: str) -> Path | None:
        if self._folder is None:
            return None
        keys = self._job.fingerprint()
        keys = {key: value for key, value in keys.items() if key.startswith(("potential.", "plugins."))}
        if objects := [key for key, value in keys.items() if is_live_object(value)]:
            keys = {key: value for key, value in keys.items() if key not in objects}
            keys["code"] = code_digest(type(self._job.potential.options))
        text = json.dumps([keys, self._job.registry.used_versions], sort_keys=True)
        digest = hashlib.sha256(text.encode()).hexdigest()[:12]
        return self._folder / f"{Path(name).stem}-{digest}{Path(name).suffix}"

    def save(self, name: str, text: str) -> Path | None:
        path = self._path(name)
        if path is not None and self.load(name) != text:
            try:
                with written_aside(path) as aside:
                    aside.write_text(text, encoding="utf-8", errors="replace")
            except OSError as error:
                raise RunError(f"cannot write {path}: {error.strerror}.") from None
        return path

    def load(self, name: str) -> str | None:
        path = self._path(name)
        try:
            return None if path is None else path.read_text(encoding="utf-8", errors="replace")
        except FileNotFoundError:
            return None
        except OSError as error:
            raise RunError(f"cannot read {path}: {error.strerror}. Try again, or remove it.") from None
