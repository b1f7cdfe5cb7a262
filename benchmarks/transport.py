"""Classical transport: its accuracy and time in hundreds of dimensions, and a revival that it misses."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .driving import Document, exact, example, run
from .timing import print_table, process

_MODES = ((0.45, 0.8), (0.6, -0.5), (0.52, 0.3))
"""The steepness and the start of each sort of Morse mode."""
_DEPTH, _MASS = 2.0, 1.3


def _morse_job(formula: str, parameters: Any, position: Any, exponent: Any) -> Document:
    return {
        "system": {"epsilon": 0.005, "mass": _MASS},
        "potential": {"kind": "formula", "formula": formula, "parameters": parameters},
        "initial": {"kind": "gaussian", "position": position, "exponent": exponent},
        "sampling": {"estimator": "classical", "trajectories": 16384},
        "time": {"stop": 20, "step": 0.2},
        "observe": [{"kind": "position", "every": 2}],
    }


def turned_morse_modes(dimension: int) -> tuple[Document, Any]:
    """A job whose Morse modes y are the axes x in a mirror, which couples them all; and its exact ⟨x⟩(t)."""
    sorts = np.arange(dimension) % len(_MODES)
    steepness, start = np.array(_MODES)[sorts].T
    exponent = steepness * np.sqrt(2 * _DEPTH * _MASS)
    normal = np.linspace(1, 2, dimension) / np.linalg.norm(np.linspace(1, 2, dimension))
    mirror = np.eye(dimension) - 2 * np.outer(normal, normal)
    matrix = mirror @ np.diag(exponent) @ mirror
    formula = f"sum({_DEPTH}*(1 - exp(-a[i]*(x[i] - 2*n[i]*sum(n[j]*x[j], j, 1, m))))^2, i, 1, m)"
    job = _morse_job(
        formula,
        {"a": steepness.tolist(), "n": normal.tolist()},
        (mirror @ start).tolist(),
        ((matrix + matrix.T) / 2).tolist(),
    )
    alone = [
        _morse_job(f"{_DEPTH}*(1 - exp(-a*x))^2", {"a": steepness[k]}, start[k], exponent[k])
        for k in range(len(_MODES))
    ]
    modes = np.hstack([exact(one, tolerance=1e-2)["position"].value for one in alone])
    return job, modes[:, sorts] @ mirror


def relative_error(found: Any, expected: Any) -> float:
    """The largest at any time and on any axis, over the largest value."""
    return float(np.abs(found - expected).max() / np.abs(expected).max())


def revival() -> Document:
    """The Morse oscillator of jobs/, whose packet spreads round the well, and gathers again at t = 80π."""
    observe = [{"kind": "position", "times": [0, 2 * np.pi, 20 * np.pi, 40 * np.pi, 79 * np.pi, 80 * np.pi]}]
    return example("morse-spectrum", {"observe": observe, "time": {"stop": 80 * np.pi, "step": 0.25}})


def _dimension_rows() -> Iterator[list[Any]]:
    for dimension in (30, 300):
        job, expected = turned_morse_modes(dimension)
        done = process(job, ranks=2)
        error = relative_error(done.result["position"].value, expected)
        yield [f"{dimension} Morse modes, all coupled", f"{error:.3%}", done.seconds]
    chain = example("classical-chain")
    yield ["jobs/classical-chain.toml: 300 axes", "", min(process(chain, ranks=2).seconds for _ in range(3))]


def _revival_rows() -> Iterator[list[Any]]:
    job = revival()
    columns = [run(job, {"sampling.estimator": name})["position"] for name in ("unbiased", "classical")]
    expected = exact(job, tolerance=3e-3)["position"]
    for index, time in enumerate(expected.time):
        found = [f"{column.value[index, 0]:.3f} ± {column.stderr[index, 0]:.3f}" for column in columns]
        yield [f"{time:.1f}", f"{expected.value[index, 0]:.3f}", *found]


def main() -> None:
    head = ["job, with M = 16384 and 100 steps", "largest error of ⟨x⟩", "seconds on 2 ranks"]
    print_table("Classical transport", head, _dimension_rows())
    print_table("⟨x⟩ through a revival", ["t", "exact", "pair sums", "classical"], _revival_rows())
