"""What the paper does not measure: the distance from exact solutions."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.timing import print_table
from fgsmpi.reference.comparison import differences
from tests.driving import distances, exact, example, run


def _example_rows() -> Iterator[list[Any]]:
    for name in ("quickstart", "example3", "example4-free", "example4-harmonic", "branches", "superposition"):
        job = example(name)
        result, truth = run(job), exact(job)
        for kind in (kind for kind in ("wavefunction", "current") if kind in result):
            worst = max(differences(result[kind], truth[kind]), key=lambda row: row.difference)
            yield [
                name,
                kind,
                job["sampling"]["trajectories"],
                f"{worst.difference:.4f}",
                f"{worst.error:.4f}",
            ]


def _example_2_rows() -> Iterator[list[Any]]:
    for name in ("example2-low", "example2-high"):
        job = example(name, {"observe[1].kind": "wavefunction"})
        truth = exact(job, tolerance=1e-3)
        for exponent in (1, 2):
            errors = distances(run(job, {"sampling.frozen_exponent": exponent}), truth)
            yield [name, exponent, *(f"{error:.3f}" for error in errors)]


def _method_error_rows() -> Iterator[list[Any]]:
    observe = [{"kind": "wavefunction", "grid": [[-2.5, 2.5, 512]]}]
    settings = {"sampling.trajectories": 2**21, "sampling.replicas": 4, "time": {"stop": 2, "step": 0.1}}
    for epsilon in 0.08 / 2 ** np.arange(4):
        job = example("quickstart", settings | {"system.epsilon": epsilon, "observe": observe})
        (row,) = differences(run(job)["wavefunction"], exact(job, tolerance=1e-6)["wavefunction"])
        yield [f"{epsilon:g}", f"{row.difference:.2e}", f"{row.error:.0e}", row.difference / epsilon]


def _dimension_rows() -> Iterator[list[Any]]:
    """Uncoupled Morse modes of anharmonicity 0.01, whose autocorrelation is a power of one mode's."""
    job = {
        "system": {"epsilon": 1},
        "potential": {"kind": "morse", "depth": 25, "steepness": 0.02**0.5},
        "initial": {"kind": "gaussian", "position": 1},
        "sampling": {"trajectories": 4096},
        "time": {"stop": 20 * np.pi, "step": 0.3},
        "observe": [{"kind": "autocorrelation", "times": [20 * np.pi]}],
    }
    one_mode = exact(job)["autocorrelation"].value.item()
    for dimension in (3, 6, 12, 24):
        results = [run(job, {"system.dimension": dimension, "sampling.seed": seed}) for seed in range(8)]
        misses = [abs(result["autocorrelation"].value.item() - one_mode**dimension) for result in results]
        yield [dimension, f"{np.sqrt(np.mean(np.square(misses))):.2g}"]


def main() -> None:
    print_table("With the defaults", ["job", "observable", "M", "L² error", "error bar"], _example_rows())
    print_table(
        "Example 2, L² error of ψ", ["job", "γ", "first time", "second", "third", "fourth"], _example_2_rows()
    )
    print_table("The method's own error", ["ε", "L² error", "error bar", "error / ε"], _method_error_rows())
    print_table("An autocorrelation after 10 periods", ["m", "root-mean-square error"], _dimension_rows())
