"""The method's own error, with no sampling: a lattice of starting points, against the grid solver."""

import math
from typing import Any

import numpy as np

import fgsmpi
from fgsmpi.methods.herman_kluk.grids.grid_sum import GridSum
from fgsmpi.propagation.compiled_stepper import CompiledStepper
from tests.driving import Document, exact, plan


def psi_job(
    system: Document, formula: str, initial: Document, times: Any, step: float, *grid: Any
) -> Document:
    return {
        "system": system,
        "potential": {"kind": "formula", "formula": formula},
        "initial": {"kind": "gaussian"} | initial,
        "time": {"stop": times[-1], "step": step},
        "observe": [{"kind": "wavefunction", "grid": list(grid), "times": list(times)}],
    }


def lattice_errors(job: Document, spacing: float, tolerance: float, reach: float = 7.0) -> Any:
    """(order, time): ψ's relative L² errors. `spacing` is in packet widths, and `reach` in deviations."""
    planned, reference = plan(job), exact(job, tolerance=tolerance)["wavefunction"]
    setup, m = planned.model.setup, planned.model.setup.dimension
    *drawn, _, probability = setup.initial.draw(setup.uniforms(4096, setup.initial.uniforms))
    mean = np.average(np.hstack(drawn), axis=0, weights=probability)
    deviation = np.sqrt(2 * np.average((np.hstack(drawn) - mean) ** 2, axis=0, weights=probability))
    steps = spacing * np.concatenate([setup.width, setup.epsilon / setup.width])
    lines = [
        np.arange(-reach * each, reach * each, step) for each, step in zip(deviation, steps, strict=True)
    ]
    offsets = np.stack(np.meshgrid(*lines), axis=-1).reshape(-1, 2 * m)
    q, p = np.hsplit(mean + offsets[np.linalg.norm(offsets / deviation, axis=1) < reach], 2)
    weight = np.exp(setup.initial.log_overlap(q, p)) * (spacing**2 / (2 * math.pi)) ** m
    summed, errors = GridSum(fgsmpi.Grid(job["observe"][0]["grid"]), setup), []
    for gain in (0, 1):
        stepper = CompiledStepper(setup, planned.ensemble.stepper.integrator, 1e6, q[:2], gain=gain)
        state, marks = stepper.start(q, p), [0, *planned.schedule.steps_at(reference.time)]
        for first, last, psi in zip(marks, marks[1:], reference.value, strict=False):
            stepper.advance(state, planned.schedule.span(first, last))
            live = np.isfinite(factor := stepper.factor(state))
            packets = fgsmpi.Packets(stepper.position(state)[live], stepper.momentum(state)[live])
            summed.add(packets, (weight * factor)[live])
            errors.append(np.linalg.norm(summed.take() - psi) / np.linalg.norm(psi))
    return np.reshape(errors, (2, -1))
