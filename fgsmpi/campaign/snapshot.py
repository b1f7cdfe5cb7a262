"""Save a simulation to a checkpoint, and restore one from it."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from fgsmpi import RunError
from fgsmpi.compat import format_1
from fgsmpi.engine.loop import Simulation
from fgsmpi.engine.measurement import Sums
from fgsmpi.engine.round_run import Place, RoundRun
from fgsmpi.engine.sums import by_measurement, flattened, restore_sums
from fgsmpi.parallel.team import Team
from fgsmpi.store import checkpoints, files, trajectories

_FINISHED, _IN_ROUND = "finished ", "round "
"""How the names of the arrays start."""


class CheckpointError(RunError):
    """Raised on all ranks at once, so it may be caught."""


def save(
    simulation: Simulation,
    round_sums: dict[str, Sums],
    store: checkpoints.Checkpoints,
    identity: dict[str, Any],
) -> Path:
    """If it cannot, it raises CheckpointError and leaves the earlier checkpoints as they were."""
    team, round_run = simulation.team, simulation.round_run
    facts = identity | {
        "choices": dataclasses.asdict(simulation.plan.choices),
        "steps": simulation.plan.schedule.steps,
        "count": simulation.count,
        "timings": simulation.pacer.timings,
        "round": None,
    }
    arrays = {_FINISHED + name: array for name, array in flattened(simulation.sums).items()}
    arrays |= {_IN_ROUND + name: array for name, array in flattened(round_sums).items()}

    def attempt(action: Callable[[], Any], here: bool = True) -> Any:
        outcome, reason = None, None
        try:
            outcome = action() if here else None
        except (OSError, files.UnreadableError) as error:
            reason = getattr(error, "strerror", None) or str(error)
        if reason := team.first(reason):
            raise CheckpointError(f"cannot write a checkpoint in {store.directory}: {reason}.")
        return team.from_leader(lambda: outcome)

    draft = attempt(store.begin, team.leads)
    try:
        if round_run:
            shard, numbers = round_run.shard, round_run.shard.round.numbers
            facts["round"] = [numbers.start, numbers.stop, *dataclasses.astuple(round_run.place)]
            columns = sum(array.shape[1] for array in shard.arrays)
            stretches = trajectories.lay_out(list(map(shard.round.held, range(team.size))), columns)
            arrays["stretches"] = np.array(stretches)
            attempt(lambda: trajectories.write_rows(draft, stretches[team.rank], shard.arrays))
        attempt(lambda: checkpoints.write_record(draft, facts, arrays), team.leads)
        return attempt(lambda: store.commit(draft), team.leads)
    except CheckpointError:
        team.from_leader(lambda: store.remove([draft]))
        raise


def _on_all(team: Team, action: Callable[[], Any]) -> Any:
    """If any rank finds damage, all raise DamagedError."""
    outcome, damage = None, None
    try:
        with files.as_damage():
            outcome = action()
    except files.DamagedError as error:
        damage = str(error)
    if damage := team.first(damage):
        raise files.DamagedError(damage)
    return outcome


def restore(simulation: Simulation, generation: Path, facts: dict[str, Any]) -> None:
    """After a DamagedError, `simulation` is still a new one."""
    team, plan = simulation.team, simulation.plan
    if facts["steps"] != plan.schedule.steps:
        raise files.DamagedError(f"it is for {facts['steps']} steps, not {plan.schedule.steps}")
    arrays = _on_all(team, lambda: checkpoints.read_arrays(generation) if team.leads else {})
    if facts["format"] == 1:
        round_run = simulation.start_round(range(plan.ensemble.size), 0)
        _on_all(team, lambda: format_1.read_shard(generation, facts, round_run.shard, plan))
        round_run.place = team.from_leader(lambda: format_1.place(facts, arrays, plan))
        _restore_round(simulation, round_run, format_1.round_sums(facts, arrays, plan) if team.leads else {})
    else:
        if facts["round"]:
            first, end, *place = facts["round"]
            round_run = simulation.start_round(range(first, end), facts["count"])
            _read_shard(generation, arrays, round_run, team)
            round_run.place = Place(*place)
            _restore_round(simulation, round_run, _named(arrays, _IN_ROUND))
        simulation.count, simulation.sums = facts["count"], _named(arrays, _FINISHED)
    simulation.pacer.timings = facts["timings"]


def _named(arrays: dict[str, Any], start: str) -> dict[str, Sums]:
    return by_measurement(
        {name[len(start) :]: array for name, array in arrays.items() if name.startswith(start)}
    )


def _read_shard(generation: Path, arrays: dict[str, Any], round_run: RoundRun, team: Team) -> None:
    table = team.from_leader(lambda: arrays["stretches"])
    stretches, shard = [trajectories.Stretch(*row) for row in table.tolist()], round_run.shard
    # A file that rank 0 misses is gone. One that only another rank misses is out of that rank's reach.
    paths = {
        trajectories.file_of(generation, stretch) for stretch in stretches if stretch.end > stretch.first
    }
    _on_all(team, lambda: [files.read_patiently(path, path.stat) for path in paths if team.leads])
    _on_all(team, lambda: trajectories.read_rows(generation, stretches, shard.numbers, shard.arrays))


def _restore_round(simulation: Simulation, round_run: RoundRun, sums: dict[str, Sums]) -> None:
    restore_sums(simulation.plan.measurements, sums, simulation.team)
    simulation.round_run = round_run
