"""The memory that a run needs."""

from fgsmpi.common.memory import bytes_in_use, require

from .plan import Plan
from .round_run import RECORD_DOUBLES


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
    return bytes_in_use() + shard + each_rank, leader


def _of_measurements(plan: Plan, held: int) -> tuple[float, float]:
    own = [(0.0, 0.0), *(m.memory(held, plan.choices.keeps_sums) for m in plan.exchanging)]
    each_rank, leader = (plan.bytes_on_each_rank + sum(column) for column in zip(*own, strict=True))
    return each_rank, leader


def checkpoint_bytes(plan: Plan, ranks: int) -> float:
    """About what rank 0 writes."""
    held = plan.next_round(range(plan.ensemble.size), ranks).most_held
    return plan.trajectory_bytes * held + _of_measurements(plan, held)[1] / 2
