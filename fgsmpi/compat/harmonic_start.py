"""Up to format 3, a `vibration` was always harmonic, and a molecule was aligned rigidly, as listed."""

import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from fgsmpi import Component
from fgsmpi.job.definition import Job, sets_effort
from fgsmpi.states.vibration import VibrationOptions

_KEYS = {"anharmonic": False, "alignment": "rigid"}
_WARNING = (
    "an earlier release began this run, so it keeps the harmonic initial state that it had. On an "
    "anharmonic surface that is a false displacement. For the corrected band, choose another --output."
)


def as_it_began(job: Job, records: Iterable[Mapping[str, Any]]) -> Job:
    """The job; with the start of an earlier release, if one of the records is that release's run of it."""
    if job.initial is None or not isinstance(start := job.initial.options, VibrationOptions):
        return job
    if start.anharmonic or start.alignment not in (None, "rigid"):
        return job
    for record in filter(_is_earlier, records):
        if _deciding(record["fingerprint"]) == _deciding(job.fingerprint()):
            kept = start.model_copy(update=_KEYS)
            tables = tomllib.loads(record["job"])["observe"]
            if start.anharmonic is None and any(table["kind"] == "band" for table in tables):
                kept = kept.with_warning(_WARNING)
            return replace(job, initial=Component(job.initial.kind, kept))
    return job


def warnings_of(job: Job) -> list[str]:
    """What `as_it_began` has to say, for a run that builds no state since it is already done."""
    return list(getattr(job.initial and job.initial.options, "_remarks", ()))


def with_its_start_stated(document: dict[str, Any], fingerprint: Mapping[str, Any]) -> dict[str, Any]:
    """A result's job, with the keys that keep today's defaults from changing its start."""
    if document.get("initial", {}).get("kind") != "vibration":
        return document
    stated = {key: fingerprint.get(f"initial.{key}", value) for key, value in _KEYS.items()}
    return document | {"initial": stated | document["initial"]}


def _is_earlier(record: Mapping[str, Any]) -> bool:
    if choices := record.get("choices"):
        return choices.get("format", 2) < 4
    # A closed form or a reference has no choices. With a band, its job now states the key.
    job = tomllib.loads(record["job"])
    has_band = any(table["kind"] == "band" for table in job.get("observe", ()))
    return has_band and "anharmonic" not in job.get("initial", {})


def _deciding(fingerprint: Mapping[str, Any]) -> dict[str, Any]:
    tables, new = ("potential.", "initial.", "observe[", "sampling.seed"), [f"initial.{key}" for key in _KEYS]
    return {
        key: value
        for key, value in fingerprint.items()
        if key.startswith(tables) and key not in new and not sets_effort(key)
    }
