"""Bring the fingerprint, the choices and the notes of an earlier release's file up to date."""

import math
import re
from collections.abc import Mapping
from typing import Any

from fgsmpi.engine.plan import Choices
from fgsmpi.units.messages import topic_of

CONSTANTS_SHIFT = 1e-8
"""A relative bound on what CODATA 2018, in place of 2022, does to a number with a unit."""
_MOLECULE_PLUGIN = "0bb5d87a7a9bf6ec6742d04279b1b9c2d356b8d4cd80c025361c5afe7105c2de"
"""What stood for the code of fgsmpi-ase before plugins had a `numerics_version`."""
_TOPICS = {
    "effort": ("every tolerance", "trajectories rounded"),
    "seeds": ("merged from",),
    "method": ("the method's own error",),
    "discarded": ("a few trajectories are lost",),
    "perturbative": ("no perturbative levels",),
    "sums": ("the sums are too large",),
}
"""How the notes began that formats 1 to 3 stored as plain text."""


def choices_from(stored: Mapping[str, Any]) -> Choices:
    return Choices(**{"format": 2, **stored, "warnings": tuple(map(tuple, stored["warnings"]))})


def topic_of_note(note: str) -> str:
    return topic_of(note) or next((topic for topic, starts in _TOPICS.items() if note.startswith(starts)), "")


def is_format_1(fingerprint: Mapping[str, Any]) -> bool:
    """Whether the job has the defaults of format 1, which knew no batches."""
    return "sampling.batch" not in fingerprint


def migrated(then: Mapping[str, Any], choices: Mapping[str, Any], now: Mapping[str, Any]) -> dict[str, Any]:
    """The fingerprint `then`, with the values of `now` wherever only their releases make the two differ."""
    # Before format 3, units were converted with the constants of whichever pint was installed.
    has_old_constants = choices.get("format", 2) < 3 and then.get("system.epsilon") == 1
    stale = {
        key
        for key, value in then.items()
        if value == _MOLECULE_PLUGIN or (has_old_constants and _converted_alike(value, now.get(key)))
    }
    return {key: now[key] if key in stale else then[key] for key in then if key in now or key not in stale}


def _converted_alike(first: Any, second: Any) -> bool:
    match first, second:
        case list(), list():
            return len(first) == len(second) and all(
                one == other or _converted_alike(one, other) for one, other in zip(first, second, strict=True)
            )
        case str(), str() if all(re.fullmatch(r"-?\d+\.?\d*(e[-+]\d+)? hartree", s) for s in (first, second)):
            return _converted_alike(float(first.split()[0]), float(second.split()[0]))
        case float(), float():
            # A number with few digits was typed, and not converted.
            is_typed = any(float(f"{number:.11g}") == number for number in (first, second))
            return not is_typed and math.isclose(first, second, rel_tol=CONSTANTS_SHIFT)
    return False
