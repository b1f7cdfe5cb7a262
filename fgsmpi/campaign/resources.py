"""The memory that a run needs and the machine has, and the time that it will take."""

import contextlib
import functools
import math
import os
import resource
import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from fgsmpi.errors import JobError
from fgsmpi.extension import observables as forms
from fgsmpi.job.definition import Job
from fgsmpi.kernels.layout import SCALARS
from fgsmpi.measure.grid_sum import GridSum
from fgsmpi.measure.linear import LinearSums
from fgsmpi.measure.ordering import NormalOrder
from fgsmpi.measure.tiles import PairTiles
from fgsmpi.sampling.shard import ORIGIN_LENGTH, Shard, chunk_length
from fgsmpi.simulation.loop import LEG_DOUBLES, LONGEST_LEG
from fgsmpi.simulation.plan import Plan


def size_text(size: float) -> str:
    power = min(max(int(math.log10(max(size, 1)) // 3), 2), 5)
    return f"{size / 1000**power:.3g} {'MGTP'[power - 2]}B"


def node_memory() -> int:
    """Bytes, within this process's control groups, which is how Slurm and containers limit it."""
    found = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[2].lstrip("/"))
            for level in (group, *group.parents):
                for limit in (
                    Path("/sys/fs/cgroup", level, "memory.max"),
                    Path("/sys/fs/cgroup/memory", level, "memory.limit_in_bytes"),
                ):
                    if limit.is_file() and (text := limit.read_text().strip()).isdecimal():
                        found.append(int(text))
    return min(found)


def _resident_bytes() -> int:
    """Now, where the system tells: the peak may be a parent's, or that of a caller's earlier work."""
    with contextlib.suppress(OSError):
        return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def require_memory(each_rank: float, leader_extra: float, ranks_on_node: int) -> None:
    needed, available = each_rank * ranks_on_node + leader_extra, node_memory()
    if needed > available:
        on_grids = leader_extra > each_rank * ranks_on_node
        key, remedy = (
            ("observe", "Use fewer grid points, times or replicas")
            if on_grids
            else ("sampling.trajectories", "Use fewer trajectories or more nodes")
        )
        raise JobError(
            f"{key}: the job needs {size_text(needed)} of memory on a node that has "
            f"{size_text(available)}. {remedy}."
        )


def least_memory(job: Job, ranks: int) -> float:
    """A bound that needs nothing built or compiled."""
    return 8 * job.sampling.trajectories / ranks * (4 * (job.system.dimension or 1) + SCALARS + ORIGIN_LENGTH)


def _pair_tiles(plan: Plan) -> PairTiles:
    probe = plan.model.probe
    return PairTiles(
        plan.pair_tracks, NormalOrder(plan.model.setup, probe.position[0], probe.momentum[0]), probe
    )


def stored_bytes(plan: Plan) -> float:
    """Values and errors at all times. A series keeps every replica."""
    total = 0.0
    for track in plan.tracks:
        observable = track.observable
        real = isinstance(observable, forms.GridObservable) and forms.is_quadratic(observable)
        copies = plan.ensemble.replicas if isinstance(observable, forms.SeriesObservable) else 1
        total += (16 if real else 8 + 16 * copies) * math.prod(track.shape) * len(track.steps)
    return total


def memory(plan: Plan, ranks: int) -> tuple[float, float]:
    """Bytes on each rank at its peak, and what rank 0 needs on top."""
    ensemble, dimension, replicas = plan.ensemble, plan.model.setup.dimension, plan.ensemble.replicas
    held = math.ceil(ensemble.size / ranks)
    shard = (
        8 * held * (ensemble.stepper.layout.state_length + ORIGIN_LENGTH) + ensemble.stepper.workspace_bytes
    )
    workspace, leader_workspace = [0.0], 0.0
    if plan.pair_tracks:
        tiles = _pair_tiles(plan)
        rows = 16 * held * (tiles.row_length * (1 + 2 / replicas) + tiles.mixed_count + dimension + 1)
        ratios = max((math.prod(track.shape) for track in plan.of_form(forms.PairObservable)), default=0)
        workspace.append(rows + 64 * tiles.height * tiles.width * ratios)
    for track in plan.tracks:
        values, observable = math.prod(track.shape), track.observable
        if isinstance(observable, forms.LinearObservable):
            record = min(held, chunk_length(dimension)) * (2 * dimension + 2)
            workspace.append(
                8 * min(record * min(len(track.steps), LONGEST_LEG), LEG_DOUBLES) + 48 * replicas * values
            )
        elif isinstance(observable, forms.GridObservable):
            points = math.prod(observable.grid.shape)
            fields = 16 * points * (1 + dimension * observable.uses_gradient)
            workspace.append(48 * points)
            leader_workspace = max(
                leader_workspace,
                fields * (replicas + 2) + 24 * replicas * values * forms.is_quadratic(observable),
            )
    return _resident_bytes() + shard + max(workspace), stored_bytes(plan) + leader_workspace


def _seconds(action: Callable[[], object]) -> float:
    """The better of two calls, since the first may compile."""
    elapsed = []
    for _ in range(2):
        start = time.perf_counter()
        action()
        elapsed.append(time.perf_counter() - start)
    return min(elapsed)


def core_seconds(plan: Plan) -> dict[str, float]:
    """By phase, for the whole job on one core, from timing a few of its trajectories here."""
    ensemble, stepper = plan.ensemble, plan.ensemble.stepper
    few = ensemble.draw(np.arange(2))[0]
    steps = min(plan.schedule.steps, 16)
    slow = (
        _seconds(lambda: stepper.advance(few.copy(), plan.schedule.span(0, min(steps, 1)), allow_nan=True))
        > 0.01
    )
    count = 2 if slow else min(ensemble.size, chunk_length(stepper.setup.dimension), 2048)
    shard = Shard(ensemble, 0, ensemble.size // count)
    rows, share = slice(0, count), ensemble.size / count
    seconds = {"sample": _seconds(lambda: shard.sample(plan.schedule)) * ensemble.size / len(shard.state)}
    times = plan.schedule.span(0, min(steps, 2) if slow else steps)
    stepping = _seconds(lambda: stepper.advance(shard.state[rows].copy(), times, allow_nan=True))
    seconds["advance"] = stepping * share * plan.schedule.steps / max(len(times) - 1, 1)
    batch = shard.batch(rows, 0.0)
    for track in plan.of_form(forms.LinearObservable):
        sums = LinearSums([track], ensemble, track.steps[0])
        seconds["advance"] += (
            _seconds(functools.partial(sums.add, track.steps[0], batch)) * share * len(track.steps)
        )
    for track in plan.of_form(forms.GridObservable):
        summed, parts = (
            GridSum(track.observable.grid, stepper.setup),
            1 + stepper.setup.dimension * track.observable.uses_gradient,
        )
        each_time = (
            _seconds(functools.partial(summed.add, batch.packets, batch.weight)) * share
            + 3 * _seconds(summed.take) * ensemble.replicas
        )
        seconds["grids"] = seconds.get("grids", 0.0) + each_time * parts * len(track.steps)
    if plan.pair_tracks:
        tiles = _pair_tiles(plan)
        packets, factors = tiles.rows(batch.packets, batch.weight)
        bras, kets = (np.arange(size) % count for size in (min(tiles.height, 1024), min(tiles.width, 1024)))
        arguments = (
            packets[bras],
            factors[bras],
            tiles.pack_bras(packets[bras]),
            packets[kets],
            tiles.pack_kets(packets[kets]),
        )
        seconds["pairs"] = (
            _seconds(lambda: tiles.sum(*arguments))
            / (len(bras) * len(kets))
            * plan.pairs_a_time
            * len(plan.pair_steps)
        )
    return seconds
