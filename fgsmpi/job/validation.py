"""Validate tables, and collect every mistake as a line that starts with its key."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, PydanticUserError, ValidationError

from fgsmpi.errors import JobError, suggestion
from fgsmpi.plugin_api.key_types import TypedQuantity, shown
from fgsmpi.plugin_api.options import Component
from fgsmpi.plugin_api.registry import Registry

Model = TypeVar("Model", bound=BaseModel)
_MOST_SHOWN = 30


class _NestedError(ValueError):
    """The mistakes in a table within a table, each starting with the rest of its key."""


class Validator:
    def __init__(self, registry: Registry, directory: Path) -> None:
        self.registry = registry
        self.directory = directory
        self.problems: list[str] = []
        self.quantities: list[TypedQuantity] = []

    def table(self, model: type[Model], table: Any, key: str) -> Model | None:
        if not self._is_table(table, key):
            return None
        typed: list[TypedQuantity] = []
        context = {
            "directory": self.directory,
            "gave_parameters": "parameters" in table,
            "read_initial": partial(self._nested, "samplers", "", typed),
            "read_potential": partial(self._nested, "potentials", "potential.", typed),
            "quantities": typed,
        }
        try:
            return model.model_validate(dict(table), context=context)
        except ValidationError as error:
            details = error.errors()
            self.problems += [line for detail in details for line in _describe(detail, model, key)]
            return None
        finally:
            self.quantities += [entry._replace(key=f"{key}.{entry.key}".strip(".")) for entry in typed]

    def component(self, family: str, table: Any, key: str) -> Component | None:
        if not self._is_table(table, key):
            return None
        kind = table.get("kind")
        if not isinstance(kind, str):
            kinds = [entry.kind for entry in self.registry.entries if entry.family == family]
            strays = [name for name in table if suggestion(str(name), ["kind"]).startswith("Did")]
            misspelt = f" (not {strays[0]})" if strays and strays != ["kind"] else ""
            self.problems.append(f"{key}.kind{misspelt} is required. It is one of: {', '.join(kinds)}.")
            return None
        try:
            entry = self.registry.find(family, kind)
        except JobError as error:
            self.problems.append(f"{key}.kind: {error}")
            return None
        keys = {name: value for name, value in table.items() if name != "kind"}
        try:
            options = self.table(entry.options, keys, key)
        except PydanticUserError as error:
            cause = error.message.partition("\n")[0].partition(" Set `")[0]
            self.problems.append(
                f"{key}: the plugin {entry.source} declares a key of {entry.kind} wrongly: {cause} "
                "Use fgsmpi's types, such as Number, PerAxis or Numbers."
            )
            return None
        except Exception as error:
            error.add_note(f"This was raised by the keys of {entry.kind}, from {entry.source}.")
            raise
        return None if options is None else Component(entry.kind, options)

    def _is_table(self, table: Any, key: str) -> bool:
        if not isinstance(table, Mapping):
            self.problems.append(f"{key}: expected a table, not {shown(table)}.")
        return isinstance(table, Mapping)

    def _nested(self, family: str, prefix: str, typed: list[TypedQuantity], table: Any) -> Component:
        inner = Validator(self.registry, self.directory)
        component = inner.component(family, table, "")
        typed += [entry._replace(key=prefix + entry.key) for entry in inner.quantities]
        if component is None:
            raise _NestedError(*inner.problems)
        return component

    def raise_problems(self) -> None:
        lines = list(dict.fromkeys(self.problems))
        if len(lines) > _MOST_SHOWN:
            lines[_MOST_SHOWN:] = [f"and {len(lines) - _MOST_SHOWN} more."]
        if lines:
            raise JobError(
                lines[0] if len(lines) == 1 else "\n  ".join(["several things are wrong:", *lines])
            )


def _describe(detail: Any, model: type[BaseModel], key: str) -> list[str]:
    cause = detail.get("ctx", {}).get("error")
    # A table that stands for itself (`state` in a mixture's term) adds nothing to the key.
    path = (
        detail["loc"][:-1]
        if isinstance(cause, _NestedError) and detail["loc"][-1:] == ("state",)
        else detail["loc"]
    )
    key += "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part[:60]}" for part in path)
    if isinstance(cause, _NestedError):
        return [key + line for line in cause.args]
    if detail["type"] == "extra_forbidden" and path[-1] == "plugins":
        return [f"{key} is not a known key. Put plugins at the top of the file, before the first table."]
    if detail["type"] == "extra_forbidden":
        known = [field.alias or name for name, field in model.model_fields.items()]
        return [f"{key} is not a known key. {suggestion(path[-1], known) or 'This kind has no keys.'}"]
    if detail["type"] == "missing":
        return [f"{key} is required."]
    if cause is not None:
        return [f"{key}: {cause}"]
    expected = detail["msg"].replace("Input should be", "must be")
    return [f"{key}: {expected}, not {shown(detail['input'])}."]
