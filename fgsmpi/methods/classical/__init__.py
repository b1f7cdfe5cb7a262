"""Classical transport, also called LSC-IVR or the truncated Wigner approximation.

By Egorov's theorem, ⟨Ô⟩(t) = ∫ O(z(t)) W₀(z) dz + O(ε²).
O is the Weyl symbol of Ô, and W₀ the Wigner function of ψ₀. There is no Hessian, no prefactor and no pair,
so the error does not grow with the dimension. There is no interference either.
"""

import numpy as np

from fgsmpi.common.arrays import Complexes, Floats, Indices
from fgsmpi.diagnostics.crossings import kink_checks
from fgsmpi.diagnostics.fine_structure import FineStructure
from fgsmpi.diagnostics.verdict import add_verdict
from fgsmpi.diagnostics.weights import Diagnostics, some_steps
from fgsmpi.engine import Ensemble, Findings, Measurement, Schedule
from fgsmpi.job.definition import Job
from fgsmpi.model.checked_observable import CheckedObservable
from fgsmpi.model.evolution import Evolution
from fgsmpi.plugin_api import observables as forms
from fgsmpi.propagation.compiled_stepper import CompiledStepper
from fgsmpi.propagation.integrators import INTEGRATORS

from ..wave_packet import WavePacketMethod
from .averages import Averages, EnergyAverages, FormulaAverages, Histograms, PolynomialAverages, Weights
from .high_powers import EXACT_DEGREE, HighPowerAverages
from .local_error import LocalStepError, LocalStepSearch
from .moyal_probes import MoyalProbes, affordable_probes
from .wigner import CorrectedHusimiPoints, wigner_points


class ClassicalTransport(WavePacketMethod):
    step_search = LocalStepSearch

    def __init__(self, job: Job) -> None:
        self.model = model = Evolution(job, power=2.0, uses_hessian=False)
        # One trajectory in some thousands may escape, and outweigh the rest. With few axes they are cheap.
        self.first_check = 32768 if model.setup.dimension <= 8 else 4096
        self._points = wigner_points(model.setup)
        if isinstance(self._points, CorrectedHusimiPoints):
            self._tell_of_parts(self._points.count_parts())
        integrator, probe = INTEGRATORS[job.time.integrator], model.probe
        stepper = CompiledStepper(
            model.setup, integrator, job.sampling.max_prefactor, probe.position, tangent=False
        )
        self.ensemble = Ensemble(job.sampling, stepper, probe, self._draw, self._points.uniforms)

    def refusal(self, observable: CheckedObservable) -> str | None:
        if not (reason := _why_not(observable)):
            return None
        return (
            f"classical transport cannot give {observable.label}, {reason}. "
            'Leave it out, or use method = "herman-kluk".'
        )

    def _draw(self, uniforms: Floats, replicas: Indices) -> tuple[Floats, Floats, Complexes, Floats]:
        return self._points.draw(uniforms)

    def _tell_of_parts(self, count: int) -> None:
        """Fringes average out of a polynomial, but not out of a density or a sharp formula."""
        if count < 2:
            return
        setup = self.model.setup
        text = f"classical transport misses the interference between the {count} separate parts of this state"
        if sharp := [
            f"'{observable.name}'"
            for observable in self.model.observables
            if not isinstance(observable.source, forms.PolynomialObservable)
        ]:
            setup.warnings.append(
                f"{text}, so {' and '.join(sharp)} will lack their fringes, and no error bar includes that. "
                'To see them, use method = "herman-kluk".'
            )
        else:
            setup.notes.append(f"{text}, which these observables do not show")

    def _averages(self, observable: CheckedObservable, schedule: Schedule) -> Averages:
        if isinstance(observable.source, forms.MarginalObservable):
            return Histograms(observable, self.ensemble, schedule, checks_blur=not self._points.is_exact)
        if not isinstance(observable.source, forms.PolynomialObservable):
            return FormulaAverages(observable, self.ensemble, schedule, checks_blur=not self._points.is_exact)
        if observable.source.is_energy:
            return EnergyAverages(observable, self.ensemble, schedule)
        averages = PolynomialAverages(observable, self.ensemble, schedule)
        if isinstance(self._points, CorrectedHusimiPoints) and averages.degree > EXACT_DEGREE:
            return HighPowerAverages(observable, self._points, self.ensemble, schedule)
        return averages

    def measurements(self, schedule: Schedule) -> list[Measurement]:
        ensemble = self.ensemble
        averages = [self._averages(observable, schedule) for observable in self.model.observables]
        pauses = np.unique(np.concatenate([[0, schedule.steps], *(some_steps(m.steps) for m in averages)]))
        count = affordable_probes(
            ensemble, schedule, min(ensemble.size, self.first_check) if self.tolerances else ensemble.size
        )
        return [
            MoyalProbes(self.model.observables, self._points, ensemble, schedule, count),
            FineStructure(ensemble, schedule),
            LocalStepError(pauses, ensemble, schedule),
            Diagnostics(pauses, ensemble, schedule, not self.model.depends_on_time, overlaps_only=False),
            Weights("weights", ensemble, schedule),
            *kink_checks(ensemble, schedule),
            *averages,
        ]

    def conclude(self, findings: Findings) -> None:
        add_verdict(findings, "")


def _why_not(observable: CheckedObservable) -> str | None:
    match observable.source:
        case forms.FormulaObservable() | forms.MarginalObservable() | forms.PolynomialObservable():
            return None
        case forms.GridObservable() if observable.is_quadratic:
            return 'since it has no ψ on a grid. For a density it has kind = "marginal"'
        case forms.GridObservable() | forms.LinearObservable() | forms.PacketsObservable():
            return "since that needs the phase of ψ, and its trajectories carry none"
    return "since that is not defined at points of phase space"
