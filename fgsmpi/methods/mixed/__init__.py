"""Mixed quantum–classical dynamics: interference in a few quantum axes, among many classical ones.

A group of trajectories shares one point of the classical axes' Wigner function. The quantum axes are drawn
and weighted as for Herman–Kluk, with R from their own block of the monodromy matrix, and S the whole
action. Pairs are summed within a group, where the classical axes give only the phase of their overlap.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any, cast

import numpy as np
from pydantic import BeforeValidator, Field

from fgsmpi import Count
from fgsmpi.diagnostics.crossings import kink_checks
from fgsmpi.diagnostics.fine_structure import FineStructure
from fgsmpi.diagnostics.verdict import add_verdict
from fgsmpi.diagnostics.weights import Diagnostics, some_steps
from fgsmpi.engine import Findings, Measurement, Schedule, Team
from fgsmpi.job.definition import Job
from fgsmpi.job.tables import Sampling
from fgsmpi.methods.classical.local_error import LocalStepError, LocalStepSearch
from fgsmpi.methods.herman_kluk.accuracy import warn_of_size
from fgsmpi.model.checked_observable import CheckedObservable
from fgsmpi.model.evolution import Evolution

from ..wave_packet import WavePacketMethod
from .coupling import Coupling
from .group_sums import GroupSums, why_not_served
from .groups import Groups
from .quantum_probes import quantum_probes
from .width_probes import WidthProbes

_MOST_AXES = 6
_GROUP = 256
"""Smaller groups have more of the classical axes' points, but a chaotic trajectory then weighs more."""


class MixedSampling(Sampling):
    batch: Count = _GROUP
    quantum_axes: Annotated[
        list[Annotated[Count, Field(ge=1)]],
        BeforeValidator(lambda axes: axes if hasattr(axes, "__len__") else [axes]),
        Field(min_length=1, max_length=_MOST_AXES),
    ]


class MixedQuantumClassical(WavePacketMethod):
    """A group is a batch."""

    tables = {"sampling": MixedSampling}
    step_search = LocalStepSearch
    ensemble: Groups

    @classmethod
    def problems(cls, document: Mapping[str, Any], tables: Mapping[str, Any]) -> list[str]:
        problems, sampling = [], tables["sampling"]
        if sampling and len(set(sampling.quantum_axes)) < len(sampling.quantum_axes):
            problems.append("sampling.quantum_axes: an axis is listed twice.")
        if sampling and sampling.batch not in [2**power for power in range(4, 13)]:
            problems.append("sampling.batch: here it is the size of a group, a power of two from 16 to 4096.")
        if tables["time"] and tables["time"].integrator == "rk4":
            problems.append('time.integrator: method = "mixed" takes "symplectic4" or "verlet".')
        return problems

    @classmethod
    def settled(cls, job: Job, team: Team) -> tuple[Job, Job]:
        """Every replica has as many whole groups."""
        sampling = job.sampling
        group = cast(int, sampling.batch)
        unit = group * sampling.replicas
        count = -(-sampling.trajectories // unit) * unit
        job = replace(job, sampling=sampling.model_copy(update={"batch": group, "trajectories": count}))
        return job, job

    def __init__(self, job: Job) -> None:
        self.model = model = Evolution(job, power=2.0, uses_hessian=False)
        self.ensemble = Groups(job, model)
        self.first_check = self.ensemble.replicas * self.ensemble.batch

    def refusal(self, observable: CheckedObservable) -> str | None:
        if not (reason := why_not_served(observable, self.ensemble)):
            return None
        return (
            f'method = "mixed" cannot give {observable.label}, {reason}. It gives position and momentum on '
            "all axes, and polynomials and marginals on the quantum ones."
        )

    def measurements(self, schedule: Schedule) -> list[Measurement]:
        ensemble, sums = self.ensemble, GroupSums(self.model.observables, self.ensemble, schedule)
        pauses = np.unique([0, schedule.steps, *some_steps(sums.pauses)])
        diagnostics = Diagnostics(pauses, ensemble, schedule, not self.model.depends_on_time, False)
        diagnostics.harmless_loss = 0.005  # Probabilities miss that much, where ψ would miss its root.
        observables = self.model.observables
        count = min(ensemble.size, 16384) if self.tolerances else ensemble.size
        self._probes = quantum_probes(observables, np.union1d(pauses, sums.pauses), ensemble, schedule, count)
        return [
            self._probes,
            WidthProbes(observables, ensemble, schedule),
            FineStructure(ensemble, schedule),
            LocalStepError(pauses, ensemble, schedule),
            diagnostics,
            *kink_checks(ensemble, schedule),
            Coupling(observables, pauses, ensemble, schedule),
            sums,
        ]

    def conclude(self, findings: Findings) -> None:
        probes = self._probes
        diagnosed = np.isin(probes.schedule.times(probes.pauses), findings.diagnostics["time"])
        errors = findings.diagnostics["method_error"]
        findings.diagnostics["method_error"] = errors[diagnosed[: len(errors)]]
        warn_of_size(findings, self.model.observables, probes.by_order[:, diagnosed[: len(errors)]], 1, False)
        add_verdict(findings, "")
