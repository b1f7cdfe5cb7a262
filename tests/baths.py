"""A Morse mode among other modes: the jobs, and their exact ⟨x⟩(t) and ⟨x²⟩(t)."""

import itertools
import math
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import jv

from tests.driving import Document

DEPTH, STEEPNESS, START, STOP = 12.0, math.sqrt(1 / 24), 1.5, 157.5
"""The frequency is 1, and the packet gathers again at t = 48π."""
MORSE = f"{DEPTH}*(1 - exp(-{STEEPNESS!r}*x))^2"
TIMES = np.arange(0, STOP + 1, 1.5)


def mixed_job(formula: str, exponents: Any, parameters: Any = None, groups: int = 32) -> Document:
    return {
        "system": {"epsilon": 1},
        "potential": {"kind": "formula", "formula": f"{MORSE} + {formula}", "parameters": parameters or {}},
        "initial": {
            "kind": "gaussian",
            "position": [START] + [0] * len(exponents),
            "exponent": [1, *exponents],
        },
        "sampling": {
            "estimator": "mixed",
            "quantum_axes": [1],
            "trajectories": 512 * groups,
            "max_prefactor": 20,
        },
        "time": {"stop": STOP, "step": 0.375},
        "observe": [
            {"kind": "position", "every": 1.5},
            {"kind": "expectation", "formula": "x^2", "every": 1.5},
        ],
    }


def classical(job: Document) -> Document:
    return job | {"sampling": {"estimator": "classical", "trajectories": 8192}}


def ohmic_modes(count: int, friction: float) -> tuple[Any, Any]:
    """Evenly spaced frequencies from 0.4 to 1.6, and couplings for J(ω) = friction · ω."""
    frequencies = 0.4 + 1.2 * (np.arange(count) + 0.5) / count
    return frequencies, frequencies * math.sqrt(2 / math.pi * friction * 1.2 / count)


def ohmic_job(frequencies: Any, couplings: Any, groups: int = 32) -> Document:
    formula = "sum((w[i]*x[i+1] - c[i]*x/w[i])^2/2, i, 1, m - 1)"
    return mixed_job(
        formula, frequencies.tolist(), {"w": frequencies.tolist(), "c": couplings.tolist()}, groups
    )


def quartic_job(coupling: float, groups: int = 64) -> Document:
    """Two quartic modes that shift the Morse mode's frequency."""
    formula = f"0.18*y^2 + 0.01*y^4 + 1.125*z^2 + 0.02*z^4 + {coupling}*{MORSE}*(y^2 + z^2)"
    return mixed_job(formula, [0.6, 1.5], groups=groups)


def _levels(potential: Any, x: Any, count: int) -> tuple[Any, Any]:
    """The lowest, on a grid by the sinc functions' kinetic energy."""
    gaps = np.subtract.outer(*[np.arange(len(x))] * 2)
    kinetic = np.where(gaps, (-1.0) ** gaps / np.maximum(gaps**2, 1), math.pi**2 / 6) / (x[1] - x[0]) ** 2
    energies, states = np.linalg.eigh(kinetic + np.diag(potential))
    return energies[:count], states[:, :count]


def _moments(
    bath_energies: Any, coupling: Any, bath_start: Any, through: str, stiffness: float, times: Any
) -> Any:
    """For H = Morse + stiffness x²/2 + the bath + coupling · `through`, by Chebyshev's expansion in time."""
    x = np.linspace(-6, 18, 160)
    morse = DEPTH * (1 - np.exp(-STEEPNESS * x)) ** 2
    energies, states = _levels(morse + stiffness * x**2 / 2, x, 12)
    operators = {name: states.T * f @ states for name, f in (("x", x), ("x²", x**2), ("Morse", morse))}
    packet = np.exp(-((x - START) ** 2) / 2) @ states
    psi = np.outer(bath_start, packet / np.linalg.norm(packet)) + 0j
    diagonal = np.add.outer(bath_energies, energies)
    spread = np.ptp(diagonal) / 2 + abs(coupling).sum(axis=0).max() * np.linalg.norm(operators[through], 2)
    diagonal, angle, moments = diagonal - (diagonal.max() + diagonal.min()) / 2, spread * times[1], []
    for _ in times:
        moments.append([np.vdot(psi, psi @ operators[k]).real for k in ("x", "x²")])
        before, term, psi = 0, psi, jv(0, angle) * psi
        for order in range(1, int(angle + 5 * angle ** (1 / 3)) + 4):
            applied = (diagonal * term + coupling @ term @ operators[through]) / spread
            before, term = term, min(order, 2) * applied - before
            psi = psi + 2 * (-1j) ** order * jv(order, angle) * term
    return np.transpose(moments)


def ohmic_moments(
    frequencies: Any, couplings: Any, quanta: int, temperature: float = 0, times: Any = TIMES
) -> Any:
    """In the bath's states of up to so many quanta. Those that a warm one holds are followed one by one."""
    size = len(frequencies)
    chosen = itertools.combinations_with_replacement(range(size + 1), quanta)
    counts = np.array([np.bincount(each, minlength=size + 1)[1:] for each in chosen])
    number, (above, modes) = {tuple(state): k for k, state in enumerate(counts)}, np.nonzero(counts)
    below = [number[tuple(state)] for state in counts[above] - np.eye(size, dtype=int)[modes]]
    elements = -couplings[modes] * np.sqrt(counts[above, modes] / (2 * frequencies[modes]))
    lowering, energies = (
        sparse.csr_array((elements, (below, above)), (len(counts),) * 2),
        counts @ frequencies,
    )
    weights = np.exp(-energies / temperature) if temperature else 1.0 * (energies == 0)
    held, stiffness = np.flatnonzero(weights > 3e-3), np.sum((couplings / frequencies) ** 2)
    starts = (np.arange(len(counts)) == state for state in held)
    each = [_moments(energies, lowering + lowering.T, start, "x", stiffness, times) for start in starts]
    return np.average(each, axis=0, weights=weights[held])


def quartic_moments(coupling: float) -> Any:
    y, modes = np.linspace(-8, 8, 80), []
    for square, fourth, exponent in ((0.18, 0.01, 0.6), (1.125, 0.02, 1.5)):
        energies, states = _levels(square * y**2 + fourth * y**4, y, 9)
        start = np.exp(-exponent * y**2 / 2) @ states
        modes.append(
            (energies[::2], (states.T * y**2 @ states)[::2, ::2], start[::2] / np.linalg.norm(start))
        )
    (first, first_square, first_start), (second, second_square, second_start) = modes
    squares = np.kron(first_square, np.eye(5)) + np.kron(np.eye(5), second_square)
    energies = np.add.outer(first, second).ravel()
    return _moments(energies, coupling * squares, np.kron(first_start, second_start), "Morse", 0, TIMES)
