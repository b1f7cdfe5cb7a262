"""Nonadiabatic dynamics: classical nuclei on coupled electronic states.

V(x) is a Hermitian matrix in a diabatic basis. A trajectory starts from the Wigner function, as under
classical transport, and carries amplitudes that follow V(x(t)). A rule gives its force and its hops.
"""

from dataclasses import replace
from typing import cast

import numpy as np

from fgsmpi import JobError, Result
from fgsmpi.diagnostics.weights import Diagnostics, some_steps
from fgsmpi.engine import Findings, Measurement, Schedule, Team
from fgsmpi.job.definition import Job
from fgsmpi.model.checked_observable import CheckedObservable
from fgsmpi.model.evolution import Evolution
from fgsmpi.observables.population import Population
from fgsmpi.plugin_api.checked_matrix import CheckedMatrix

from ..classical import ClassicalTransport
from ..classical.averages import Averages, Weights
from ..classical.wigner import CorrectedHusimiPoints, wigner_points
from .companions import Companions
from .coupled_ensemble import CoupledEnsemble
from .coupled_stepper import CoupledStepper
from .halving import MeanStepSearch
from .rules import Electronic, Rule, VerletTime
from .tallies import Hops, Populations


class Nonadiabatic(ClassicalTransport):
    tables = {"electronic": Electronic, "time": VerletTime}
    potential_type = CheckedMatrix
    solvers = ("split-step",)  # type: ignore[assignment]
    step_search = MeanStepSearch
    judges_step_by_halving = False
    ensemble: CoupledEnsemble

    @classmethod
    def settled(cls, job: Job, team: Team) -> tuple[Job, Job]:
        """Among the degenerate components of a multiplet, MASH's most populated state has no meaning."""
        table = job.own_tables["electronic"]
        if table.rule is None:
            labels = cast(CheckedMatrix, job.setup().potential).matrix.labels
            table = table.model_copy(
                update={"rule": "mash" if len(set(labels)) == len(labels) else "fewest-switches"}
            )
        if table.rule != "fewest-switches" and (table.decoherence is not None or table.rescale != "coupling"):
            key = "rescale" if table.decoherence is None else "decoherence"
            raise JobError(
                f'electronic.{key} is for rule = "fewest-switches", and the rule is "{table.rule}".'
            )
        job = replace(job, own_tables={"electronic": table})
        return job, job

    def __init__(self, job: Job) -> None:
        self.model = model = Evolution(job, power=2.0, uses_hessian=False)
        self._points, table = wigner_points(model.setup), job.own_tables["electronic"]
        if isinstance(self._points, CorrectedHusimiPoints) and (parts := self._points.count_parts()) > 1:
            model.setup.warnings.append(
                f"the trajectories miss the interference between the {parts} separate parts of this state, "
                "and no error bar includes that."
            )
        bases = {getattr(observable.source, "basis", None) for observable in model.observables}
        stepper = CoupledStepper(
            model.setup,
            Rule(table.rule, table.decoherence, table.rescale == "velocity"),
            model.depends_on_time,
            records_nuclei=not bases <= {"diabatic", "adiabatic"},
            discards=job.sampling.max_prefactor is not None,
        )
        self.ensemble = CoupledEnsemble(job.sampling, stepper, model.probe, self._points, table)

    def refusal(self, observable: CheckedObservable) -> str | None:
        if isinstance(observable.source, Population) or not super().refusal(observable):
            return None
        return (
            f'method = "nonadiabatic" cannot give {observable.label}. It gives populations, and the means '
            "and marginals of the nuclei, but nothing that needs the phase of ψ."
        )

    def _averages(self, observable: CheckedObservable, schedule: Schedule) -> Averages:
        if isinstance(observable.source, Population):
            return Populations(observable, self.ensemble, schedule, checks_blur=not self._points.is_exact)
        return super()._averages(observable, schedule)

    def measurements(self, schedule: Schedule) -> list[Measurement]:
        ensemble, observables = self.ensemble, self.model.observables
        averages = [self._averages(observable, schedule) for observable in observables]
        pauses = np.unique(np.concatenate([[0, schedule.steps], *(some_steps(m.steps) for m in averages)]))
        return [
            Companions(observables, pauses, ensemble, schedule),
            Diagnostics(pauses, ensemble, schedule, not self.model.depends_on_time, overlaps_only=False),
            Hops(pauses, ensemble, schedule),
            Weights("weights", ensemble, schedule),
            *averages,
        ]

    def conclude(self, findings: Findings) -> None:
        """The companions have given the verdict. No trajectory has a prefactor."""
        for name in ("weight_variance", "largest_share", "largest_prefactor"):
            findings.diagnostics.pop(name, None)

    def solve_exactly(self, solver: str | None, tolerance: float | None) -> Result:
        from .coupled_grid import CoupledReference  # Its imports take as long as a small job.

        return CoupledReference(self.model, self.ensemble).solve(tolerance)
