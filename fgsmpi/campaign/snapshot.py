"""Save a simulation to a checkpoint, and restore one from it."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from fgsmpi.errors import RunError
from fgsmpi.measure.pair_sums import PartialSum
from fgsmpi.simulation.loop import Simulation
from fgsmpi.store import checkpoints, files


class CheckpointError(RunError):
    """Raised on all ranks at once, so it may be caught."""


def save(
    simulation: Simulation, store: checkpoints.Checkpoints, fallback: Path | None, identity: dict[str, Any]
) -> Path:
    """If it cannot, it raises CheckpointError and leaves the earlier checkpoints as they were."""
    team, shard, diagnostics, partial = (
        simulation.team,
        simulation.shard,
        simulation.diagnostics,
        simulation.partial_sum,
    )
    tracks = simulation.plan.tracks
    arrays = {"twins": simulation.twins.saved(), "diagnostics": np.array(diagnostics.rows)}
    if partial:
        arrays["pair_sums"] = team.sum(partial.sums.copy())
    for index, track in enumerate(tracks):
        arrays[f"value_{index}"], arrays[f"stderr_{index}"] = track.measured()
    facts = identity | {
        "ranks": team.size,
        "longest_step": simulation.plan.step,
        "steps": simulation.plan.schedule.steps,
        "step": simulation.step,
        "counts": [track.count for track in tracks],
        "next_ket": partial.next_ket if partial else None,
        "initial_norm": diagnostics.initial_norm,
        "largest_step_error": diagnostics.largest_step_error,
        "warnings": diagnostics.warnings,
        "timings": simulation.timings,
    }

    def attempt(action: Callable[[], Any], here: bool = True) -> Any:
        outcome, reason = None, None
        try:
            outcome = action() if here else None
        except OSError as error:
            reason = error.strerror or str(error)
        if reason := team.first(reason):
            raise CheckpointError(f"cannot write a checkpoint in {store.directory}: {reason}.")
        return team.from_leader(lambda: outcome)

    draft = attempt(store.begin, team.leads)
    try:
        attempt(lambda: checkpoints.write_shard(draft, team.rank, shard.state, shard.origin))
        attempt(lambda: checkpoints.write_record(draft, facts, arrays), team.leads)
    except CheckpointError:
        team.from_leader(lambda: store.discard(draft))
        raise
    return attempt(lambda: store.commit(draft, fallback), team.leads)


def restore(simulation: Simulation, generation: Path, facts: dict[str, Any]) -> str | None:
    """Returns what is wrong with the checkpoint, if anything; `simulation` is then still a new one."""
    team, shard, plan, failure = simulation.team, simulation.shard, simulation.plan, None
    try:
        if facts["steps"] != plan.schedule.steps:
            raise ValueError(f"it is for {facts['steps']} steps, not {plan.schedule.steps}")
        checkpoints.read_shard(
            generation, facts["ranks"], plan.ensemble.size, team.rank, team.size, (shard.state, shard.origin)
        )
        arrays = checkpoints.read_record(generation, with_arrays=True)[1] if team.leads else {}
    except files.DAMAGE as error:
        failure = f"the checkpoint {generation} is damaged ({error})"
    if failure := team.first(failure):
        return failure
    twins, rows, sums = team.from_leader(
        lambda: (arrays["twins"], arrays["diagnostics"], arrays.get("pair_sums"))
    )
    simulation.sampled, simulation.step, simulation.timings = True, facts["step"], facts["timings"]
    diagnostics = simulation.diagnostics
    simulation.twins.restore(twins)
    diagnostics.largest_step_error, diagnostics.rows = facts["largest_step_error"], rows.tolist()
    diagnostics.warnings, diagnostics.initial_norm = facts["warnings"], tuple(facts["initial_norm"])
    if sums is not None:
        simulation.partial_sum = PartialSum(facts["next_ket"], sums * team.leads)
    for index, (track, count) in enumerate(zip(plan.tracks, facts["counts"], strict=True)):
        if team.leads:
            track.append(arrays[f"value_{index}"], arrays[f"stderr_{index}"], keep=True)
        track.count = count
    return None
