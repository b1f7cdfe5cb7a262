"""The ways to turn trajectories into numbers, a folder for each. Only this package tells them apart."""

from collections.abc import Mapping
from typing import Any

from fgsmpi.engine.method import Method, View
from fgsmpi.plugin_api.key_types import shown
from fgsmpi.plugin_api.options import same_name
from fgsmpi.result import Observation

from .classical import ClassicalTransport
from .herman_kluk import HermanKluk, PlainHermanKluk
from .levels import VibrationalLevels
from .mixed import Mixed

METHODS: dict[str, type[Method]] = {
    "unbiased": HermanKluk,
    "plain": PlainHermanKluk,
    "classical": ClassicalTransport,
    "mixed": Mixed,
    "levels": VibrationalLevels,
}
"""A job chooses one by having a table of its name, or else by `sampling.estimator`. The default is first."""


def own_table_names() -> list[str]:
    return [name for name, method in METHODS.items() if name in method.tables]


def method_for(document: Mapping[str, Any], problems: list[str]) -> tuple[type[Method], Mapping[str, Any]]:
    """The method that a job asks for, and the job with that name spelt as here. Adds to `problems`."""
    *names, last = estimators = [name for name in METHODS if name not in own_table_names()]
    chosen, sampling = names[0], document.get("sampling")
    if isinstance(sampling, Mapping) and "estimator" in sampling:
        asked = sampling["estimator"]
        if not (matches := [name for name in estimators if same_name(name, str(asked))]):
            choices = f"{', '.join(map(repr, names))} or {last!r}"
            problems.append(f"sampling.estimator: must be {choices}, not {shown(asked)}.")
        chosen = next(iter(matches), chosen)
        document = {**document, "sampling": {**sampling, "estimator": chosen}}
    return METHODS[next((name for name in own_table_names() if name in document), chosen)], document


def view_of(observation: Observation) -> View | None:
    """None for an ordinary value over time, energy or a grid."""
    return next(filter(None, (method.view(observation) for method in METHODS.values())), None)
