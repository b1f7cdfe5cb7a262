"""The command as a whole: memory, start-up, and the cost of observing."""

import compileall
import functools
import re
import tempfile
from collections.abc import Iterator
from typing import Any

import numpy as np

from tests.driving import Document, exact, example, example5, run

from .kernels import morse_job
from .timing import ROOT, Process, best_seconds, print_table, process


def _best(job: Document, ranks: int = 1, rounds: int = 3) -> Process:
    return min((process(job, ranks) for _ in range(rounds)), key=lambda done: done.seconds)


def _start_up_rows() -> Iterator[list[Any]]:
    job = example("example5")
    # As pip does when it installs a wheel. A checkout may be set never to keep its bytecode.
    compileall.compile_dir(ROOT / "fgsmpi", quiet=1)
    with tempfile.TemporaryDirectory() as cache:
        yield ["Example 5, the first time, with compilation", process(job, cache=cache).seconds]
    yield ["Example 5, after that", _best(job, rounds=5).seconds]
    yield ["`--help`", min(process(job, command="--help").seconds for _ in range(5))]
    job = example5(16, 131072)
    done = process(job, ranks=2)
    error = np.mean((done.result["position"].value - exact(job)["position"].value) ** 2)
    yield [f"Example 5 at m = 16, M = 131072, on 2 ranks; mean square error of ⟨x⟩ {error:.1e}", done.seconds]


def _observing_rows() -> Iterator[list[Any]]:
    """Whole jobs of 200 steps in Morse modes, run from Python, so with their set-up but no imports."""
    for dimension, trajectories in ((1, 2**18), (6, 2**15), (20, 2**13)):
        once = morse_job(dimension, trajectories=trajectories)
        every = once | {"observe": [{"kind": "autocorrelation"}]}
        cases = [(job, limit) for limit in ({}, {"sampling.max_prefactor": 1000}) for job in (once, every)]
        seconds = best_seconds(*(functools.partial(run, *case) for case in cases), rounds=5)
        ratios = seconds[1] / seconds[0], seconds[2] / seconds[0], seconds[3] / seconds[1]
        yield [dimension, trajectories, seconds[0], *(f"{ratio:.2f}×" for ratio in ratios)]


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
        predicted, done = float(found[1]) * (1000 if found[2] == "G" else 1), process(job)
        peak = done.peak_bytes / 1e6
        yield [label, f"{predicted:.0f}", f"{peak:.0f}", f"{predicted / peak - 1:+.0%}", done.seconds]


def main() -> None:
    # First, since a child's peak memory is at least this process's.
    print_table("Memory", ["job", "`check`, MB", "peak, MB", "miss", "seconds"], _memory_rows())
    print_table("Whole processes", ["command", "seconds"], _start_up_rows())
    head = ["m", "M", "observed once, s", "every step, over once"]
    head += ["max_prefactor over without: once", "every step"]
    print_table("The cost of observing the autocorrelation", head, _observing_rows())
