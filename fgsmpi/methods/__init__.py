"""The ways to turn trajectories into numbers, a folder for each. Only this package tells them apart."""

from collections.abc import Iterable, Mapping
from typing import Any

from fgsmpi import Observation
from fgsmpi.engine import Method
from fgsmpi.engine.method import View
from fgsmpi.job.tables import COMMON_TABLES
from fgsmpi.plugin_api.key_types import shown
from fgsmpi.plugin_api.options import same_name

from .classical import ClassicalTransport
from .herman_kluk import HermanKluk
from .levels import VibrationalLevels
from .mixed import MixedQuantumClassical
from .nonadiabatic import Nonadiabatic

METHODS: dict[str, type[Method]] = {
    "herman-kluk": HermanKluk,
    "classical": ClassicalTransport,
    "mixed": MixedQuantumClassical,
    "levels": VibrationalLevels,
    "nonadiabatic": Nonadiabatic,
}
"""By the job's key `method`. Without that key, a method's own table or `sampling.estimator` chooses it."""
_ESTIMATORS = {"unbiased": "herman-kluk", "plain": "herman-kluk", "classical": "classical", "mixed": "mixed"}
_WITH_BATHS = "classical", "mixed", "nonadiabatic"


def own_tables() -> dict[str, str]:
    """The method of each table that is not common to all."""
    return {key: name for name, each in METHODS.items() for key in each.tables if key not in COMMON_TABLES}


def _one_of(names: Iterable[str], key: str, asked: Any, problems: list[str]) -> str | None:
    *others, last = names
    found = next((name for name in names if same_name(name, str(asked))), None)
    if found is None and asked is not None:
        problems.append(f"{key}: must be {', '.join(map(repr, others))} or {last!r}, not {shown(asked)}.")
    return found


def method_for(document: Mapping[str, Any], problems: list[str]) -> tuple[type[Method], Mapping[str, Any]]:
    """The method that a job asks for, and the job with both ways to name it made one. Adds to `problems`."""
    sampling = document.get("sampling", {})
    given = sampling.get("estimator") if isinstance(sampling, Mapping) else None
    estimator = _one_of(_ESTIMATORS, "sampling.estimator", given, problems)
    by_table = {f"[{key}]": name for key, name in own_tables().items() if key in document}
    asked = _one_of(METHODS, "method", document.get("method"), problems)
    name = asked or next(iter(by_table.values()), _ESTIMATORS[estimator or "unbiased"])
    # A result's copy of its job has the default estimator under any method that is not named by one.
    if estimator and (estimator != "unbiased" or name in _ESTIMATORS):
        by_table[f'sampling.estimator = "{estimator}"'] = _ESTIMATORS[estimator]
    problems += [
        f'{key} has no meaning for method = "{name}". Leave one of them out.'
        for key, owner in by_table.items()
        if owner != name
    ]
    if document.get("bath") and name not in _WITH_BATHS:
        problems.append(f'[[bath]] needs method = "classical", "mixed" or "nonadiabatic", not "{name}".')
    if isinstance(sampling, Mapping):
        estimator = estimator or (name if name in _ESTIMATORS else "unbiased")
        document = {**document, "sampling": {**sampling, "estimator": estimator}}
    return METHODS[name], document


def view_of(observation: Observation) -> View | None:
    """None for an ordinary value over time, energy or a grid."""
    return next(filter(None, (method.view(observation) for method in METHODS.values())), None)
