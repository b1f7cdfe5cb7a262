"""Two ranks against one, beyond start-up. Two separate runs show what the second core is worth."""

import subprocess
import sys
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

import fgsmpi
from tests.driving import Document, example5

from .kernels import morse_job
from .timing import BIN, print_table

_ROUNDS = 25


def _best_seconds(job: Document, phase: str, world: Any) -> list[float]:
    """Of one rank while the other sleeps, of both together, and of both apart."""

    def slowest(works: bool, communicator: Any) -> float:
        seconds = fgsmpi.run(job, communicator).timings[phase] if works else 0.0
        arrival = world.Ibarrier()
        while not arrival.Test():
            time.sleep(0.005)
        return float(max(world.allgather(seconds)))

    rounds = [
        [slowest(world.rank == index % 2, None), slowest(True, world), slowest(True, None)]
        for index in range(_ROUNDS)
    ]
    return list(np.min(rounds, axis=0))


def _rows(world: Any) -> Iterator[list[Any]]:
    for label, job, phase in (
        ("stepping, m = 6, M = 16384, 200 steps", morse_job(6, trajectories=16384), "advance"),
        ("pair sums, m = 6, M = 24576", example5(6, 24576), "pairs"),
    ):
        one, two, apart = _best_seconds(job, phase, world)
        yield [label, one, two, f"{one / two:.2f}×", f"{2 * one / apart:.2f}×"]


def main() -> None:
    subprocess.run([BIN / "mpirun", "-n", "2", sys.executable, "-m", __name__], check=True)


if __name__ == "__main__":
    from mpi4py import MPI

    rows = list(_rows(MPI.COMM_WORLD))
    if MPI.COMM_WORLD.rank == 0:
        print_table(
            "Two ranks", ["work", "1 rank, s", "2 ranks, s", "gain", "gain of two separate runs"], rows
        )
