"""Tables 1 to 4."""

import math
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

import fgsmpi
from benchmarks.timing import print_table
from fgsmpi.common.arrays import Floats
from fgsmpi.job.overrides import with_values
from fgsmpi.methods.herman_kluk.grids.grid_sum import GridSum
from tests.driving import Document, distances, exact, example, example5, final_packets, run

from . import DEFAULTS, PAPER_SETTINGS, STATIONARY_PHASE, printed

_GRID = [[-math.pi, math.pi, 4096]]
_LARGE = 150_000
"""The paper's M₀."""


def _mean_distance(job: Document, count: int, truth: fgsmpi.Result, seed: int, repeats: int = 30) -> float:
    """Replicas are independent, so one run with 30 times as many of them holds 30 runs."""
    sampling = {
        "trajectories": repeats * count,
        "replicas": repeats * job["sampling"]["replicas"],
        "seed": seed,
    }
    setup, packets, weight = final_packets(
        job | {"sampling": job["sampling"] | sampling, "observe": [_NOTHING]}
    )
    summed, found = GridSum(fgsmpi.Grid(_GRID), setup), []
    for repeat in range(repeats):
        mine = np.arange(len(weight)) % sampling["replicas"] // job["sampling"]["replicas"] == repeat
        summed.add(fgsmpi.Packets(packets.position[mine], packets.momentum[mine]), weight[mine])
        found.append(np.linalg.norm(summed.take() / count - truth["wavefunction"].value[0]))
    return float(np.mean(found)) * math.sqrt(2 * math.pi / 4095)


_NOTHING = {"kind": "autocorrelation", "times": [0]}


def sampling_errors(name: str) -> dict[str, Floats]:
    """Prints Table 1 or 2 for this job, and returns its errors by setting, (M, ε)."""
    papers = PAPER_SETTINGS | (STATIONARY_PHASE if example(name)["initial"]["kind"] == "wkb" else {})
    rerun, defaults, offsets = [], [], []
    for column, epsilon in enumerate(printed.EPSILONS):
        job = example(name, {"system.epsilon": epsilon, "observe.wavefunction.grid": _GRID})
        large, truth = run(job, papers | {"sampling.trajectories": _LARGE}), exact(job, tolerance=1e-3)
        seeds = list(enumerate(printed.COUNTS, 1 + 10 * column))
        ours = with_values(job, DEFAULTS | {"sampling.power": 1})
        rerun.append([_mean_distance(with_values(job, papers), count, large, seed) for seed, count in seeds])
        defaults.append([_mean_distance(ours, count, truth, seed) for seed, count in seeds])
        offsets.append(distances(large, truth)[0])
    errors = {
        "paper": np.array(printed.SAMPLING_ERRORS[name]),
        "rerun": np.transpose(rerun),
        "defaults": np.transpose(defaults),
    }
    cells = np.stack(list(errors.values()), axis=-1)
    rows = [
        [count, *(" / ".join(f"{value:.3f}" for value in cell) for cell in row)]
        for count, row in zip(printed.COUNTS, cells, strict=True)
    ]
    rows.append(["M₀ against exact", *(f"{offset:.3f}" for offset in offsets)])
    print_table(f"{name}: {' / '.join(errors)}", ["M", *(f"ε = {value}" for value in printed.EPSILONS)], rows)
    misses = np.abs(errors["rerun"] / errors["paper"] - 1)
    print(f"\nThe rerun is off the paper by {misses.mean():.0%} on average, and {misses.max():.0%} at most.")
    return errors


def _example_5(job: Document, settings: Document, repeats: int = 60) -> list[float]:
    """Mean square errors of a component of ⟨x⟩ and of ⟨p⟩, and the seconds of one run."""
    truth, start = exact(job), time.perf_counter()
    results = [run(job, settings | {"sampling.seed": seed}) for seed in range(repeats)]
    seconds = (time.perf_counter() - start) / repeats
    squares = [[(result[name].value - truth[name].value) ** 2 for result in results] for name in truth]
    return [*np.mean(squares, axis=(1, 2, 3)), seconds]


def _example_5_rows() -> Iterator[list[Any]]:
    for (dimension, count), paper in printed.EXAMPLE_5.items():
        job = example5(dimension, count)
        columns = zip(paper, _example_5(job, PAPER_SETTINGS), _example_5(job, DEFAULTS), strict=True)
        cells = (
            " / ".join(f"{v:{style}}" for v in values)
            for values, style in zip(columns, (".2e", ".2e", ".3g"), strict=True)
        )
        yield [dimension, count, *cells]


def example_5() -> None:
    head = ["m", "M", "position", "momentum", "seconds"]
    print_table("Tables 3 and 4: paper / rerun / defaults", head, _example_5_rows())
