"""python -m benchmarks.second_order [PART...]: the errors of both orders, their estimates, and the cost.

A part is "errors", "cost", or the file of a force field of about six modes, which takes some minutes.
"""

import itertools
import math
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

from fgsmpi.methods.herman_kluk import second_order
from fgsmpi.parallel import threads
from tests.driving import Document, plan, run
from tests.lattice import lattice_errors, psi_job

from .kernels import morse_job, stepping_action
from .timing import best_seconds, print_table

_PERIOD = 461.2
"""Of HCl."""


def _case(
    epsilon: float, mass: Any, formula: str, initial: Document, times: Any, step: float, *grid: Any
) -> Any:
    return psi_job({"epsilon": epsilon, "mass": mass}, formula, initial, times, step, *grid)


def _at(position: Any, momentum: Any = 0.0, exponent: Any = 1.0, **others: Any) -> Document:
    return {"position": position, "momentum": momentum, "exponent": exponent, **others}


_LINE, _SIDE = [-3, 3, 1024], [-2.5, 2.5, 96]
_WKB = {"kind": "wkb", "amplitude": "exp(-12*(x - 0.4)^2)", "phase": "-0.3*x + 0.1*x^3"}
_PAIR = _at([0.6, -0.4], [-0.3, 0.2], [1.4, 0.9])
# fmt: off
CASES = {
    # The job, and the lattice's spacing.
    "quickstart, ε = 0.08": (_case(0.08, 1, "1 - cos(x)", _at(0.5, -0.5, 2), [2], 0.05, _LINE), 0.4),
    "quickstart, ε = 0.01": (_case(0.01, 1, "1 - cos(x)", _at(0.5, -0.5, 2), [2], 0.025, _LINE), 0.4),
    "the tutorial's double well": (
        _case(0.01, 1, "0.25*(x^2 - 1)^2", _at(-1.6, 0, 1.5), [3, 5], 0.05, _LINE), 0.025),
    "two coupled axes, unequal masses": (
        _case(0.04, [1.7, 0.8], "0.6*x^2 + 1 - cos(y) + 0.2*x*y^2", _PAIR, [1.5], 0.1, _SIDE, _SIDE), 0.7),
    "HCl, moved by 0.2 bohr": (
        _case(1, 1785.7, "0.16978*(1 - exp(-0.988*x))^2", _at(0.2, 0, 24.33),
              [_PERIOD, 3 * _PERIOD, 10 * _PERIOD], _PERIOD / 20, [-1.5, 3, 512]), 0.05),
    "iodine, ε = 0.0122": (
        _case(0.0122, 1, "(1 - exp(-x))^2", _at(-0.35, 0, 2**0.5), [15, 30, 60], 0.2,
              [-1.5, 6, 512]), 0.0125),
    "an Eckart barrier near its top": (
        _case(1, 1060, "0.0156185/cosh(1.36*x)^2", _at(-7, 5.22188, 0.5), [1420, 3248], 10,
              [-30, 30, 1024]), 0.05),
    "a pure quartic well": (_case(0.05, 1.3, "x^4/2", _at(0.9, 0, 1.6), [2, 6], 0.05, _LINE), 0.05),
    "a pendulum's wide swing": (_case(0.03, 2.2, "1.4*(1 - cos(x))", _at(1.8, 0, 1.2), [8], 0.1, _LINE), 0.1),
    "a driven Morse well": (
        _case(0.04, 1.5, "2*(1 - exp(-0.6*x))^2 + 0.1*x*sin(0.9*t)", _at(0.2, 0, 1.5), [10], 0.1,
              _LINE), 0.1),
    "far above a barrier": (_case(0.02, 0.8, "0.3*exp(-4*x^2)", _at(-1.5, 1.3), [1.8], 0.02, _LINE), 0.1),
    "across a dip": (_case(0.03, 1.2, "-0.5/cosh(2*x)^2", _at(-1.5, 1), [3], 0.025, _LINE), 0.1),
    "off a soft wall": (_case(0.05, 1.6, "exp(2*x)", _at(-1.5, 1.2, 0.7), [3.5], 0.05, _LINE), 0.1),
    "three quanta": (
        _case(0.02, 1.7, "0.6*x^2 + 0.2*x^4", _at(0.3, 0, 1.4, quanta=3), [5], 0.05, _LINE), 0.15),
    "WKB data": (_case(0.02, 1.7, "0.6*x^2 + 0.2*x^4", _WKB, [1.5], 0.025, _LINE), 0.3),
    "Hénon–Heiles": (
        _case(0.05, 1, "(x^2 + y^2)/2 + 0.2*(x^2*y - y^3/3)", _at([0.6, 0.3]), [6], 0.2, _SIDE, _SIDE), 0.6),
    "a Morse well beside a spring": (
        _case(0.05, [1.4, 0.7], "2*(1 - exp(-0.5*x))^2 + 0.6*(y - 0.2*x^2)^2", _PAIR, [2.5], 0.1,
              _SIDE, _SIDE), 0.6),
}
# fmt: on


def _error_rows() -> Iterator[list[Any]]:
    for name, (job, spacing) in CASES.items():
        results = [run(job, {"sampling.order": order}) for order in (1, 2)]
        times = results[0].diagnostics["time"].searchsorted(results[0]["wavefunction"].time)
        estimates = [result.diagnostics["method_error"][times] for result in results]
        tolerance = float(np.clip(estimates[1].min() / 10, 1e-7, 1e-3))
        reach = 7.0 if tolerance < 1e-6 else 5.5
        errors = lattice_errors(job, spacing, tolerance, reach)
        columns = (errors[0], estimates[0], errors[1], estimates[1], results[0]["wavefunction"].time)
        *cells, when = (" / ".join(f"{value:.2g}" for value in column) for column in columns)
        warned = [
            str(order) for order, each in enumerate(results, 1) if "ψ is off by" in "".join(each.warnings)
        ]
        yield [name, when, *cells, ", ".join(warned)]


def _cost_rows() -> Iterator[list[Any]]:
    shared_from = second_order._SHARED_FROM
    for size, coupling in ((1, "diagonal"), (6, "diagonal"), (3, "dense"), (6, "dense"), (12, "dense")):
        jobs, count = [morse_job(size, coupling) for _ in range(3)], 1024 if size < 6 else 256
        jobs[1]["sampling"]["order"] = jobs[2]["sampling"]["order"] = 2
        first, shared = (stepping_action(job, count, 16) for job in jobs[:2])
        second_order._SHARED_FROM = sys.maxsize
        seconds = best_seconds(first, stepping_action(jobs[2], count, 16), shared, rounds=3)
        second_order._SHARED_FROM = shared_from
        yield [f"m = {size}, {coupling}", *(f"{each / seconds[0]:.1f}×" for each in seconds[1:])]


def variational_autocorrelation(job: Document, times: Any, quanta: int) -> Any:
    """Of a displaced ground state in a polynomial V, in the harmonic states of up to so many quanta."""
    setup = plan(job).model.setup
    assert setup.initial.exact_gaussian
    m, widths = setup.dimension, setup.width / math.sqrt(2)
    chosen = itertools.combinations_with_replacement(range(m + 1), quanta + 2)
    states = sorted((tuple(np.bincount(each, minlength=m + 1)[1:]) for each in chosen), key=sum)
    number, counts, size = (
        {state: k for k, state in enumerate(states)},
        np.array(states),
        math.comb(quanta + m, m),
    )
    x, hamiltonian = [], sparse.csr_array((size, size))
    for axis, unit in enumerate(np.eye(m, dtype=int)):
        above = np.flatnonzero(counts[:, axis])
        below = [number[tuple(state)] for state in counts[above] - unit]
        lowering = sparse.csr_array((np.sqrt(counts[above, axis]), (below, above)), shape=(len(states),) * 2)
        x.append(widths[axis] * (lowering + lowering.T))
        slope = (lowering - lowering.T)[:, :size] * (setup.epsilon / (2 * widths[axis]))
        hamiltonian += slope.T @ slope / (2 * setup.mass[axis])
    for monomial, value in (setup.potential.polynomial() or {}).items():
        sides = [sparse.eye_array(len(states), size, format="csr")] * 2
        for place, axis in enumerate(monomial):
            sides[place % 2] = x[axis] @ sides[place % 2]
        hamiltonian += value * (sides[0].T @ sides[1])
    alpha, roots = (
        setup.initial.exact_gaussian[0] / (2 * widths),
        np.sqrt(np.cumprod([1.0, *range(1, quanta + 1)])),
    )
    start = np.prod(alpha ** counts[:size] / roots[counts[:size]], axis=1) * np.exp(-alpha @ alpha / 2)
    # H is real, so C(t) follows from ψ at half the time.
    halfway = expm_multiply(hamiltonian / (1j * setup.epsilon), start + 0j, 0, times[-1] / 2, len(times))
    return np.sum(halfway**2, axis=1)


def formaldehyde(file: str) -> Document:
    return {
        "potential": {"kind": "force-field", "file": file},
        "initial": {"kind": "vibration", "displacement": 0.5},
        "sampling": {"trajectories": 2**16, "max_prefactor": 100},
        "time": {"stop": "40 fs", "step": "0.5 fs"},
        "observe": [{"kind": "autocorrelation", "every": "1 fs"}],
    }


def _molecule_rows(file: str) -> Iterator[list[Any]]:
    job, shared_from = formaldehyde(file), second_order._SHARED_FROM
    results = {"first order": run(job), "second order": run(job, {"sampling.order": 2})}
    second_order._SHARED_FROM = sys.maxsize
    results["second order, on every trajectory"] = run(job, {"sampling.order": 2})
    second_order._SHARED_FROM = shared_from
    rough, expected = (
        variational_autocorrelation(job, results["first order"]["autocorrelation"].time, n) for n in (9, 11)
    )
    size = np.linalg.norm(expected)
    yield ["the variational C(t), with two quanta fewer", np.linalg.norm(rough - expected) / size, "", "", ""]
    for name, result in results.items():
        found, estimate = result["autocorrelation"], result.diagnostics["method_error"][-1]
        errors = (np.linalg.norm(part) / size for part in (found.value - expected, found.stderr))
        yield [name, *errors, estimate, sum(result.timings.values())]


def main(*parts: str) -> None:
    for part in parts or ("errors", "cost"):
        if part == "errors":
            head = [
                "case",
                "t",
                "first order",
                "its estimate",
                "second order",
                "its estimate",
                "warned at order",
            ]
            print_table("The L² error of ψ", head, _error_rows())
        elif part == "cost":
            head = ["axes", "on every trajectory", "as a job runs it"]
            print_table("A second-order step, over a first-order one", head, _cost_rows())
        else:
            head = ["method", "relative L² error of C(t)", "its error bar", "method_error", "seconds"]
            print_table("A force field from a displaced ground state, over 40 fs", head, _molecule_rows(part))


if __name__ == "__main__":
    threads.default_to_one()
    main(*sys.argv[1:])
