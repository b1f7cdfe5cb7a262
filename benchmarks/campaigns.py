"""Large runs: growth with M, bounded memory, a tolerance, and stopping at the wall time."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from tests.driving import Document, exact, example, example5

from .kernels import morse_job
from .timing import print_table, process

_SLOW_POTENTIAL = """
import time
import numpy as np
import fgsmpi

class Slow(fgsmpi.Options):
    def build(self, setup):
        return self

    depends_on_time: bool = False

    def evaluate(self, x, t):
        time.sleep(0.2 * bool(t))
        return np.sum(1 - np.cos(x), axis=1), np.sin(x)

@fgsmpi.hookimpl
def fgsmpi_potentials():
    return {"slow": Slow}
"""


def _growth_rows() -> Iterator[list[Any]]:
    def seconds(count: int) -> float:
        job = example5(3, count) | {"observe": [{"kind": "position"}]}
        return float(sum(process(job).result.timings.values()))

    # Means, since a long run cannot pick the machine's best moments as a short one can.
    before, tenfold, after = seconds(131072), seconds(1310720), seconds(131072)
    usual = (before + after) / 2
    yield ["position at m = 3, from M = 131072", usual, tenfold, f"{tenfold / usual:.1f}×"]


def _large_rows() -> Iterator[list[Any]]:
    observe = [{"kind": "autocorrelation", "every": 0.1}]
    run = process(example("quickstart", {"sampling.trajectories": 10**8, "observe": observe}), ranks=2)
    yield ["an autocorrelation in 1D", run.result.trajectories, run.seconds, run.peak_bytes // 10**6]
    job = example("example5", {"sampling": {}, "observe": [{"kind": "position", "tolerance": 1e-4}]})
    run = process(job, ranks=2)
    error = np.mean((run.result["position"].value - exact(job)["position"].value) ** 2)
    label = f"Example 5 to a tolerance of 1e-4; mean square error of ⟨x⟩ {error:.1e}"
    yield [label, run.result.trajectories, run.seconds, run.peak_bytes // 10**6]


def _wall_time_rows(folder: Path) -> Iterator[list[Any]]:
    (folder / "slow.py").write_text(_SLOW_POTENTIAL, encoding="utf-8")
    slow: Document = {"plugins": [folder / "slow.py"], "potential": {"kind": "slow"}}
    torsion = {"system": {"epsilon": 0.01, "dimension": 3}, "potential": {"kind": "torsion"}}
    grid = [{"kind": "wavefunction", "grid": [[0, 1, 64]] * 3}]
    jobs = {
        "ψ on 64³ points": example(
            "quickstart", torsion | {"sampling.trajectories": 2**20, "time.stop": 0.05, "observe": grid}
        ),
        "all pairs of M = 4·10⁶": example5(6, 4 * 10**6)
        | {"sampling": {"trajectories": 4 * 10**6, "batch": "all"}, "time": {"stop": 0}},
        "dense steps at m = 60": morse_job(60, "dense", 16384),
        "a potential of 0.2 s a call, 78 calls a step": morse_job(6) | slow,
        "the search for a step on it": morse_job(6) | slow | {"time": {"stop": 10}},
    }
    for label, job in jobs.items():
        run = process(job, ranks=2, flags=["--walltime", "6s"], status=75)
        yield [label, run.seconds, "no" if run.result is None else "yes"]


def main() -> None:
    print_table("Ten times the trajectories", ["work", "M, s", "10 M, s", "growth"], _growth_rows())
    print_table("Large runs on two ranks", ["job", "M", "seconds", "peak of a rank, MB"], _large_rows())
    with tempfile.TemporaryDirectory() as folder:
        head = ["job", "seconds", "a checkpoint"]
        print_table("Two ranks, with --walltime 6s", head, _wall_time_rows(Path(folder)))
