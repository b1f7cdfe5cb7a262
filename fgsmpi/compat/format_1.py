"""Migrate the files of format 1, so that its jobs end with the numbers that they would have had.

It had one round, with all pairs summed. Point j of replica r was trajectory number r·(M/R) + j. A checkpoint
has the values of the times that were finished, and not their sums.
"""

import dataclasses
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fgsmpi import PairObservable, PolynomialObservable, SeriesObservable
from fgsmpi.common.arrays import Floats, Indices
from fgsmpi.engine import Shard, Sums
from fgsmpi.engine.measurement import count_through
from fgsmpi.engine.plan import Choices, Plan
from fgsmpi.engine.replica_sums import finished_key
from fgsmpi.engine.round_run import Place
from fgsmpi.job.definition import Job
from fgsmpi.methods.herman_kluk.pairs.ring import SHORT
from fgsmpi.model.checked_observable import CheckedObservable
from fgsmpi.store import files, trajectories

from .records import is_format_1


def with_its_defaults(
    given: Job, job: Job, fingerprint: dict[str, Any], records: Iterable[Mapping[str, Any]]
) -> tuple[Job, dict[str, Any]]:
    """The job and its fingerprint; with the defaults of format 1, if such a record is of this very job."""
    for record in records:
        then, sampling = record["fingerprint"], given.sampling
        now = {key: value for key, value in fingerprint.items() if key != "sampling.batch"}
        if sampling.frozen_exponent is None and then.get("sampling.frozen_exponent") == 1:
            now["sampling.frozen_exponent"] = 1.0  # also where the state now suggests another
        all_pairs = not isinstance(sampling.batch, int) or sampling.batch >= job.sampling.trajectories
        if is_format_1(then) and all_pairs and now == {key: then[key] for key in then if key != "solver"}:
            filled = tomllib.loads(record["job"])["sampling"]
            defaults = {
                "batch": "all",
                "power": filled["power"],
                "frozen_exponent": filled["frozen_exponent"],
            }
            return dataclasses.replace(job, sampling=job.sampling.model_copy(update=defaults)), now
    return job, fingerprint


def choices(facts: Mapping[str, Any], versions: dict[str, str]) -> Choices:
    # The figures in two of its warnings may still grow, and the sums give those again.
    said = tuple(item for item in facts["warnings"].items() if item[0] not in ("step", "discarded"))
    return Choices(
        facts["longest_step"], said, even_times=False, keeps_sums=False, versions=versions, format=1
    )


def _old_numbers(numbers: Indices, plan: Plan) -> Indices:
    points, replicas = np.divmod(numbers, plan.ensemble.replicas)
    return replicas * (plan.ensemble.size // plan.ensemble.replicas) + points


def place(facts: Mapping[str, Any], arrays: Mapping[str, Any], plan: Plan) -> Place:
    step = facts["step"]
    if facts["next_ket"] is not None:
        return Place(step, step, "pairs")
    # Before the diagnostics of a pause, the trajectories pass once more through a leg of no steps.
    diagnosed = len(arrays["diagnostics"]) == count_through(plan.pauses, step) and step in plan.pauses
    return Place(step, step, "diagnostics" if diagnosed else None)


def read_shard(generation: Path, facts: Mapping[str, Any], shard: Shard, plan: Plan) -> None:
    numbers = _old_numbers(shard.all_numbers(), plan)
    _read_rows(generation, facts["ranks"], plan.ensemble.size, numbers, shard.arrays[:2])
    shard.pending[:] = numbers >= (facts["next_ket"] or 0)


def round_sums(facts: Mapping[str, Any], arrays: Mapping[str, Any], plan: Plan) -> dict[str, Sums]:
    """As the measurements of format 2 save them."""
    sums: dict[str, Sums] = {measurement.name: measurement.zeros() for measurement in plan.measurements}
    _fill_diagnostics(sums, facts, arrays, plan)
    pair_observables = [
        observable
        for observable in plan.model.observables
        if isinstance(observable.source, PairObservable | PolynomialObservable)
    ]
    for index, observable in enumerate(plan.model.observables):
        value, stderr = arrays[f"value_{index}"], arrays[f"stderr_{index}"]
        (name,) = (m.name for m in plan.measurements if observable in getattr(m, "observables", ()))
        if isinstance(observable.source, SeriesObservable):
            shape = (len(plan.schedule.steps_at(observable.times)), plan.ensemble.replicas, *observable.shape)
            sums[name]["replicas"] = np.zeros(shape, complex)
            if len(value):
                sums[name]["replicas"][: len(value)] = value * (plan.ensemble.size // plan.ensemble.replicas)
        elif len(value):
            sums[name] |= {
                finished_key("value", observable): value,
                finished_key("stderr", observable): stderr,
            }
    if pair_observables:
        _fill_pairs(sums["pairs"], facts["step"], arrays.get("pair_sums"), pair_observables, plan)
    return sums


def _fill_pairs(
    sums: Sums, step: int, partial: Floats | None, observables: list[CheckedObservable], plan: Plan
) -> None:
    steps: dict[CheckedObservable, Indices] = {
        observable: plan.schedule.steps_at(observable.times) for observable in observables
    }
    index = count_through(np.unique(np.concatenate(list(steps.values()))), step - 1)
    sums["finished"] = np.array([index])
    sums["pairs"][SHORT] = (plan.ensemble.size / plan.ensemble.replicas) ** 2
    if partial is not None:
        sizes = [int(np.prod(observable.shape)) for observable in observables]
        columns = dict(
            zip(observables, np.split(1 + np.arange(sum(sizes)), np.cumsum(sizes)[:-1]), strict=True)
        )
        # It had the norm, then the polynomials that were due, then the other observables.
        due = sorted(
            (t for t in observables if step in steps[t]),
            key=lambda t: not isinstance(t.source, PolynomialObservable),
        )
        sums["sums"][SHORT, index][
            ..., np.concatenate([[0], *(columns[observable] for observable in due)])
        ] = partial


def _fill_diagnostics(
    sums: dict[str, Sums], facts: Mapping[str, Any], arrays: Mapping[str, Any], plan: Plan
) -> None:
    """Format 1 stored the diagnostics themselves. These sums give the same ones."""
    size, replicas, (norm, error) = plan.ensemble.size, plan.ensemble.replicas, facts["initial_norm"]
    drift, step_error, variance, share, prefactor, discarded = np.reshape(arrays["diagnostics"], (-1, 6)).T
    total, ones, done = norm * size, np.ones(len(drift)), slice(len(drift))
    columns = [total * ones, total * drift**2, total * (variance + 1), ones, discarded, discarded * norm]
    sums["diagnostics"]["sums"][done] = np.column_stack(columns)
    sums["diagnostics"]["largest"][done] = np.column_stack([share, prefactor])
    sums["diagnostics"]["squared probability"][:] = (error * size) ** 2 + total**2 / size
    sums["step error"]["sums"][done] = np.column_stack([step_error**2, ones])
    # Its first trajectories were those at half the step.
    replica, point = np.divmod(np.arange(len(arrays["twins"])), size // replicas)
    order = np.argsort(point * replicas + replica)
    sums["step error"] |= {"numbers": (point * replicas + replica)[order], "states": arrays["twins"][order]}


def _read_rows(
    generation: Path, writers: int, total: int, numbers: Indices, arrays: Sequence[Floats]
) -> None:
    """Fill (state, origin) with the rows of these numbers. Number n was row n // writers of a rank's file."""
    for writer in np.unique(numbers % writers).tolist():
        mine, path = np.flatnonzero(numbers % writers == writer), generation / f"shard-{writer}.h5"

        def read(file: Any, mine: Indices = mine, writer: int = writer) -> None:
            rows = numbers[mine] // writers
            for name, array in zip(("state", "origin"), arrays, strict=True):
                if file[name].shape != (len(range(writer, total, writers)), array.shape[1]):
                    raise ValueError(f"its {name} has the shape {file[name].shape}")
                for block in trajectories.blocks(range(len(file[name])), array.shape[1]):
                    if (inside := (rows >= block.start) & (rows < block.stop)).any():
                        array[mine[inside]] = file[name][block.start : block.stop][rows[inside] - block.start]

        files.read_file(path, read)
