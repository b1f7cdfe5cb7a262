"""Pool results of one job that differ in seed."""

import dataclasses
import re
import tomllib
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from fgsmpi import FgsError, JobError, Message, Observation, Result
from fgsmpi.common.arrays import Floats
from fgsmpi.compat.harmonic_start import with_its_start_stated
from fgsmpi.compat.measurements import plan_for
from fgsmpi.compat.records import CONSTANTS_SHIFT, choices_from, is_format_1, migrated, topic_of_note
from fgsmpi.engine.loop import Simulation, finish
from fgsmpi.engine.plan import Plan
from fgsmpi.engine.sums import by_measurement, merged
from fgsmpi.job.definition import changed_versions, differences, sets_effort
from fgsmpi.job.reader import read_job
from fgsmpi.methods import view_of
from fgsmpi.parallel.team import Team
from fgsmpi.plugin_api.registry import is_live_object
from fgsmpi.result import joined_packets
from fgsmpi.units.display import with_messages_in
from fgsmpi.units.messages import topic_of

from .agreement import rounded_alike
from .preparation import prepare

_SEED = "sampling.seed"


def _seeds(result: Result) -> list[int]:
    seed = result.fingerprint[_SEED]
    return seed if isinstance(seed, list) else [seed]


def _shared_keys(result: Result, with_batch: bool) -> dict[str, Any]:
    """What all the results must agree on. Nothing shows whether a plugin object has changed."""
    return {
        key: "an object" if is_live_object(value) else value
        for key, value in result.fingerprint.items()
        if key != _SEED and not sets_effort(key) and (with_batch or key != "sampling.batch")
    }


def _require_poolable(named: Sequence[tuple[str, Result]]) -> None:
    if len(named) < 2:
        raise JobError("merge needs two results or more.")
    holders: dict[int, str] = {}
    for name, result in named:
        if result.solver != "fgs":
            raise JobError(f"{name} is a reference solution or a closed form, which has no samples to pool.")
        if not result.complete:
            raise JobError(f"{name} is unfinished. Finish its run first.")
        if _SEED not in result.fingerprint:
            raise JobError(f"{name} does not record its job.")
        for seed in _seeds(result):
            if seed in holders:
                raise JobError(
                    f"the seed {seed} is in both {holders[seed]} and {name}, so they share their "
                    "trajectories, and pooling them would make the error bars too small. Give each run its "
                    "own sampling.seed."
                )
            holders[seed] = name
    (first_name, first) = named[0]
    with_batch = not any(is_format_1(result.fingerprint) for _, result in named)
    for name, result in named[1:]:
        then, now = _shared_keys(first, with_batch), _shared_keys(result, with_batch)
        then = migrated(then, first.choices, now)
        now = migrated(now, result.choices, then)
        now |= rounded_alike(then, now)
        lines = differences(then, now)
        lines += changed_versions(*(side.choices.get("versions", {}) for side in (first, result)))
        if lines:
            raise JobError(
                "\n  ".join([f"{first_name} and {name} differ in more than seed and size:", *lines[:12]])
            )


def _alike(first: Any, second: Any) -> bool:
    """Whether two arrays differ by no more than rounding, or two sets of constants, would make them."""
    if np.shape(first) != np.shape(second) or np.asarray(first).dtype.kind not in "fc":
        return np.array_equal(first, second)
    scale = np.max(np.abs(first), initial=0, where=np.isfinite(first))
    return np.allclose(first, second, rtol=0, atol=CONSTANTS_SHIFT * scale, equal_nan=True)


def _same_axes(first: Observation, second: Observation) -> bool:
    return list(first.axes) == list(second.axes) and all(
        _alike(values, second.axes[name]) or (first.lists_packets and name == "trajectory")
        for name, values in first.axes.items()
    )


def _on_energies(found: Observation, energy: Floats) -> Observation:
    """A band or a spectrum has several points to a line, so a spline loses far less than the noise."""
    from scipy.interpolate import make_interp_spline

    def moved(values: Any) -> Any:
        if not np.isfinite(values).all():
            return np.full(len(energy), np.nan)
        return make_interp_spline(found.axes["energy"], values, k=5)(energy)

    return dataclasses.replace(
        found,
        value=moved(found.value),
        stderr=np.abs(moved(found.stderr)),
        method_error=np.abs(moved(found.method_error)),
        axes={"energy": energy},
        details={
            name: (axes, moved(values) if axes == ("energy",) else values)
            for name, (axes, values) in found.details.items()
        },
    )


def _on_shared_axes(named: Sequence[tuple[str, Result]]) -> list[Result]:
    """Rounding may give two runs of a job other energies. All then take those of the first that all span."""
    (first_name, first), results = named[0], [result for _, result in named]
    for key, observation in first.items():
        if not (other := next((name for name, each in named if not _same_axes(observation, each[key])), "")):
            continue
        if list(observation.axes) != ["energy"]:
            raise JobError(
                f"{first_name} and {other} have '{key}' at different times or points. Give it the same times "
                "in each job, and a time.step."
            )
        energy, ends = observation.axes["energy"], np.array([r[key].axes["energy"][[0, -1]] for r in results])
        energy = energy[(ends[:, 0].max() <= energy) & (energy <= ends[:, 1].min())]
        results = [
            dataclasses.replace(each, observations={**each, key: _on_energies(each[key], energy)})
            for each in results
        ]
    return results


def _rebuilt(result: Result, plugins: Iterable[Any]) -> Plan | None:
    """The plan that gave this result; None if its files or plugins are gone, or have changed."""
    document = with_its_start_stated(tomllib.loads(result.job), result.fingerprint)
    document["output"].pop("file", None)
    try:
        given = read_job(document, Path.cwd(), plugins)
        choices, now = choices_from(result.choices), given.fingerprint()
        then = migrated(result.fingerprint, result.choices, now)
        digests = [key for key, value in then.items() if re.fullmatch("([0-9a-f]{64})+", str(value))]
        if any(now.get(key) != then[key] for key in digests) or changed_versions(
            choices.versions, given.registry.used_versions
        ):
            return None
        job = prepare(given, Team())[0]
        plan = plan_for(job.method.for_job(job), Team(), choices)
        count = plan.ensemble.states * (result.trajectories or 0)
        again = finish(plan, by_measurement(result.sums), count, plan.schedule.steps).observations
    except (FgsError, LookupError, ValueError):
        return None
    # No digest covers a plugin object, or a file that a plugin opens by itself.
    return plan if all(_alike(found.value, again[name].value) for name, found in result.items()) else None


def _from_sums(results: Sequence[Result], plugins: Iterable[Any]) -> Result | None:
    """As one run of all the trajectories. None unless all have sums, and the job can be built again."""
    first = results[0]
    if not all(result.sums and _alike(result.choices["step"], first.choices["step"]) for result in results):
        return None
    if any(
        not _alike(*(each.fingerprint.get("sampling.frozen_exponent") for each in (first, result)))
        or not all(_alike(found.time, result[name].time) for name, found in first.items())
        for result in results
    ):
        return None
    oldest = min(results, key=lambda result: result.choices.get("format", 2))
    if not (plan := _rebuilt(oldest, plugins)):
        return None
    # Releases differ in what they sum, and a sum that only some results have would be silently too small.
    needed = {measurement.name for measurement in plan.measurements} & by_measurement(oldest.sums).keys()
    if not all(needed <= by_measurement(result.sums).keys() for result in results):
        return None
    plan.model.check_plugins()
    simulation = Simulation(plan, Team())
    simulation.sums = by_measurement({name: array.copy() for name, array in first.sums.items()})
    for result in results[1:]:
        simulation.sums = merged(simulation.sums, by_measurement(result.sums))
    simulation.count = plan.ensemble.states * sum(result.trajectories or 0 for result in results)
    pooled, closing = simulation.result(None, {}), simulation.findings().notes
    replaced = {"method", "tolerance", "discarded", "sums", *map(topic_of, closing)} - {""}
    notes = *(note for note in first.notes if topic_of_note(note) not in replaced), *closing
    return with_messages_in(dataclasses.replace(pooled, notes=notes), plan.model.job.output.units)


def _pooled_details(parts: Sequence[Observation], shares: Floats) -> dict[str, Any]:
    """Those with an error bar, or over the value's own axes, are estimates. The others are the first's."""
    pooled = dict(parts[0].details)
    for name, (over, _) in parts[0].details.items():
        is_error = name.endswith("_stderr")
        if not (is_error or f"{name}_stderr" in pooled or (over and over == (*parts[0].axes,))):
            continue
        coordinates = [[each.details.get(axis, ((), 0))[1] for axis in over] for each in parts]
        if all(
            name in each.details and _alike(own, coordinates[0])
            for each, own in zip(parts, coordinates, strict=True)
        ):
            terms = np.array(
                [share * each.details[name][1] for share, each in zip(shares, parts, strict=True)]
            )
            pooled[name] = over, np.linalg.norm(terms, axis=0) if is_error else terms.sum(axis=0)
    return pooled


def _from_values(results: Sequence[Result]) -> Result:
    """The mean of independent estimates, weighted by their trajectories."""
    first, shares = results[0], np.array([result.trajectories for result in results], dtype=float)
    shares /= shares.sum()
    warnings, observations = [text for result in results for text in result.warnings], {}
    for name, observation in first.items():
        if observation.lists_packets:
            observations[name] = joined_packets([result[name] for result in results])
            continue
        value = sum(share * result[name].value for share, result in zip(shares, results, strict=True))
        squares = sum(
            (share * result[name].stderr) ** 2 for share, result in zip(shares, results, strict=True)
        )
        view = view_of(observation)
        details = (view.pooled_details if view else _pooled_details)([each[name] for each in results], shares)
        observations[name] = dataclasses.replace(
            observation,
            value=value,
            stderr=np.sqrt(squares),
            method_error=sum(
                share * result[name].method_error for share, result in zip(shares, results, strict=True)
            ),
            why_unknown=max(result[name].why_unknown for result in results),
            peaks={},
            details=details,
        )
        if observation.peaks:
            warnings.append(
                f"'{name}' lists no peaks, since they cannot be found again without each run's sums."
            )
    note = "values were pooled, and not sums. The diagnostics are those of the first result"
    return dataclasses.replace(
        first,
        observations=observations,
        warnings=tuple(dict.fromkeys(warnings)),
        notes=(*first.notes, note),
        sums={},
    )


def _pooled_job(text: str, trajectories: int) -> str:
    """A single run of the same size."""
    document = tomllib.loads(text)
    document["sampling"]["trajectories"] = trajectories
    document["output"].pop("file", None)
    return tomli_w.dumps(document)


def merge_results(named: Sequence[tuple[str, Result]], plugins: Iterable[Any] = ()) -> Result:
    """Raises JobError, which names the results, if they cannot be pooled."""
    _require_poolable(named)
    results = [result for _, result in named]
    first, pooled = results[0], _from_sums(results, plugins)
    pooled = _from_values(_on_shared_axes(named)) if pooled is None else pooled
    seeds = [seed for result in results for seed in _seeds(result)]
    count = sum(r.trajectories or 0 for r in results)
    timings: Mapping[str, float] = sum((Counter(result.timings) for result in results), Counter())
    notes = (note for note in pooled.notes if topic_of_note(note) not in ("seeds", "effort"))
    return dataclasses.replace(
        pooled,
        job=_pooled_job(first.job, count),
        notes=(
            *dict.fromkeys(notes),
            Message("seeds", f"merged from the seeds {', '.join(map(str, seeds))}"),
        ),
        ranks=first.ranks,
        timings=dict(timings),
        fingerprint={**first.fingerprint, _SEED: seeds, "sampling.trajectories": count},
        trajectories=count,
    )
