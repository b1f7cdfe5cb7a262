"""Coupled surfaces: a step against its NumPy twin, whole commands, and the growth of time and memory.

`python -m benchmarks.coupled LVC.template` times that model in place of the random one of SO₂'s sizes.
"""

import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fgsmpi.job.overrides import with_values
from tests.driving import Document, example, plan
from tests.surface_models import spin_boson, triatomic, twin_of, write_template

from .timing import best_seconds, print_table, process


def step_microseconds(job: Document, count: int, steps: int, with_twin: bool = False) -> list[float]:
    """For each trajectory and step, once they have left their start: ours, and perhaps the twin's."""
    planned = plan(job)
    ensemble, times = planned.ensemble, planned.schedule.span(0, steps)
    stepper: Any = ensemble.stepper
    state = ensemble.draw(np.arange(count))[0]
    stepper.advance(state, times)
    costs = [best_seconds(lambda: stepper.advance(state.copy(), times), rounds=2)[0] / steps]
    if with_twin:
        twin, decoherence = twin_of(ensemble, state), stepper.rule.decoherence
        costs += best_seconds(
            lambda: twin.switching_step(times[1], decoherence) if decoherence else twin.mash_step(times[1]),
            rounds=5,
        )
    return [1e6 * seconds / count for seconds in costs]


def _step_rows(template: Path) -> Iterator[list[Any]]:
    for name, job in (
        ("fewest switches, 13 states in 3 modes", triatomic(template)),
        ("MASH, the spin–boson model with 100 modes", spin_boson()),
    ):
        ours, twin = step_microseconds(job, 512, 200, with_twin=True)
        yield [name, ours, twin, twin / ours]


def _command_rows(template: Path) -> Iterator[list[Any]]:
    for name, job in (
        ("13 states, 700 fs in steps of 0.5 fs", triatomic(template)),
        ("the same, with the step that it chooses", triatomic(template) | {"time": {"stop": "700 fs"}}),
        ("`jobs/exciton-transfer.toml`: 7 states in 700 modes, 1 ps", example("exciton-transfer")),
    ):
        done = process(job, ranks=2)
        yield [name, done.result.trajectories, done.result["population"].stderr.max(), done.seconds]


def _size_rows() -> Iterator[list[Any]]:
    for size in (2, 8, 32, 100, 200):
        constant, strengths = np.random.default_rng(0).normal(size=(size, size)), np.linspace(-1, 1, size)
        matrix = (constant + constant.T) / size**0.5
        job = with_values(
            spin_boson(10), {"potential.matrix": matrix.tolist(), "bath[1].couples": strengths.tolist()}
        )
        count, steps = max(2048 // size**2, 1) * 8, max(400 // size // (1 + size // 100), 1)
        lapack = best_seconds(partial(np.linalg.eigh, np.array([matrix] * count)), rounds=2)[0]
        yield [size, *step_microseconds(job, count, steps), 1e6 * lapack / count]


def main(given: Path | None = None) -> None:
    with tempfile.TemporaryDirectory() as folder:
        write_template(Path(folder))
        template = given or Path(folder, "LVC.template")
        print_table("A step on one core, µs", ["", "ours", "NumPy twin", "ratio"], _step_rows(template))
        print_table(
            "Whole commands on 2 ranks", ["", "M", "largest error bar", "seconds"], _command_rows(template)
        )
    rows = ([modes, *step_microseconds(spin_boson(modes), 256, 200)] for modes in (100, 200, 400, 800))
    print_table("A MASH step of the spin–boson model", ["modes", "µs"], rows)
    print_table("A MASH step in 10 modes", ["states", "µs", "LAPACK's eigenvectors alone, µs"], _size_rows())
    jobs = {
        count: with_values(spin_boson(), {"time.stop": 0.1, "sampling.trajectories": count})
        for count in (2**14, 2**16, 2**18)
    }
    print_table(
        "Peak memory of the spin–boson model",
        ["M", "MB"],
        ([m, process(job).peak_bytes / 1e6] for m, job in jobs.items()),
    )


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve() if sys.argv[1:] else None)
