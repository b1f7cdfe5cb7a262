"""Build the program's parts from a job, for measuring or testing them one at a time."""

import tomllib
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import fgsmpi
from fgsmpi.campaign.preparation import prepare
from fgsmpi.common.arrays import Complexes
from fgsmpi.engine.method import Method
from fgsmpi.engine.plan import Plan
from fgsmpi.job.overrides import with_values
from fgsmpi.job.reader import read_job
from fgsmpi.parallel.team import Team
from fgsmpi.reference.comparison import differences

JOBS = Path(__file__).parent.parent / "jobs"
Document = dict[str, Any]


def example(name: str, settings: Document | None = None) -> Document:
    """A job of jobs/, with some dotted keys changed."""
    return with_values(tomllib.loads((JOBS / f"{name}.toml").read_text(encoding="utf-8")), settings or {})


def example5(dimension: int, trajectories: int) -> Document:
    return example(
        "example5",
        {
            "initial.position": dimension**-0.5,
            "initial.momentum": -(dimension**-0.5),
            "initial.exponent": [1 + 0.2 * (axis % 5) for axis in range(1, dimension + 1)],
            "sampling.trajectories": trajectories,
        },
    )


def _method(document: Document, plugins: Any) -> Method:
    job = prepare(read_job(document, Path.cwd(), plugins), Team())[0]
    return job.method.for_job(job)


def plan(document: Document, plugins: Any = ()) -> Plan:
    return Plan(_method(document, plugins), Team())


def final_packets(document: Document) -> tuple[fgsmpi.Setup, fgsmpi.Packets, Complexes]:
    """All the job's packets at its end, with their weights. Packet n is of the replica n mod R."""
    planned = plan(document)
    ensemble, times = planned.ensemble, planned.schedule.span(0, planned.schedule.steps)
    state, origin = ensemble.draw(np.arange(ensemble.size))
    ensemble.stepper.advance(state, times)
    return ensemble.setup, *ensemble.packets(state, origin, times[-1])


def run(document: Document, settings: Document | None = None, plugins: Any = ()) -> fgsmpi.Result:
    """Its warnings stay in the result."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return fgsmpi.run(document, overrides=settings, plugins=plugins)


def exact(document: Document, solver: str | None = None, tolerance: float | None = None) -> fgsmpi.Result:
    return _method(document, ()).solve_exactly(solver, tolerance)


def distances(first: fgsmpi.Result, second: fgsmpi.Result, name: str = "wavefunction") -> list[float]:
    """At each time: the L² distance on a grid, else the Euclidean one."""
    return [row.difference for row in differences(first[name], second[name])]
