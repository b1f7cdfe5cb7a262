"""Notes and warnings as data, so that they can be written in any units."""

import string
from collections.abc import Mapping
from typing import Any

from .quantities import read_unit


class Message(str):
    """A topic, a template and its values. As a string, it is the text in the units that it was last given.

    A field of the template may name its quantity after its format, as in "t = {time:.4g time}". The
    quantities are time, length and energy. One that ends in "!" is written as the value of a job's key.
    A value may be another Message. Without values, the template is the text itself.
    """

    topic: str
    template: str
    values: dict[str, Any]

    def __new__(cls, topic: str, template: str, /, **values: Any) -> "Message":
        return _message(topic, template, values, None)

    def __reduce__(self) -> Any:
        return _message, (self.topic, self.template, self.values, str(self))


class _Formatter(string.Formatter):
    def __init__(self, units: Mapping[str, str], energy_unit: Any) -> None:
        self._units, self._energy_unit = units, energy_unit

    def format_field(self, value: Any, spec: str) -> str:
        digits, _, quantity = spec.removesuffix("!").partition(" ")
        if not quantity:
            return format(in_units(value, self._units) if isinstance(value, Message) else value, digits)
        if unit := self._units.get(quantity):
            text = f"{value / read_unit(unit).value:{digits}} {unit}"
            return f'"{text}"' if spec.endswith("!") else text
        unit, per_unit = self._energy_unit if quantity == "energy" and self._energy_unit else ("", 1.0)
        return f"{value * per_unit:{digits}} {unit}".strip()


def _message(
    topic: str, template: str, values: dict[str, Any], text: str | Mapping[str, str] | None
) -> Message:
    """`text` is the finished text, or else the units to write it in."""
    if not isinstance(text, str):
        formatter = _Formatter(text or {}, values.get("energy_unit"))
        text = formatter.vformat(template, (), values) if values else template
    message = str.__new__(Message, text)
    message.topic, message.template, message.values = topic, template, values
    return message


def in_units(text: str, units: Mapping[str, str] | None) -> str:
    """`units` are as in `output.units`. Plain text, such as a plugin's, stays as it is."""
    return _message(text.topic, text.template, text.values, units) if isinstance(text, Message) else text


def topic_of(text: str) -> str:
    return text.topic if isinstance(text, Message) else ""


def to_json(value: Any) -> Any:
    if not isinstance(value, Message):
        return value.item() if hasattr(value, "item") else value
    values = {name: to_json(each) for name, each in value.values.items()}
    return {"topic": value.topic, "template": value.template, "values": values, "text": str(value)}


def from_json(stored: Any) -> Any:
    if not isinstance(stored, dict):
        return stored
    values = {name: from_json(each) for name, each in stored["values"].items()}
    return _message(stored["topic"], stored["template"], values, stored["text"])
