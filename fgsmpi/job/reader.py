"""Validate a document into a Job, and fill in the defaults that depend on several of its tables."""

import contextlib
import dataclasses
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any, cast

import numpy as np
from pydantic import BaseModel

from fgsmpi.common import limits
from fgsmpi.errors import JobError, suggestion
from fgsmpi.job.definition import Job
from fgsmpi.job.tables import MethodTable, OpenTime, Output, Sampling, System, Time
from fgsmpi.job.unit_system import UnitSystem
from fgsmpi.job.validation import Validator
from fgsmpi.methods import method_for, own_table_names
from fgsmpi.model.model import own_setup
from fgsmpi.parallel.team import Team
from fgsmpi.plugin_api.key_types import path_in_job, shown
from fgsmpi.plugin_api.options import (
    Component,
    ObservableOptions,
    Options,
    defaults_of,
    dimension_clues,
    sets_stop,
    tolerance_of,
)
from fgsmpi.plugin_api.registry import Registry, installed_plugins, take_scan
from fgsmpi.plugin_api.setup import Setup, build, use_job
from fgsmpi.units import quantities

_TABLES: dict[str, type[BaseModel]] = {
    "system": System,
    "sampling": Sampling,
    "time": OpenTime,
    "output": Output,
}
_KEYS = ("plugins", "potential", "initial", "observe", "sweep", *_TABLES)
_NO_EPSILON = 'system.epsilon is required. For ε = 1 and numbers with units, set system.units = "atomic".'


def read_job(document: Mapping[str, Any], directory: Path, plugin_objects: Iterable[Any] = ()) -> Job:
    """Raises one JobError for all mistakes. Nothing is built, and `complete` has yet to be called."""
    validator = Validator(Registry(), directory)
    for plugin in plugin_objects:
        validator.registry.add_object(plugin)
    plugins = _register(validator, document.get("plugins", []))
    method, document = method_for(document, validator.problems)
    models, known = _TABLES | dict(method.tables), [*_KEYS, *own_table_names()]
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
    if own := [name for name in models if name not in _TABLES]:
        initial, observe = None, {}
    else:
        initial = validator.component("samplers", document.get("initial", {}), "initial")
        observe = _observables(validator, document.get("observe", []), tables["time"])
    if isinstance(tables["time"], OpenTime) and tables["time"].stop is None:
        # An observable that has a mistake of its own may be the one to set it.
        all_read = len(observe) == np.size(document.get("observe", []))
        if all_read and not any(sets_stop(entry.options) for entry in observe.values()):
            validator.problems.append("time.stop is required.")

    parts = {**tables, "potential": potential, "initial": initial, **observe}
    dimension = _dimension(
        validator, {key: part.options if isinstance(part, Component) else part for key, part in parts.items()}
    )
    if tables["system"] and potential:
        _check_units(validator, UnitSystem.of(tables["system"], potential), tables, observe, dimension)
    if tables["system"] and potential and not (tables["system"].epsilon or tables["system"].units):
        options, offered = potential.options, defaults_of(potential.options)
        if type(options).prepare is Options.prepare and not (offered.epsilon or offered.units):
            validator.problems.append(_NO_EPSILON)
    if tables["output"] and tables["output"].file is not None:
        try:
            path_in_job(tables["output"].file, directory)
        except ValueError as error:
            validator.problems.append(f"output.file: {error}")
    if tables["sampling"] and tables["sampling"].trajectories > limits.TRAJECTORIES:
        validator.problems.append(
            f"sampling.trajectories: past any memory, and the limit of {limits.TRAJECTORIES:.0e}."
        )
    if tables["sampling"] and tables["sampling"].order == 2 and method.why_no_second_order:
        validator.problems.append(f"sampling.order: {method.why_no_second_order}. Leave this key out.")
    validator.raise_problems()
    assert potential
    return Job(
        validator.registry,
        plugins,
        potential=potential,
        initial=initial,
        observe=tuple(observe.values()),
        method=method,
        own_tables={name: tables[name] for name in own},
        **{name: tables[name] for name in _TABLES},
    )


def read_job_together(
    team: Team, document: Mapping[str, Any], directory: Path, plugin_objects: Iterable[Any] = ()
) -> Job:
    """`read_job` on every rank, of which only the first scans the installed packages and starts pint."""
    take_scan(team.from_leader(installed_plugins))
    read = partial(read_job, document, directory, list(plugin_objects))
    job = None
    with (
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
        others = " or ".join(f"[{name}]" for name in own_table_names())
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
            validator.problems += _time_problems(key, options, time.stop)
        components[key] = Component(component.kind, options.model_copy(update={"name": name}))
    return components


def _time_problems(key: str, options: Any, stop: float) -> Iterator[str]:
    if options.times and not 0 <= min(options.times) <= max(options.times) <= stop * (1 + 1e-12):
        yield f"{key}.times: must lie between 0 and time.stop = {stop:g}."
    if options.every and stop / options.every > limits.OBSERVED_TIMES:
        yield f"{key}.every: past the limit of {limits.OBSERVED_TIMES:.0e} observed times."


def _dimension(validator: Validator, tables: Mapping[str, BaseModel | None]) -> int:
    system = cast(System | None, tables["system"])
    clues = [("system.dimension", "exactly", system.dimension)] if system and system.dimension else []
    for key, table in tables.items():
        try:
            clues += dimension_clues(table, key) if table is not None else []
        except JobError as error:
            validator.problems.append(str(error))
        clues += table.dimension_clues() if isinstance(table, MethodTable) else []
    exact = [(key, size) for key, relation, size in clues if relation == "exactly"]
    source, dimension = (
        exact[0]
        if exact
        else max(((key, size) for key, _, size in clues), key=lambda clue: clue[1], default=("", 1))
    )
    for key, relation, size in clues:
        if (relation == "exactly" and size != dimension) or (relation == "at least" and size > dimension):
            verb = "has a length of" if relation == "exactly" else "uses axis"
            validator.problems.append(f"{key} {verb} {size}, but {source} makes the dimension {dimension}.")
    if dimension > limits.DIMENSION:
        validator.problems.append(f"{source}: past the limit of {limits.DIMENSION} dimensions.")
    return dimension


def complete(job: Job) -> Job:
    """Fill in the system and the sampling, once the potential is prepared."""
    validator = Validator(job.registry, Path.cwd())
    components = {"potential": job.potential, "initial": job.initial}
    components |= {f"observe[{index}]": component for index, component in enumerate(job.observe, 1)}
    tables = {key: component.options for key, component in components.items() if component}
    system: dict[str, Any] = {
        "dimension": _dimension(
            validator, {"system": job.system, "sampling": job.sampling, **job.own_tables, **tables}
        )
    }
    validator.raise_problems()
    offered = defaults_of(job.potential.options)
    atomic = UnitSystem.of(job.system, job.potential).atomic
    if atomic and offered.epsilon not in (None, 1):
        raise JobError(f"system.units: atomic units make ε = 1, but the potential sets {offered.epsilon:g}.")
    for key, default in (("epsilon", 1.0 if atomic else None), ("mass", 1.0)):
        given, fixed = getattr(job.system, key), getattr(offered, key)
        if given is not None and fixed is not None and not np.allclose(given, fixed, rtol=1e-9, atol=0):
            raise JobError(f"system.{key}: the potential sets this, to {shown(fixed)}. Leave it out.")
        system[key] = given or fixed or default
    if system["epsilon"] is None:
        raise JobError(_NO_EPSILON)
    sampling = {
        "frozen_exponent": _frozen_exponent(job, system),
        "trajectories": _whole_replicas(_trajectories(job), job.sampling),
        "batch": batch_size(job.sampling, system["dimension"]),
    }
    observed = [cast(ObservableOptions, entry.options) for entry in job.observe]
    if limit := max((options.default_max_prefactor or 0 for options in observed), default=0):
        sampling["max_prefactor"] = job.sampling.max_prefactor or limit
    job = dataclasses.replace(
        job,
        system=System(units=job.system.units, **system),
        sampling=job.sampling.model_copy(update=sampling),
    )
    return _with_stop(job, validator) if observed and job.time.stop is None else job


def _with_stop(job: Job, validator: Validator) -> Job:
    setup = own_setup(job)
    observed: dict[str, Any] = {f"observe[{k}]": entry.options for k, entry in enumerate(job.observe, 1)}
    stop = max(build(key, options.suggest_stop, setup) or 0 for key, options in observed.items())
    for key, options in observed.items():
        validator.problems += _time_problems(key, options, stop)
    validator.raise_problems()
    return dataclasses.replace(job, time=job.time.model_copy(update={"stop": stop}))


def _frozen_exponent(job: Job, system: Mapping[str, Any]) -> Any:
    if job.initial is None:
        return None
    setup = Setup(system["dimension"], system["epsilon"], system["mass"])
    use_job(setup, job)
    return (
        job.sampling.frozen_exponent
        or defaults_of(job.initial.options).frozen_exponent
        or defaults_of(job.potential.options).frozen_exponent
        or build("initial", job.initial.options.suggest_frozen_exponent, setup)
        or 1.0
    )


def _whole_replicas(count: int, sampling: Sampling) -> int:
    return -(-count // sampling.replicas) * sampling.replicas


def _trajectories(job: Job) -> int:
    tolerances = [tolerance_of(component.options) for component in job.observe]
    tolerances += [table.tolerance for table in job.own_tables.values()]
    if any(tolerances) and "trajectories" not in job.sampling.model_fields_set:
        return limits.TRAJECTORIES_FOR_A_TOLERANCE
    return job.sampling.trajectories


def batch_size(sampling: Sampling, dimension: int) -> int | str:
    if sampling.batch == "all":
        return "all"
    return _whole_replicas(sampling.batch or min(16384 * 2 ** max(0, dimension - 6), 2**50), sampling)
