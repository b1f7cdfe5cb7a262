"""A validated job, and what makes two jobs the same."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fgsmpi.plugin_api.key_types import shown
from fgsmpi.plugin_api.options import Component, tolerance_of
from fgsmpi.plugin_api.registry import Registry, file_digest

from .tables import Output, Sampling, System, Time

_TOLERANCE = "tolerance (of the error bar)"
CONSTANTS_SHIFT = 1e-8
"""A relative bound on what CODATA 2018, in place of 2022, does to a number with a unit."""


@dataclass(frozen=True)
class Job:
    registry: Registry
    plugins: tuple[str, ...]
    system: System
    potential: Component
    initial: Component | None
    sampling: Sampling
    time: Time
    observe: tuple[Component, ...]
    output: Output
    method: Any
    """A subclass of `engine.method.Method`."""
    own_tables: Mapping[str, Any]
    """Those that the method alone has, by name. They stand in place of `initial` and `observe`."""

    def document(self) -> dict[str, Any]:
        """The job as tables. Paths stay Path objects."""
        document = {
            "plugins": list(self.plugins),
            "system": self.system.model_dump(exclude_none=True),
            "potential": self.potential.table(),
            "initial": self.initial and self.initial.table(),
            "sampling": self.sampling.model_dump(exclude_none=True),
            "time": self.time.model_dump(exclude_none=True),
            "observe": [component.table() for component in self.observe],
            **{name: table.model_dump(exclude_none=True) for name, table in self.own_tables.items()},
            "output": self.output.model_dump(exclude_none=True),
        }
        return {key: table for key, table in document.items() if table or key == "plugins"}

    def fingerprint(self) -> dict[str, Any]:
        """All that decides the numbers, by dotted key. Files count by their contents, not their place."""
        document: dict[str, Any] = self.document() | {"plugins": self.registry.digests, "output": {}}
        if self.sampling.order == 1:
            del document["sampling"]["order"]  # Format 2 had no such key.
        for table, entry in zip(document.get("observe", []), self.observe, strict=True):
            if tolerance := tolerance_of(entry.options):
                # A plugin's own key may have this name, and decide the values.
                del table["tolerance"]
                table[_TOLERANCE] = tolerance
        return dict(_leaves(document, ""))


def plain(value: Any) -> Any:
    """As TOML can hold it."""
    if isinstance(value, Mapping):
        return {key: plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    return value if isinstance(value, bool | int | float | str) else str(value)


def _leaves(value: Any, key: str) -> Iterator[tuple[str, Any]]:
    if isinstance(value, Mapping):
        for name, entry in value.items():
            yield from _leaves(entry, f"{key}.{name}" if key else name)
    elif isinstance(value, list) and any(isinstance(entry, Mapping | Path) for entry in value):
        for index, entry in enumerate(value, 1):
            yield from _leaves(entry, f"{key}[{index}]")
    else:
        yield key, file_digest(value) if isinstance(value, Path) else plain(value)


def differences(then: Mapping[str, Any], now: Mapping[str, Any]) -> list[str]:
    """How two fingerprints differ, a line for each key."""

    def text(fingerprint: Mapping[str, Any], key: str) -> str:
        return shown(fingerprint[key]) if key in fingerprint else "not set"

    return [
        f"{key}: the code has changed"
        if key.startswith("plugins.")
        else f"{key}: was {text(then, key)}, is {text(now, key)}"
        for key in {**then, **now}
        if then.get(key) != now.get(key)
    ]


def changed_versions(then: Mapping[str, str], now: Mapping[str, str]) -> list[str]:
    """A line for each plugin that has another version."""
    return [
        f"the plugin {name}: was {then[name]}, is {now[name]}"
        for name in now
        if then.get(name, now[name]) != now[name]
    ]


def is_format_1(fingerprint: Mapping[str, Any]) -> bool:
    """Whether the job has the defaults of format 1, which knew no batches."""
    return "sampling.batch" not in fingerprint


def sets_effort(key: str) -> bool:
    """Whether a fingerprint's key says only how many trajectories to run."""
    of_own_table = re.fullmatch(r"(?!potential|initial)\w+\.tolerance", key)
    return key == "sampling.trajectories" or key.endswith(_TOLERANCE) or bool(of_own_table)


def same_but_for_effort(then: Mapping[str, Any], now: Mapping[str, Any]) -> bool:
    return all(then.get(key) == now.get(key) or sets_effort(key) for key in {**then, **now})


def may_have_old_constants(fingerprint: Mapping[str, Any], choices: Mapping[str, Any]) -> bool:
    """Before format 3, units were converted with the constants of whichever pint was installed."""
    return choices.get("format", 2) < 3 and fingerprint.get("system.epsilon") == 1


def with_constants_of(now: Mapping[str, Any], then: Mapping[str, Any]) -> dict[str, Any]:
    """`then`, with the values of `now` wherever the two differ only as two sets of constants would."""
    return {key: now[key] if _converted_alike(value, now.get(key)) else value for key, value in then.items()}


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
