"""Validate a document into a Job."""

import contextlib
from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, cast

import numpy as np

from fgsmpi.common import limits
from fgsmpi.common.memory import refusing_excess
from fgsmpi.errors import suggestion
from fgsmpi.methods import METHODS, method_for, own_tables
from fgsmpi.parallel.team import Team
from fgsmpi.plugin_api.key_types import path_in_job, shown
from fgsmpi.plugin_api.options import (
    Component,
    ObservableOptions,
    Options,
    defaults_of,
    sets_stop,
    tolerance_of,
)
from fgsmpi.plugin_api.registry import Registry, installed_plugins, take_scan
from fgsmpi.units import quantities

from .defaults import NO_EPSILON, dimension_of, time_problems
from .definition import Job
from .tables import COMMON_TABLES, OpenTime, Time
from .unit_system import UnitSystem
from .validation import Validator

_KEYS = ("method", "plugins", "potential", "initial", "observe", "sweep", *COMMON_TABLES)


def read_job(document: Mapping[str, Any], directory: Path, plugin_objects: Iterable[Any] = ()) -> Job:
    """Raises one JobError for all mistakes. Nothing is built, and `complete` has yet to be called."""
    validator = Validator(Registry(), directory)
    for plugin in plugin_objects:
        validator.registry.add_object(plugin)
    plugins = _register(validator, document.get("plugins", []))
    method, document = method_for(document, validator.problems)
    models, known = COMMON_TABLES | dict(method.tables), [*_KEYS, *own_tables()]
    nested = [f"{name}.{key}" for name, model in models.items() for key in model.model_fields]
    for key in (str(key)[:60] for key in document if key not in known):
        homes = [name for name in nested if name.endswith(f".{key}")]
        advice = f"Did you mean {homes[0]}?" if homes else suggestion(key, known)
        validator.problems.append(f"{key} is not a known key. {advice}")
    tables: dict[str, Any] = {
        name: validator.table(model, document.get(name, {}), name) for name, model in models.items()
    }
    potential = validator.component("potentials", document.get("potential", {}), "potential")
    validator.problems += method.problems(document, tables)
    initial, observe = None, {}
    if method.evolves_a_state:
        initial = validator.component("samplers", document.get("initial", {}), "initial")
        observe = _observables(validator, document.get("observe", []), tables["time"])
    if isinstance(tables["time"], OpenTime) and tables["time"].stop is None:
        # An observable that has a mistake of its own may be the one to set it.
        all_read = len(observe) == np.size(document.get("observe", []))
        if all_read and not any(sets_stop(entry.options) for entry in observe.values()):
            validator.problems.append("time.stop is required.")

    parts = {**tables, "potential": potential, "initial": initial, **observe}
    dimension = dimension_of(
        validator, {key: part.options if isinstance(part, Component) else part for key, part in parts.items()}
    )
    if tables["system"] and potential:
        _check_units(validator, UnitSystem.of(tables["system"], potential), tables, observe, dimension)
    if tables["system"] and potential and not (tables["system"].epsilon or tables["system"].units):
        options, offered = potential.options, defaults_of(potential.options)
        if type(options).prepare is Options.prepare and not (offered.epsilon or offered.units):
            validator.problems.append(NO_EPSILON)
    if tables["output"] and tables["output"].file is not None:
        try:
            path_in_job(tables["output"].file, directory)
        except ValueError as error:
            validator.problems.append(f"output.file: {error}")
    if tables["sampling"] and tables["sampling"].trajectories > limits.TRAJECTORIES:
        validator.problems.append(
            f"sampling.trajectories: past any memory, and the limit of {limits.TRAJECTORIES:.0e}."
        )
    validator.raise_problems()
    assert potential
    return Job(
        validator.registry,
        plugins,
        potential=potential,
        initial=initial,
        observe=tuple(observe.values()),
        method=method,
        own_tables={name: tables[name] for name in models if name not in COMMON_TABLES},
        **{name: tables[name] for name in COMMON_TABLES},
    )


def read_job_together(
    team: Team, document: Mapping[str, Any], directory: Path, plugin_objects: Iterable[Any] = ()
) -> Job:
    """`read_job` on every rank, of which only the first scans the installed packages and starts pint."""
    take_scan(team.from_leader(installed_plugins))
    read = partial(read_job, document, directory, list(plugin_objects))
    job = None
    with (
        refusing_excess(),
        contextlib.suppress(quantities.NotYetKnownError),
        contextlib.nullcontext() if team.leads else quantities.without_pint(),
    ):
        job = read()
    quantities.KNOWN.update(team.from_leader(lambda: quantities.KNOWN))
    return job or read()


def _check_units(
    validator: Validator,
    system: UnitSystem,
    tables: Mapping[str, Any],
    observe: Mapping[str, Component],
    dimension: int,
) -> None:
    tolerance_units = {}
    for key, component in observe.items():
        options = cast(ObservableOptions, component.options)
        if tolerance_of(options) and (unit := options.dataset_units(dimension).get("value")):
            # The error of a density or of a spectrum is measured as stored.
            tolerance_units[f"{key}.tolerance"] = "1" if "^" in unit else unit
    validator.problems += system.problems(
        entry._replace(expected=tolerance_units.get(entry.key, entry.expected))
        for entry in validator.quantities
    )
    if tables["system"].units and tables["system"].epsilon not in (None, 1):
        validator.problems.append('system.epsilon: units = "atomic" makes this 1. Leave one of them out.')
    if tables["output"] and tables["output"].units and not system.atomic:
        validator.problems.append(
            'output.units: the job has no units to convert. Set system.units = "atomic".'
        )


def _register(validator: Validator, names: Any) -> tuple[str, ...]:
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        validator.problems.append(f'plugins: expected a list such as ["my_plugin.py"], not {shown(names)}.')
        return ()
    registered = []
    for name in names:
        try:
            registered.append(validator.registry.add_named(name, validator.directory))
        except ValueError as error:
            validator.problems.append(f"plugins: {error}")
    return tuple(registered)


def _observables(validator: Validator, tables: Any, time: Time | None) -> dict[str, Component]:
    tables = [tables] if isinstance(tables, Mapping) else tables
    if not isinstance(tables, list) or not tables:
        others = " or ".join(
            f"[{key}]" for key, name in own_tables().items() if not METHODS[name].evolves_a_state
        )
        validator.problems.append(f"observe: the job needs at least one [[observe]] table, or else {others}.")
        return {}
    components: dict[str, Component] = {}
    names = set()
    for index, table in enumerate(tables, 1):
        key = f"observe[{index}]"
        component = validator.component("observables", table, key)
        if component is None:
            continue
        options = cast(ObservableOptions, component.options)
        name = options.name or component.kind
        if name in names:
            validator.problems.append(f"{key}.name: {name} is taken. Give each observable a name of its own.")
        names.add(name)
        if time and time.stop is not None:
            validator.problems += time_problems(key, options, time.stop)
        components[key] = Component(component.kind, options.model_copy(update={"name": name}))
    return components
