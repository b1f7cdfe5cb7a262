"""The pair, grid and Sobol kernels on one core: beside NumPy and BLAS."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import fgsmpi
from fgsmpi.methods.herman_kluk.grids.grid_sum import GridSum
from fgsmpi.sequences.streams import Streams
from tests import twins
from tests.driving import Document, example, example5, final_packets, run
from tests.problems import spread_job

from .timing import best_seconds, print_table

BATCH, REPLICAS = 16384, 16
FILLED_GRID = [[0, 1, 64]] * 3


def torsion_job(dimension: int, trajectories: int) -> Document:
    """Packets of width 0.1 about x = 0.5."""
    return {
        "system": {"epsilon": 0.01, "dimension": dimension},
        "potential": {"kind": "torsion"},
        "initial": {"kind": "gaussian", "position": 0.5},
        "sampling": {"trajectories": trajectories, "power": 1},
        "time": {"stop": 0.05, "step": 0.01},
        "observe": [{"kind": "autocorrelation"}],
    }


def _numpy_pair_seconds(job: Document) -> float:
    setup, packets, weight = final_packets(job | {"sampling": {"trajectories": 1024}})
    root = np.sqrt(setup.frozen_exponent)
    sides = [(packets.position * root, packets.momentum / root, weight)] * 2
    return best_seconds(lambda: twins.pair_sums(sides[0], sides[1], setup.epsilon))[0] / 1024**2


def _pair_rows() -> Iterator[list[Any]]:
    """From the time of a job's whole pair phase, the best of several runs."""
    jobs = {f"Example 5, m = {size}": example5(size, BATCH) for size in (6, 16)}
    jobs |= {f"spread, m = {size}": spread_job(size) for size in (1, 2)}
    pairs = BATCH**2 * (REPLICAS - 1) / (2 * REPLICAS)
    for label, job in jobs.items():
        ours = min(run(job).timings["pairs"] for _ in range(5)) / pairs
        yield [label, ours * 1e9, _numpy_pair_seconds(job) * 1e9]


def _grid_seconds(job: Document, axes: list[Any], few: int) -> list[float]:
    """For one packet: ours, NumPy's, and zgemm's on factors that are ready."""
    setup, packets, weight = final_packets(job | {"observe": [{"kind": "autocorrelation"}]})
    grid = fgsmpi.Grid(axes)
    summed, total = GridSum(grid, setup), np.zeros(grid.shape, dtype=complex)
    some = packets.position[:few], packets.momentum[:few], weight[:few]
    coordinates, product = list(grid.coordinates().values()), total.reshape(-1, grid.shape[-1]).copy()
    left, right = (np.full((few, length), 1 + 2j) for length in product.shape)

    def whole_sum() -> None:
        summed.add(packets, weight)
        summed.move_to(total)

    ours, twin, blas = best_seconds(
        whole_sum,
        lambda: twins.grid_sum(*some, coordinates, setup.frozen_exponent, setup.epsilon),
        lambda: np.matmul(left.T, right, out=product),
    )
    return [ours / len(weight), twin / few, blas / few]


def _grid_rows() -> Iterator[list[Any]]:
    line, plane = [[-np.pi, np.pi, 4096]], [[-np.pi, np.pi, 512]] * 2
    cases: dict[str, tuple[Document, list[Any], int]] = {}
    for exponent in (1, 2):
        settings = {"sampling.frozen_exponent": exponent, "sampling.power": 1, "sampling.trajectories": 2048}
        cases[f"4096 points, γ = {exponent}"] = example("example1-torsion", settings), line, 512
        cases[f"512² points, γ = {exponent}"] = example("example2-low", settings), plane, 1024
    cases["2048² points, of which the packets reach a corner"] = (
        torsion_job(2, 1024),
        [[0, 40, 2048]] * 2,
        256,
    )
    cases["64³ points, which the packets fill"] = torsion_job(3, 2048), FILLED_GRID, 1024
    for label, (job, axes, few) in cases.items():
        ours, twin, blas = _grid_seconds(job, axes, few)
        # The rates compare only where both do the same sum, with no window to spare us points.
        share = f"{blas / ours:.0%}" if axes is FILLED_GRID else ""
        yield [label, ours * 1e6, f"{twin * 1e6:.0f}", f"{twin / ours:.1f}×", share]


def _sobol_seconds(coordinates: int, points: int) -> float:
    streams = Streams(1, REPLICAS, coordinates)
    indices, replicas = np.divmod(10**8 + np.arange(points), REPLICAS)
    return best_seconds(lambda: streams.points(replicas, indices))[0] / (points * coordinates)


def main() -> None:
    print_table("A pair", ["job", "ours, ns", "NumPy, ns"], _pair_rows())
    head = ["grid", "ours, µs", "NumPy, µs", "gain", "share of zgemm's rate"]
    print_table("A packet on a grid", head, _grid_rows())
    sobol = ([size, _sobol_seconds(size, points) * 1e9] for size, points in ((2, 8192), (600, 256)))
    print_table("A scrambled Sobol coordinate", ["coordinates of a point", "ns"], sobol)
