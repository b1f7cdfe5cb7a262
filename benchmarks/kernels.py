"""The stepping kernel on one core, beside its NumPy twin and this core's dgemm.

`python -m benchmarks.kernels FILE` instead times a step on that force field.
"""

import functools
import re
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import fgsmpi
from fgsmpi.common.arrays import Floats
from fgsmpi.jit import target
from fgsmpi.parallel import threads
from fgsmpi.potentials.force_field import read_force_field
from fgsmpi.potentials.force_field.constants import factorials
from tests import twins
from tests.driving import Document, plan, run

from .timing import best_seconds, print_table

STEP = 0.05
MORSE = "sum(20*(1 - exp(-0.16*x[i]))^2, i, 1, m)"
COUPLINGS = {
    "diagonal": "0",
    "chain": "sum(0.01*x[i]^2*x[i+1], i, 1, m - 1)",
    "dense": "exp(-sum(x[i]^2, i, 1, m)/m)",
}


def dgemm() -> tuple[Callable[[], Any], float]:
    """A product, and its flops."""
    a, b, out = np.random.default_rng(0).normal(size=(3, 1024, 1024))
    return functools.partial(np.matmul, a, b, out=out), 2 * 1024.0**3


def morse_job(dimension: int, coupling: str = "diagonal", trajectories: int = 4096) -> Document:
    return {
        "system": {"epsilon": 1, "dimension": dimension},
        "potential": {"kind": "formula", "formula": f"{MORSE} + {COUPLINGS[coupling]}"},
        "initial": {"kind": "gaussian", "position": 0.5},
        "sampling": {"trajectories": trajectories},
        "time": {"stop": 10, "step": STEP},
        "observe": [{"kind": "autocorrelation", "times": [10]}],
    }


class NumpyMorse(fgsmpi.Options):
    """The potential MORSE as a plugin author would write it."""

    full_hessian: bool = False

    def build(self, setup: fgsmpi.Setup) -> "NumpyMorse":
        return self

    def evaluate(self, x: Floats, t: float) -> tuple[Floats, Floats, Floats]:
        decay = np.exp(-0.16 * x)
        rise = 1 - decay
        diagonal = 1.024 * decay * (decay - rise)
        hessian = diagonal[:, :, None] * np.eye(x.shape[1]) if self.full_hessian else diagonal
        return 20 * np.einsum("ni,ni->n", rise, rise), 6.4 * decay * rise, hessian


class Plugin:
    @fgsmpi.hookimpl
    def fgsmpi_potentials(self) -> dict[str, type]:
        return {"numpy-morse": NumpyMorse}


def stepping_action(job: Document, count: int, steps: int) -> Callable[[], Any]:
    """The prefactor is formed and recorded after every step."""
    ensemble = plan(job, [Plugin]).ensemble
    state, times = ensemble.draw(np.arange(count))[0], STEP * np.arange(steps + 1)
    return lambda: ensemble.stepper.advance(state.copy(), times, np.ones(steps, dtype=bool))


def _twin_action(job: Document, force: Any, count: int, steps: int) -> Callable[[], Any]:
    ensemble: Any = plan(job).ensemble
    stepper, state = ensemble.stepper, ensemble.draw(np.arange(count))[0]
    setup, times = stepper.setup, STEP * np.arange(steps + 1)
    start = stepper.position(state).copy(), stepper.momentum(state).copy(), setup.mass, setup.frozen_exponent
    force = force or setup.potential.evaluate
    return lambda: twins.Trajectories(*start).advance(force, stepper.integrator, times)


def _stepping_rows() -> Iterator[list[Any]]:
    product, flops = dgemm()
    cases = [(size, "diagonal") for size in (1, 2, 6, 20)] + [(size, "dense") for size in (6, 12, 20, 60)]
    for dimension, coupling in [*cases, (20, "chain"), (60, "chain")]:
        job, dense = morse_job(dimension, coupling), coupling == "dense"
        count, few = (
            (1024 // dimension // 8 * 8 if coupling == "diagonal" else 32),
            max(4096 // dimension**2, 8),
        )
        force = NumpyMorse(full_hessian=True).evaluate if coupling == "diagonal" else None
        ours, twin, blas = best_seconds(
            stepping_action(job, count, 64), _twin_action(job, force, few, 8), product
        )
        ours, twin = ours / (count * 64), twin / (few * 8)
        # Six products of a real and a complex matrix, and one complex LU factorisation.
        share = f"{(24 + 8 / 3) * dimension**3 / ours / (flops / blas):.0%}" if dense else ""
        yield [dimension, coupling, ours * 1e6, twin * 1e6, f"{twin / ours:.1f}×", share]


def _within_jobs(jobs: dict[str, Document]) -> Iterator[list[Any]]:
    """Microseconds for one step of one trajectory, with what is observed on the way."""
    for label, job in jobs.items():
        steps = job["sampling"]["trajectories"] * round(job["time"]["stop"] / job["time"]["step"])
        yield [label, min(run(job).timings["advance"] for _ in range(3)) / steps * 1e6]


def spectrum_job(file: Path, step: float) -> Document:
    """On a force field, as a formula in dimensionless coordinates. `step` is in units of 1/ω_max."""
    field = read_force_field(file)
    omega = np.array(field.frequencies) / max(field.frequencies)
    terms = [f"{value / 2:.17g}*x{mode + 1}^2" for mode, value in enumerate(omega)]
    for modes, value in field.derivatives.items():
        coefficient = value / factorials(modes) / max(field.frequencies)
        terms.append("*".join([f"{coefficient:.17g}", *(f"x{mode + 1}" for mode in modes)]))
    return {
        "system": {"epsilon": 1, "mass": (1 / omega).tolist()},
        "potential": {"kind": "formula", "formula": " + ".join(terms)},
        "initial": {"kind": "gaussian", "position": 0.3},
        "sampling": {"trajectories": 1024, "max_prefactor": 1e6},
        "time": {"stop": 400 * step, "step": step},
        "observe": [{"kind": "spectrum"}],
    }


def _plugin_rows() -> Iterator[list[Any]]:
    job = morse_job(6)
    formula, plugin = best_seconds(
        stepping_action(job, 4096, 32),
        stepping_action(job | {"potential": {"kind": "numpy-morse"}}, 4096, 32),
        rounds=100,
    )
    yield ["a NumPy plugin's step over the formula's, m = 6", f"{plugin / formula:.1f}×"]
    for coupling in COUPLINGS:
        start = time.perf_counter()
        plan(morse_job(60, coupling))
        yield [f"reading and compiling a {coupling} formula, m = 60", f"{time.perf_counter() - start:.2f} s"]


def _assembly_rows() -> Iterator[list[Any]]:
    diagonal: Any
    dense: Any
    diagonal, dense = (plan(morse_job(6, coupling)).ensemble.stepper for coupling in ("diagonal", "dense"))
    listings = {
        "stepping, uncoupled": diagonal.kernel.machine_code.assembly(),
        "stepping, coupled": dense.kernel.machine_code.assembly(),
        "the Morse formula": diagonal.force.assembly(),
    }
    register = "zmm" if target.WIDTH == 8 else "ymm"
    for name, text in listings.items():
        fused = re.findall(r"vfn?m(?:add|sub)\d+([ps])d\s.*", text)
        wide = re.findall(rf"vfn?m(?:add|sub)\d+pd\s.*{register}", text)
        yield [name, f"{len(wide)} of {len(fused)}"]


def main() -> None:
    product, flops = dgemm()
    rate = flops / best_seconds(product)[0]
    print(f"{target.CPU_NAME}, {target.WIDTH} doubles a vector; dgemm runs at {rate / 1e9:.1f} Gflop/s")
    head = ["m", "Hessian", "ours, µs", "NumPy, µs", "gain", "share of dgemm's rate"]
    print_table("A fourth-order step of one trajectory, with its prefactor", head, _stepping_rows())
    limit = {"sampling": {"trajectories": 65536, "max_prefactor": 1e100}}
    jobs = {"m = 1, with max_prefactor": morse_job(1) | limit, "m = 6, dense": morse_job(6, "dense")}
    print_table("A step within a job", ["job", "µs"], _within_jobs(jobs))
    print_table("Potentials", ["work", "cost"], _plugin_rows())
    print_table("Fused multiply-adds that use the widest registers", ["kernel", "count"], _assembly_rows())


if __name__ == "__main__":
    threads.default_to_one()
    spectra = {f"a step of {step}/ω_max": spectrum_job(Path(sys.argv[1]), step) for step in (0.15, 0.3)}
    print_table(f"A spectrum's step on {Path(sys.argv[1]).name}", ["job", "µs"], _within_jobs(spectra))
