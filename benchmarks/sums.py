"""The pair and grid sums on one core, beside their NumPy twins."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import fgsmpi
from fgsmpi.measure.grid_sum import GridSum
from fgsmpi.measure.pair_sums import PairSum
from fgsmpi.parallel.team import Team

from . import baselines
from .driving import Document, example, example5, simulate
from .timing import best_seconds, print_table


def pair_seconds(dimension: int) -> list[float]:
    """For one pair: ours, and NumPy's."""
    simulation = simulate(example5(dimension, 16 * 1024))
    batch = simulation.shard.batch(slice(0, 1024), 0.5)
    root = np.sqrt(simulation.plan.model.setup.frozen_exponent)
    packets = batch.packets.position * root, batch.packets.momentum / root, batch.weight

    summed = PairSum(simulation.plan.tracks, simulation.shard, 0.5, False, Team(), None)

    def last_turn() -> None:
        summed.partial.next_ket = 15 * 1024
        summed.turn()

    ours, twin = best_seconds(last_turn, lambda: baselines.pair_sums(packets, packets, 0.0256), rounds=100)
    assert summed.done
    return [ours / (15 * 1024**2), twin / 1024**2]


def _grid_seconds(job: Document, axes: list[Any], few: int) -> list[float]:
    """For one packet: ours, and NumPy's."""
    simulation = simulate(job | {"observe": [{"kind": "autocorrelation"}]})
    setup, grid, count = simulation.plan.model.setup, fgsmpi.Grid(axes), 2048
    batch, summed = simulation.shard.batch(slice(0, count), 0.0), GridSum(grid, setup)
    some = batch.packets.position[:few], batch.packets.momentum[:few], batch.weight[:few]
    coordinates = list(grid.coordinates().values())

    def whole_sum() -> None:
        summed.add(batch.packets, batch.weight)
        summed.take()

    ours, twin = best_seconds(
        whole_sum,
        lambda: baselines.grid_sum(*some, coordinates, setup.frozen_exponent, setup.epsilon),
    )
    return [ours / count, twin / few]


def _sum_rows() -> Iterator[list[Any]]:
    line, plane = [[-np.pi, np.pi, 4096]], [[-np.pi, np.pi, 512]] * 2
    measured = {f"a pair, m = {size}": pair_seconds(size) for size in (1, 6, 16)}
    for label, exponent in (("γ = 1", 1), ("γ = 2", 2)):
        settings = {"sampling.frozen_exponent": exponent, "sampling.power": 1, "sampling.trajectories": 2048}
        measured[f"a packet on 4096 points, {label}"] = _grid_seconds(
            example("example1-torsion", settings), line, 512
        )
        measured[f"a packet on 512² points, {label}"] = _grid_seconds(
            example("example2-low", settings), plane, 1024
        )
    for label, (ours, twin) in measured.items():
        yield [label, f"{ours * 1e9:.4g}", f"{twin * 1e9:.0f}", f"{twin / ours:.1f}×"]


def main() -> None:
    print_table("Sums", ["work", "ours, ns", "NumPy, ns", "gain"], _sum_rows())
