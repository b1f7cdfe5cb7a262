"""The command as a whole: start-up, two ranks against one, growth with M, and memory."""

import re
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from .driving import Document, exact, example, example5
from .kernels import morse_job
from .timing import Process, print_table, process


def _best(job: Document, ranks: int = 1, rounds: int = 3) -> Process:
    return min((process(job, ranks) for _ in range(rounds)), key=lambda run: run.seconds)


def _spent(job: Document, phases: str, ranks: int = 1) -> float:
    """The time of these phases, which leaves start-up out."""
    timings = process(job, ranks).result.timings
    return float(sum(timings.get(phase, 0) for phase in phases.split()))


def _two_at_once(job: Document, phases: str) -> float:
    """Two separate runs show what the machine's second core is worth."""
    with ThreadPoolExecutor(2) as pool:
        return max(pool.map(_spent, [job] * 2, [phases] * 2))


def _start_up_rows() -> Iterator[list[Any]]:
    job = example("example5")
    with tempfile.TemporaryDirectory() as cache:
        yield ["Example 5, the first time, with compilation", process(job, cache=cache).seconds]
    yield ["Example 5, after that", _best(job, rounds=5).seconds]
    yield ["`--help`", min(process(job, command="--help").seconds for _ in range(5))]
    job = example5(16, 131072)
    run = process(job, ranks=2)
    error = np.mean((run.result["position"].value - exact(job)["position"].value) ** 2)
    yield [f"Example 5 at m = 16, M = 131072, on 2 ranks; mean square error of ⟨x⟩ {error:.1e}", run.seconds]


def _speed_up_rows() -> Iterator[list[Any]]:
    for label, job, phase in (
        ("stepping, m = 6, M = 131072, 200 steps", morse_job(6, trajectories=131072), "advance"),
        ("pair sums, m = 6, M = 40960", example5(6, 40960), "pairs"),
    ):
        rounds = [[_spent(job, phase), _spent(job, phase, 2), _two_at_once(job, phase)] for _ in range(8)]
        one, two, separate = np.min(rounds, axis=0)
        yield [label, one, two, f"{one / two:.2f}×", f"{2 * one / separate:.2f}×"]


def _growth_rows() -> Iterator[list[Any]]:
    linear = example(
        "quickstart", {"observe": [example("quickstart")["observe"][0], {"kind": "autocorrelation"}]}
    )
    for label, job, phases in (
        ("ψ and the autocorrelation, from M = 16384", linear, "sample advance grids"),
        ("Example 5's pair sums, from M = 12800", example("example5"), "pairs"),
    ):
        larger = job | {"sampling": {"trajectories": 10 * job["sampling"]["trajectories"]}}
        usual, tenfold = np.min([[_spent(job, phases), _spent(larger, phases)] for _ in range(2)], axis=0)
        yield [label, usual, tenfold, f"{tenfold / usual:.1f}×"]


def _memory_rows() -> Iterator[list[Any]]:
    wavefunction = [example("quickstart")["observe"][0]]
    jobs = {
        "ψ in 1D, M = 10⁷": example("quickstart", {"sampling.trajectories": 10**7, "observe": wavefunction}),
        "Example 2": example("example2-low"),
        "Example 5, M = 65536": example5(6, 65536),
        "a dense Hessian, m = 20, M = 131072": morse_job(20, "dense", 131072)
        | {"time": {"stop": 0.05, "step": 0.05}, "observe": [{"kind": "autocorrelation"}]},
    }
    for label, job in jobs.items():
        found = re.search(r"memory: (\S+) ([MG])B", process(job, command="check").output)
        assert found
        predicted, run = float(found[1]) * (1000 if found[2] == "G" else 1), process(job)
        peak = run.peak_bytes / 1e6
        yield [label, f"{predicted:.0f}", f"{peak:.0f}", f"{predicted / peak - 1:+.0%}", run.seconds]


def main() -> None:
    print_table("Whole processes", ["command", "seconds"], _start_up_rows())
    print_table(
        "Two ranks",
        ["work", "1 rank, s", "2 ranks, s", "gain", "gain of two separate runs"],
        _speed_up_rows(),
    )
    print_table("Ten times the trajectories", ["work", "M, s", "10 M, s", "growth"], _growth_rows())
    print_table("Memory", ["job", "`check`, MB", "peak, MB", "miss", "seconds"], _memory_rows())
