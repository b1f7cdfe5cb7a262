"""The defaults that depend on several tables of a job."""

import dataclasses
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, cast

import numpy as np
from pydantic import BaseModel

from fgsmpi.common import limits
from fgsmpi.errors import JobError
from fgsmpi.plugin_api.key_types import shown
from fgsmpi.plugin_api.options import ObservableOptions, defaults_of, dimension_clues, tolerance_of
from fgsmpi.plugin_api.setup import Setup, build, use_job

from .baths import Bath
from .definition import Job
from .tables import MethodTable, Sampling, System
from .unit_system import UnitSystem
from .validation import Validator

NO_EPSILON = 'system.epsilon is required. For ε = 1 and numbers with units, set system.units = "atomic".'


def time_problems(key: str, options: Any, stop: float) -> Iterator[str]:
    if options.times and not 0 <= min(options.times) <= max(options.times) <= stop * (1 + 1e-12):
        yield f"{key}.times: must lie between 0 and time.stop = {stop:g}."
    if options.every and stop / options.every > limits.OBSERVED_TIMES:
        yield f"{key}.every: past the limit of {limits.OBSERVED_TIMES:.0e} observed times."


def dimension_of(validator: Validator, tables: Mapping[str, BaseModel | None]) -> int:
    system = cast(System | None, tables["system"])
    clues = [("system.dimension", "exactly", system.dimension)] if system and system.dimension else []
    for key, table in tables.items():
        try:
            clues += dimension_clues(table, key) if table is not None else []
        except JobError as error:
            validator.problems.append(str(error))
        clues += table.dimension_clues() if isinstance(table, MethodTable) else []
    # An observable's formula may name the axes of a bath, which come after the job's own.
    modes = sum(table.modes for table in tables.values() if isinstance(table, Bath))
    clues = [clue for clue in clues if not (modes and clue[0].startswith("observe"))]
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
    if dimension + modes > limits.DIMENSION:
        validator.problems.append(
            f"{'bath.modes' if modes else source}: past the limit of {limits.DIMENSION} dimensions."
        )
    return dimension


def complete(job: Job) -> Job:
    """Fill in the system and the sampling, once the potential is prepared."""
    validator = Validator(job.registry, Path.cwd())
    components = {"potential": job.potential, "initial": job.initial}
    components |= {f"observe[{index}]": component for index, component in enumerate(job.observe, 1)}
    tables: dict[str, Any] = {key: component.options for key, component in components.items() if component}
    tables |= {f"bath[{index}]": bath for index, bath in enumerate(job.baths, 1)}
    system: dict[str, Any] = {
        "dimension": dimension_of(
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
        raise JobError(NO_EPSILON)
    sampling = {
        "frozen_exponent": _frozen_exponent(job, system),
        "trajectories": _whole_replicas(_trajectories(job), job.sampling),
        "batch": batch_size(job.sampling, system["dimension"]),
    }
    if job.baths and not job.initial:
        system["dimension"] = None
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
    setup = job.setup()
    observed: dict[str, Any] = {f"observe[{k}]": entry.options for k, entry in enumerate(job.observe, 1)}
    stop = max(build(key, options.suggest_stop, setup) or 0 for key, options in observed.items())
    for key, options in observed.items():
        validator.problems += time_problems(key, options, stop)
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
