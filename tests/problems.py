"""Jobs that the tests check and the benchmarks time."""

from typing import Any

import numpy as np

from tests.driving import Document, exact, example

_MODES = ((0.45, 0.8), (0.6, -0.5), (0.52, 0.3))
"""The steepness and the start of each sort of Morse mode."""
_DEPTH, _MASS = 2.0, 1.3
MANY_MORSE_MODES = {
    "system": {"epsilon": 1, "dimension": 12},
    "potential": {"kind": "morse", "depth": 25, "steepness": "sqrt(0.02)"},
    "initial": {"kind": "gaussian", "position": 1},
    "sampling": {"trajectories": 1024},
    "time": {"stop": 180, "step": 0.3},
}
"""Their autocorrelation is lost in noise by the end."""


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


def spread_job(dimension: int) -> Document:
    """A packet on top of a barrier, which by the end has spread over a few hundred of its widths."""
    return {
        "system": {"epsilon": 1e-4, "dimension": dimension},
        "potential": {"kind": "formula", "formula": "sum(cos(x[i]), i, 1, m)"},
        "initial": {"kind": "gaussian", "position": 0.0},
        "sampling": {"trajectories": 16384},
        "time": {"stop": 4, "step": 0.02},
        "observe": [{"kind": "position"}],
    }


def two_slits_in_eight_dimensions(trajectories: int) -> Document:
    """Two packets that meet along x1, in a well that does not couple it to the seven other axes."""
    slits = [
        {"kind": "gaussian", "position": [side] + [0.2] * 7, "exponent": 1.3, "coefficient": 0.5**0.5}
        for side in (-0.5, 0.5)
    ]
    others = "sum(1.3*(1 - cos(x[i])) + 0.05*x[i]*x[i-1], i, 3, 8) + 0.65*x2^2"
    return {
        "system": {"epsilon": 0.02, "mass": 1.3},
        "potential": {"kind": "formula", "formula": f"1.3*(1 - cos(x1)) + {others}"},
        "initial": {"kind": "mixture", "components": slits},
        "sampling": {"trajectories": trajectories},
        "time": {"stop": 1.6, "step": 0.2},
        "observe": [{"kind": "marginal", "axes": 1, "grid": [[-0.4, 0.4, 101]]}],
    }


BAND_WITH_EQUAL_FREQUENCIES = {
    "system": {"epsilon": 0.05},
    "potential": {
        "kind": "formula",
        "formula": "3 + ((x-0.2)^2+1.3*y^2+1.7*(z+0.3)^2)/2 + 0.03*(x^4+y^4+z^4)",
    },
    "initial": {
        "kind": "vibration",
        "temperature": 0.04,
        "position": 0.1,
        "potential": {
            "kind": "formula",
            "formula": "(x^2+y^2+z^2)/2 + 0.2*((x-y)^2+(y-z)^2+(z-x)^2) + 0.03*(x^4+y^4+z^4) "
            "+ 0.05*(x^3+y^3+z^3)",
        },
    },
    "sampling": {"trajectories": 512},
    "observe": [{"kind": "band", "width": 0.02}],
}
"""Two modes of its first surface have one frequency, so rounding decides which pair a BLAS finds."""
