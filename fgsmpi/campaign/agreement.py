"""One job on every rank, and from one run to the next, whatever their processors.

Rounding differs between kinds of node, so what a job leaves open is settled once: by the run that this one
continues, or else by rank 0. All else is compared, and a difference stops the run.
"""

import contextlib
import dataclasses
import hashlib
import sys
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fgsmpi import Component, JobError, RunError
from fgsmpi.engine.method import Method
from fgsmpi.engine.plan import Plan
from fgsmpi.job.definition import Job, same_but_for_effort
from fgsmpi.parallel.team import Team
from fgsmpi.plugin_api.registry import BUILT_IN, file_digest
from fgsmpi.version import __version__

from .existing import Record

_ROUNDED_DEFAULTS = ("sampling.frozen_exponent", "time.stop")
_LAST_DIGIT = 0.0101
"""They have three digits, of which noise may turn the last."""


def _require(team: Team, differing: Iterable[str], remedy: str) -> None:
    """`differing` are the things that this rank has otherwise than rank 0."""
    leader = team.from_leader(lambda: team.label)
    first = next(iter(differing), None)
    if found := team.first(first and f"{first} on {team.label} differs from that on {leader}."):
        raise JobError(f"{found} {remedy}")


def _code_digest(path: Path) -> str:
    """Of a module, or of all those in a package's folder."""
    modules = sorted(path.rglob("*.py")) if path.is_dir() else [path]
    return hashlib.sha256("".join(map(file_digest, modules)).encode()).hexdigest()


def require_same_files(job: Job, team: Team) -> None:
    """The program, the code of the plugins in use, and each input file."""
    if team.size == 1:
        return
    registry, program = job.registry, Path(str(sys.modules["fgsmpi"].__file__)).parent
    code = [(f"the code of fgs-mpi, {program},", program)]
    code += [(f"the plugin's code {path}", path) for path in registry.code]
    versions = {"fgs-mpi": __version__} | {
        name: registry.versions[name] for name in registry.used_versions if name != BUILT_IN
    }
    own: list[tuple[str, str | None]] = [(f"the version of {name}, {v},", v) for name, v in versions.items()]
    # One rank of a node reads a whole package for all that have it from the same place.
    places = team.from_leader(lambda: [path for _, path in code])
    for label, path in code:
        own.append((label, _code_digest(path) if team.leads_node or path not in places else None))
    own += [(f"the file {path}", file_digest(path)) for path in job.input_files()]
    theirs = [digest for _, digest in team.from_leader(lambda: own)]
    differing = [label for (label, mine), its in zip(own, theirs, strict=False) if mine not in (None, its)]
    differing += ["the list of plugins and files"] * (len(own) != len(theirs))
    _require(team, differing, "Give every node the same copy.")


def rounded_alike(then: Mapping[str, Any], now: Mapping[str, Any]) -> dict[str, Any]:
    """Those rounded defaults of the fingerprint `then` that differ from `now`'s in their last digit."""
    return {
        key: then[key]
        for key in _ROUNDED_DEFAULTS
        if key in then.keys() & now.keys()
        and then[key] != now[key]
        and np.shape(then[key]) == np.shape(now[key])
        and np.allclose(then[key], now[key], rtol=_LAST_DIGIT, atol=0)
    }


def with_shared_defaults(
    given: Job, job: Job, fingerprint: Record, team: Team, records: Iterable[Record] = ()
) -> tuple[Job, Record]:
    """The complete job with rank 0's defaults, or with those of an earlier run of it; and its fingerprint."""
    tables: dict[str, Any] = team.from_leader(
        lambda: {"system": job.system, "sampling": job.sampling, "time": job.time}
    )
    for record in records:
        earlier: Record = {}
        for key, value in rounded_alike(record["fingerprint"], fingerprint).items():
            table, name = key.split(".")
            earlier |= {key: value} if getattr(getattr(given, table), name) is None else {}
        if earlier and same_but_for_effort(record["fingerprint"], fingerprint | earlier):
            fingerprint = fingerprint | earlier
            for key, value in earlier.items():
                table, name = key.split(".")
                tables[table] = tables[table].model_copy(update={name: value})
    return dataclasses.replace(job, **tables), fingerprint


def with_shared_axes(method: Method, team: Team, earlier: Record | None = None) -> Method:
    """The method, with the times and axes that observables chose in the `earlier` run, or else on rank 0."""
    model, job = method.model, method.model.job
    if not model.observables or (team.size == 1 and not earlier):
        return method
    filled = model.filled_job(None, None)
    settled = team.from_leader(lambda: earlier["job"] if earlier else filled)
    observe = list(job.observe)
    tables = tomllib.loads(filled)["observe"], tomllib.loads(settled)["observe"]
    for index, (own, theirs) in enumerate(zip(*tables, strict=True)):
        chosen = {*model.observables[index].source.defaults, "every"} & own.keys() & theirs.keys()
        if any(own[key] != theirs[key] for key in chosen):
            options = observe[index].options.model_copy(update={key: theirs[key] for key in chosen})
            observe[index] = Component(observe[index].kind, options)
    if all(new is old for new, old in zip(observe, job.observe, strict=True)):
        return method
    return job.method.for_job(dataclasses.replace(job, observe=tuple(observe)))


def require_same_plan(plan: Plan, team: Team) -> None:
    """Also the potential and the state at a few points, for a plugin that opens files or draws by itself."""
    if team.size == 1:
        return
    model, values = plan.model, np.zeros(1)
    exact = {
        "the plan of time steps": (
            float(plan.choices.step),
            plan.schedule.steps,
            plan.pauses.tolist(),
            plan.recorded.tolist(),
        ),
        "the shape of the trajectories": (plan.ensemble.size, plan.trajectory_bytes, plan.ensemble.compiled),
        "the shape of the sums": [
            (m.name, [array.shape for array in m.zeros().values()], getattr(m, "held_bytes", 0))
            for m in plan.measurements
        ],
    }
    own = {name: hashlib.sha256(repr(parts).encode()).digest() for name, parts in exact.items()}
    theirs, points = team.from_leader(lambda: (own, model.probe.position))
    with contextlib.suppress(RunError):  # The run may never go there; if it does, it says so.
        values = np.nan_to_num(model.potential.value(points))
    expected = team.from_leader(lambda: values)
    # Wide enough for a calculator's noise.
    margin = 1e-3 * np.ptp(expected) + 1e-6 * np.abs(expected).max()
    differing = [model.potential.label] * bool(np.abs(values - expected).max() > margin)
    differing += ["the initial state"] * bool(
        np.any(np.abs(model.probe.position - points) > 0.01 * model.setup.width)
    )
    differing += [name for name in own if own[name] != theirs[name]]
    _require(
        team, differing, "Does a plugin read a file that is not one of its keys, or draw unseeded numbers?"
    )
