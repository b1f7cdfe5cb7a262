"""A validated job, and what makes two jobs the same."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fgsmpi.errors import JobError
from fgsmpi.plugin_api.key_types import shown
from fgsmpi.plugin_api.options import Component, tolerance_of
from fgsmpi.plugin_api.registry import Registry, file_digest
from fgsmpi.plugin_api.setup import Setup, build, use_job

from .bath_setup import SetupWithBaths
from .baths import Bath
from .tables import Output, Sampling, System, Time

_TOLERANCE = "tolerance (of the error bar)"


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
    """Those that the method alone has, by name."""
    baths: tuple[Bath, ...] = ()

    def setup(self) -> Setup:
        """The system, with its potential built. The job has been through `complete`."""
        system, sampling = self.system, self.sampling
        assert system.epsilon
        exponent, stop = sampling.frozen_exponent or 1.0, 1.0 if self.time.stop is None else self.time.stop
        setup = Setup(
            system.dimension or 0, system.epsilon, system.mass, exponent, sampling.power or 1.0, stop
        )
        use_job(setup, self)
        source = build("potential", self.potential.options.build, setup)
        setup.potential = self.method.potential_type(self.potential.kind, source, setup.width)
        if not self.baths:
            return setup
        baths = [build(f"bath[{k}]", bath.oscillators, setup) for k, bath in enumerate(self.baths, 1)]
        try:
            whole = SetupWithBaths(setup, baths)
        except ValueError as error:
            raise JobError(str(error)) from None
        use_job(whole, self)
        return whole

    def document(self) -> dict[str, Any]:
        """The job as tables. Paths stay Path objects."""
        document = {
            "plugins": list(self.plugins),
            "system": self.system.model_dump(exclude_none=True),
            "potential": self.potential.table(),
            "initial": self.initial and self.initial.table(),
            "bath": [bath.model_dump(exclude_none=True) for bath in self.baths],
            "sampling": self.sampling.model_dump(exclude_none=True),
            "time": self.time.model_dump(exclude_none=True),
            "observe": [component.table() for component in self.observe],
            **{name: table.model_dump(exclude_none=True) for name, table in self.own_tables.items()},
            "output": self.output.model_dump(exclude_none=True),
        }
        return {key: table for key, table in document.items() if table or key == "plugins"}

    def input_files(self) -> list[Path]:
        """Those that its keys name."""
        return list(_paths(self.document()))

    def fingerprint(self) -> dict[str, Any]:
        """All that decides the numbers, by dotted key. Files count by their contents, not their place."""
        document: dict[str, Any] = self.document() | {"plugins": self.registry.digests, "output": {}}
        if self.sampling.order == 1:
            del document["sampling"][
                "order"
            ]  # A key that is newer than some files counts only where it is set.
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


def _paths(value: Any) -> Iterator[Path]:
    if isinstance(value, Path):
        yield value
    elif isinstance(value, Mapping | list):
        for entry in value.values() if isinstance(value, Mapping) else value:
            yield from _paths(entry)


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


def sets_effort(key: str) -> bool:
    """Whether a fingerprint's key says only how many trajectories to run."""
    of_own_table = re.fullmatch(r"(?!potential|initial)\w+\.tolerance", key)
    return key == "sampling.trajectories" or key.endswith(_TOLERANCE) or bool(of_own_table)


def same_but_for_effort(then: Mapping[str, Any], now: Mapping[str, Any]) -> bool:
    return all(then.get(key) == now.get(key) or sets_effort(key) for key in {**then, **now})
