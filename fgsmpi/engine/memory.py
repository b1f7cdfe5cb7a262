"""The memory that a run needs, and that the machine has."""

import contextlib
import math
import os
import resource
import sys
from pathlib import Path

from fgsmpi.errors import JobError

from .passage import RECORD_DOUBLES
from .plan import Plan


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


def require(wanted: float, key: str, remedy: str) -> None:
    """Refuse a job that wants more bytes than a node has."""
    if wanted > (available := node_memory()):
        raise JobError(
            f"{key}: the job needs {size_text(wanted)} of memory on a node that has "
            f"{size_text(available)}. {remedy}."
        )


def require_for(plan: Plan, ranks: int, count: int, ranks_on_node: int) -> None:
    each_rank, leader_extra = needed(plan, ranks, count)
    wanted = each_rank * ranks_on_node + leader_extra
    if plan.sums_pairs and each_rank * ranks_on_node >= leader_extra:
        require(wanted, "sampling.batch", "Use a smaller batch, or more nodes")
    require(wanted, *plan.method.memory_remedy)


def needed(plan: Plan, ranks: int, count: int) -> tuple[float, float]:
    """For `count` trajectories: bytes on each rank at its peak, and what rank 0 needs on top."""
    ensemble, held = plan.ensemble, plan.next_round(range(count), ranks).most_held
    chunk = min(held, ensemble.chunk_length)
    record = min(chunk * ensemble.stepper.columns.recorded * len(plan.recorded), RECORD_DOUBLES)
    shard = plan.trajectory_bytes * (held + 2 * chunk) + 8 * record + ensemble.stepper.workspace_bytes
    each_rank, leader = _of_measurements(plan, held)
    return _resident_bytes() + shard + each_rank, leader


def _of_measurements(plan: Plan, held: int) -> tuple[float, float]:
    own = [(0.0, 0.0), *(m.memory(held, plan.choices.keeps_sums) for m in plan.exchanging)]
    each_rank, leader = (plan.bytes_on_each_rank + sum(column) for column in zip(*own, strict=True))
    return each_rank, leader


def checkpoint_bytes(plan: Plan, ranks: int) -> float:
    """About what rank 0 writes."""
    held = plan.next_round(range(plan.ensemble.size), ranks).most_held
    return plan.trajectory_bytes * held + _of_measurements(plan, held)[1] / 2
