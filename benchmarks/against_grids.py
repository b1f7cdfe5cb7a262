"""Time to an L² error of 2 % in ψ, by trajectories and by split-step, as ε falls.

The torsion potential is separable, so the true solution and the grid that each axis needs come from 1D
solutions. Neither method is told so.
"""

import functools
import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import fft

from tests.driving import Document, exact, example, run

from .timing import best_seconds, print_table

TARGET = 0.02
_POINTS = 32
_LARGEST_TIMED = 2**24


def _job(dimension: int, epsilon: float, span: list[Any]) -> Document:
    observe = [{"kind": "wavefunction", "grid": [span] * dimension}]
    settings = {"system.epsilon": epsilon, "time": {"stop": 2, "step": 0.2}, "observe": observe}
    return example("example1-torsion", settings)


def _span(epsilon: float) -> list[Any]:
    """The packet at the end, to five standard deviations."""
    observe = [{"kind": "position"}, {"kind": "expectation", "formula": "x^2"}]
    moments = exact(_job(1, epsilon, []) | {"observe": observe})
    mean = moments["position"].value.item()
    reach = 5 * math.sqrt(moments["expectation"].value.item() - mean**2)
    return [mean - reach, mean + reach, _POINTS]


def _by_trajectories(job: Document, truth: Any, cell: float) -> tuple[int, float]:
    for count in (2**power for power in range(7, 24)):
        result = run(job, {"sampling.trajectories": count})
        if np.linalg.norm(result["wavefunction"].value[0] - truth) * math.sqrt(cell) <= TARGET:
            return count, sum(result.timings.values())
    raise RuntimeError("the target was not reached")


def _by_grid(line_job: Document, dimension: int) -> tuple[str, float]:
    """Only the steps are timed: not the solver's search for its grid and step, nor its set-up."""
    found = re.search(r"(\d+) points, (\d+) steps", exact(line_job, tolerance=TARGET / dimension).notes[0])
    assert found
    points, steps = map(int, found.groups())
    timed = min(points, fft.prev_fast_len(round(_LARGEST_TIMED ** (1 / dimension))))
    psi, phase = np.ones((2, *[timed] * dimension), dtype=complex)

    def step() -> None:
        np.multiply(fft.fftn(psi, overwrite_x=True), phase, out=psi)
        np.multiply(fft.ifftn(psi, overwrite_x=True), phase, out=psi)

    seconds = best_seconds(step, rounds=3)[0] * steps * (points / timed) ** dimension
    return f"{points}{' ²³'[dimension - 1].strip()} × {steps}{' *' if timed < points else ''}", seconds


def _rows() -> Iterator[list[Any]]:
    for dimension in (1, 2, 3):
        for epsilon in (1e-2, 1e-3, 1e-4):
            span = _span(epsilon)
            line_job = _job(1, epsilon, span)
            line = exact(line_job, tolerance=1e-3)["wavefunction"].value[0]
            truth, cell = (
                functools.reduce(np.multiply.outer, [line] * dimension),
                (span[1] - span[0]) / (_POINTS - 1),
            )
            count, ours = _by_trajectories(_job(dimension, epsilon, span), truth, cell**dimension)
            yield [dimension, f"{epsilon:g}", count, ours, *_by_grid(line_job, dimension)]


def main() -> None:
    head = ["m", "ε", "trajectories", "seconds", "grid × steps", "seconds"]
    print_table("Time to 2 % (* scaled up from a smaller grid)", head, _rows())
