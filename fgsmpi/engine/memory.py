"""The memory that a run needs, and that the machine has."""

import contextlib
import itertools
import math
import os
import resource
import sys
from collections.abc import Iterator
from pathlib import Path

from fgsmpi import JobError

from .plan import Plan
from .round_run import RECORD_DOUBLES

_MAPPED, _RESIDENT, _DATA = 0, 1, 5
"""Columns of /proc/self/statm."""
_PROCESS_LIMITS = {"-v": (resource.RLIMIT_AS, _MAPPED), "-d": (resource.RLIMIT_DATA, _DATA)}


def size_text(size: float) -> str:
    power = min(max(int(math.log10(max(size, 1)) // 3), 2), 5)
    return f"{size / 1000**power:.3g} {'MGTP'[power - 2]}B"


def _group_limits(process: Path = Path("/proc/self")) -> Iterator[int]:
    """Of this process's control groups and those above them, wherever they are mounted."""
    groups = [line.split(":", 2)[1:] for line in (process / "cgroup").read_text().splitlines()]
    mounts = [line.split() for line in (process / "mountinfo").read_text(errors="replace").splitlines()]
    for (controllers, group), mount in itertools.product(groups, mounts):
        root, folder, kind = mount[3], mount[4], mount[-3]
        if (kind == "cgroup2" and not controllers) or (kind == "cgroup" and "memory" in controllers):
            # In a container, the mount may start part of the way down.
            inner = Path(group).relative_to(root) if Path(group).is_relative_to(root) else Path()
            for level, name in itertools.product((inner, *inner.parents), ("max", "limit_in_bytes")):
                limit = Path(folder, level, f"memory.{name}")
                if os.access(limit, os.R_OK) and (text := limit.read_text().strip()).isdecimal():
                    yield int(text)


def node_memory() -> int:
    """Bytes, within this process's control groups, which is how Slurm and containers limit it."""
    found = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    with contextlib.suppress(OSError):
        found += _group_limits()
    return min(found)


def _bytes_in_use(column: int = _RESIDENT) -> int:
    """Now, where the system tells: the peak may be a parent's, or that of a caller's earlier work."""
    with contextlib.suppress(OSError):
        return int(Path("/proc/self/statm").read_text().split()[column]) * os.sysconf("SC_PAGE_SIZE")
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def require(wanted: float, key: str, remedy: str, by_one_rank: float | None = None) -> None:
    """Refuse a job that wants more bytes than a node has, or than one process may take."""
    if wanted > (available := node_memory()):
        raise JobError(
            f"{key}: the job needs {size_text(wanted)} of memory on a node that has "
            f"{size_text(available)}. {remedy}."
        )
    for flag, (kind, column) in _PROCESS_LIMITS.items():
        limit = resource.getrlimit(kind)[0]
        # These limits also count what is reserved and never used.
        size = (by_one_rank or wanted) + _bytes_in_use(column) - _bytes_in_use()
        if limit != resource.RLIM_INFINITY and size > limit:
            raise JobError(
                f"{key}: the job needs {size_text(size)} of memory in a process that `ulimit {flag}` "
                f"holds to {size_text(limit)}. {remedy}, or raise that limit."
            )


def require_for(plan: Plan, ranks: int, count: int, ranks_on_node: int) -> None:
    each_rank, leader_extra = needed(plan, ranks, count)
    key, remedy = plan.method.memory_remedy
    if plan.sums_pairs and each_rank * ranks_on_node >= leader_extra:
        key, remedy = "sampling.batch", "Use a smaller batch, or more nodes"
    require(each_rank * ranks_on_node + leader_extra, key, remedy, each_rank + leader_extra)


def needed(plan: Plan, ranks: int, count: int) -> tuple[float, float]:
    """For `count` trajectories: bytes on each rank at its peak, and what rank 0 needs on top."""
    ensemble, held = plan.ensemble, plan.next_round(range(count), ranks).most_held
    chunk = min(held, ensemble.chunk_length)
    record = min(chunk * ensemble.stepper.columns.recorded * len(plan.recorded), RECORD_DOUBLES)
    shard = plan.trajectory_bytes * (held + 2 * chunk) + 8 * record + ensemble.stepper.workspace_bytes
    each_rank, leader = _of_measurements(plan, held)
    return _bytes_in_use() + shard + each_rank, leader


def _of_measurements(plan: Plan, held: int) -> tuple[float, float]:
    own = [(0.0, 0.0), *(m.memory(held, plan.choices.keeps_sums) for m in plan.exchanging)]
    each_rank, leader = (plan.bytes_on_each_rank + sum(column) for column in zip(*own, strict=True))
    return each_rank, leader


def checkpoint_bytes(plan: Plan, ranks: int) -> float:
    """About what rank 0 writes."""
    held = plan.next_round(range(plan.ensemble.size), ranks).most_held
    return plan.trajectory_bytes * held + _of_measurements(plan, held)[1] / 2
