"""Dotted keys: `--set`, and the points of a sweep."""

import copy
import itertools
import math
import re
from collections.abc import Iterator, Mapping
from typing import Any

from fgsmpi.common import limits
from fgsmpi.errors import JobError
from fgsmpi.plugin_api.options import same_name

from .source import parse_document

Document = dict[str, Any]


def parse_setting(setting: str) -> tuple[str, Any]:
    """KEY=VALUE. A value that is not TOML is text, so that words and formulas need no quotes."""
    key, equals, text = setting.partition("=")
    if not equals or not key.strip():
        raise JobError(f"--set {setting}: expected KEY=VALUE, as in --set time.stop=2.")
    try:
        return key.strip(), parse_document(f"value = {text}")["value"]
    except JobError:
        if text.lstrip().startswith(("[", "{")):
            raise
        return key.strip(), text.strip()


def with_values(document: Document, values: Mapping[str, Any]) -> Document:
    """A copy with keys such as `time.stop`, `initial.position[2]` or `observe.norm.every` replaced."""
    document = copy.deepcopy(document)
    for key, value in values.items():
        if key.startswith("sweep."):
            document["sweep"] = {**sweep_axes(document), key.removeprefix("sweep.").strip('"'): value}
            continue
        if "sweep" in document and key != "sweep":
            document["sweep"] = {name: axis for name, axis in sweep_axes(document).items() if name != key}
        *parents, last = re.findall(r"\[\d{1,9}\]|[^.\[\]]+", key) or [key]
        holder: Any = document
        for part in parents:
            place = _place(holder, part, key)
            holder = holder.setdefault(place, {}) if isinstance(holder, dict) else holder[place]
        holder[_place(holder, last, key)] = copy.deepcopy(value)
    return document


def _place(holder: Any, part: str, key: str) -> Any:
    if isinstance(holder, dict) and not part.startswith("["):
        return part
    if not isinstance(holder, list):
        raise JobError(
            f"{key}: the job has no {'list' if part.startswith('[') else 'table'} that holds {part}."
        )
    if part.startswith("[") and 1 <= int(part[1:-1]) <= len(holder):
        return int(part[1:-1]) - 1
    for index, entry in enumerate(holder):
        if isinstance(entry, dict) and same_name(str(entry.get("name", entry.get("kind"))), part):
            return index
    raise JobError(f"{key}: the list has no entry {part}. Use an entry's name, or [1] to [{len(holder)}].")


def _flatten(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from _flatten(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def sweep_axes(document: Document) -> dict[str, list[Any]]:
    sweep = document.get("sweep", {})
    if not isinstance(sweep, Mapping):
        raise JobError('sweep: expected a table of lists, as in "system.epsilon" = [0.01, 0.001].')
    axes = dict(_flatten(sweep))
    for key, values in axes.items():
        if not isinstance(values, list) or not values:
            raise JobError(f"sweep.{key}: expected a list with at least one value.")
        if key.startswith(("output", "sweep")):
            raise JobError(f"sweep.{key}: this key cannot be swept.")
    return axes


def sweep_points(document: Document) -> list[dict[str, Any]]:
    """Every combination, the last key changing fastest. Empty without a sweep."""
    axes = sweep_axes(document)
    if math.prod(map(len, axes.values())) > limits.SWEEP_POINTS:
        raise JobError(f"sweep: past the limit of {limits.SWEEP_POINTS} points.")
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values()) if axes]


def at_point(document: Document, point: Mapping[str, Any]) -> Document:
    return with_values({key: value for key, value in document.items() if key != "sweep"}, point)
