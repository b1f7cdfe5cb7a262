"""The Herman–Kluk propagator, a semiclassical initial value representation (SC-IVR):

    ψ(t) ≈ (1/M) Σ w(0) R(t) exp(iS(t)/ε) g(t).

Points z follow the sampler's density π, and w(0) = ⟨g_z|ψ₀⟩ / ((2πε)^m π(z)). Each trajectory carries
the blocks A and B of the monodromy matrix, which give R.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from pydantic import Field

from fgsmpi import Count
from fgsmpi.common.arrays import Complexes, Floats, Indices
from fgsmpi.diagnostics.crossings import kink_checks
from fgsmpi.diagnostics.fine_structure import FineStructure
from fgsmpi.diagnostics.step_error import StepError
from fgsmpi.diagnostics.turns import FullTurns
from fgsmpi.diagnostics.verdict import add_verdict
from fgsmpi.diagnostics.weights import Diagnostics, some_steps
from fgsmpi.engine import Ensemble, Findings, Measurement, Schedule, Team
from fgsmpi.job.definition import Job
from fgsmpi.job.tables import Sampling
from fgsmpi.model.checked_observable import CheckedObservable
from fgsmpi.model.evolution import Evolution
from fgsmpi.plugin_api import observables as forms
from fgsmpi.plugin_api.attributes import PUBLIC_FORMS
from fgsmpi.propagation.compiled_stepper import CompiledStepper
from fgsmpi.propagation.integrators import INTEGRATORS
from fgsmpi.result import as_exact

from ..wave_packet import WavePacketMethod
from . import accuracy
from .grids.grid_integrals import GridIntegrals
from .grids.wavefunction import GridSums
from .linear import LinearSums, SeriesSums
from .packet_list import PacketList
from .pairs.marginal_sums import MarginalSums
from .pairs.pair_sums import PairSums, noise_forecast
from .second_order import second_order_ensemble
from .second_order_probes import SecondOrderError, SecondOrderProbes
from .thermal_correlation import why_not_thermal

_LIKELY_FOR_A_TOLERANCE = 16384


class HermanKlukSampling(Sampling):
    order: Count = Field(1, ge=1, le=2)


class HermanKluk(WavePacketMethod):
    """With the paper's `"plain"` estimator, a packet is paired with itself too, and nothing is normalised."""

    tables = {"sampling": HermanKlukSampling}

    @classmethod
    def problems(cls, document: Mapping[str, Any], tables: Mapping[str, Any]) -> list[str]:
        sampling = tables["sampling"]
        if sampling and sampling.estimator == "plain" and isinstance(sampling.batch, int):
            return ['sampling.batch: estimator = "plain" sums all pairs. Leave batch out, or the estimator.']
        return []

    @classmethod
    def settled(cls, job: Job, team: Team) -> tuple[Job, Job]:
        if job.sampling.estimator == "plain":
            job = replace(job, sampling=job.sampling.model_copy(update={"batch": "all"}))
        return job, job

    def __init__(self, job: Job) -> None:
        self.model = model = Evolution(job)
        self.divides_by_norm = job.sampling.estimator != "plain"
        self._is_exact = model.potential.is_quadratic
        self._sums_pairs = any(
            isinstance(
                observable.source,
                forms.PairObservable | forms.PolynomialObservable | forms.MarginalObservable,
            )
            for observable in model.observables
        )

    @cached_property
    def _first_order(self) -> Ensemble:
        """On first use: a closed form needs no stepper, and a large one is slow to compile."""
        model, sampling = self.model, self.model.job.sampling
        integrator, uniforms = INTEGRATORS[model.job.time.integrator], model.setup.initial.uniforms
        stepper = CompiledStepper(model.setup, integrator, sampling.max_prefactor, model.probe.position)
        return Ensemble(sampling, stepper, model.probe, self._draw, uniforms, sums_pairs=self._sums_pairs)

    @cached_property
    def ensemble(self) -> Ensemble:  # type: ignore[override]
        first, sampling = self._first_order, self.model.job.sampling
        return (
            first
            if sampling.order == 1
            else second_order_ensemble(first, sampling, self._draw, self._sums_pairs)
        )

    def refusal(self, observable: CheckedObservable) -> str | None:
        if self.model.setup.initial.is_mixed:
            return why_not_thermal(observable)
        match source := observable.source:
            case forms.MarginalObservable() if len(source.along) > 2:
                return 'a marginal along more than two axes needs method = "classical".'
            case forms.FormulaObservable() if source.grid is None:
                return (
                    "formula must be a polynomial in x and p, within the limits on degree and terms. For any "
                    'other formula of x, give a grid; for any of x and p, use method = "classical".'
                )
        return None if isinstance(source, PUBLIC_FORMS) else super().refusal(observable)

    def _draw(self, uniforms: Floats, replicas: Indices) -> tuple[Floats, Floats, Complexes, Floats]:
        return self.model.setup.initial.draw(uniforms)

    def measurements(self, schedule: Schedule) -> list[Measurement]:
        ensemble, plain = self.ensemble, not self.divides_by_norm
        linear: list[LinearSums] = []
        on_grids: dict[Any, list[CheckedObservable]] = {}
        in_pairs: list[CheckedObservable] = []
        pausing: list[Measurement] = []
        lists: list[Measurement] = []
        for observable in self.model.observables:
            match observable.source:
                case forms.GridObservable():
                    steps = schedule.steps_at(observable.times).tobytes()
                    grid = observable.source.grid
                    on_grids.setdefault((grid.spans, grid.in_momentum, steps), []).append(observable)
                case forms.FormulaObservable():
                    pausing.append(GridIntegrals(observable, ensemble, schedule, plain))
                case forms.PairObservable() | forms.PolynomialObservable():
                    in_pairs.append(observable)
                case forms.MarginalObservable():
                    pausing.append(MarginalSums(observable, ensemble, schedule, plain))
                case forms.PacketsObservable():
                    lists.append(PacketList(observable, ensemble, schedule, self.model.job.sampling.seed))
                case forms.SeriesObservable():
                    linear.append(SeriesSums(observable, ensemble, schedule))
                case _:
                    linear.append(LinearSums(observable, ensemble, schedule))
        pausing += [GridSums(observables, ensemble, schedule, plain) for observables in on_grids.values()]
        pausing += [PairSums(in_pairs, ensemble, schedule, plain)] if in_pairs else []
        return [*self._checks(linear, [*lists, *pausing], schedule), *linear, *lists, *pausing]

    def _checks(
        self, linear: list[LinearSums], others: list[Measurement], schedule: Schedule
    ) -> list[Measurement]:
        ensemble, model = self.ensemble, self.model
        steps = [
            np.array([0, schedule.steps]),
            *(m.pauses for m in others),
            *(some_steps(m.recorded) for m in (*linear, *others) if len(m.recorded)),
        ]
        pauses = np.unique(np.concatenate(steps))
        overlaps = [m.steps for m in linear if m.observable.source.is_autocorrelation]
        checks: list[Measurement] = [
            *self._method_error(pauses, schedule, [*linear, *others]),
            StepError(pauses, ensemble, schedule),
            Diagnostics(
                pauses, ensemble, schedule, not model.depends_on_time, len(overlaps) == len(model.observables)
            ),
        ]
        if overlaps:
            observed = np.unique(np.concatenate(overlaps))
            checks.append(FullTurns(np.union1d(some_steps(observed), observed[-1:]), ensemble, schedule))
        return checks + kink_checks(ensemble, schedule)

    def _method_error(
        self, pauses: Indices, schedule: Schedule, measured: list[Measurement]
    ) -> list[Measurement]:
        ensemble, own = self.ensemble, self._first_order
        likely = min(ensemble.size, _LIKELY_FOR_A_TOLERANCE) if self.tolerances else ensemble.size
        count = (
            ""
            if self._is_exact
            else accuracy.affordable_probes(own, schedule, self.model.observables, likely)
        )
        kets = accuracy.ket_count(ensemble, self.first_check if self.tolerances else ensemble.size)
        self._probes = probes = SecondOrderProbes(pauses, ensemble, schedule, own, count, kets, measured)
        checks: list[Measurement] = (
            [probes] if self._is_exact else [probes, FineStructure(ensemble, schedule)]
        )
        if self.model.job.sampling.order == 1:
            return checks
        probes.name, probes.run_at_second_order = "probes", SecondOrderError(pauses, ensemble, schedule)
        return [*checks, probes.run_at_second_order]

    def conclude(self, findings: Findings) -> None:
        if self._is_exact:
            findings.diagnostics["method_error"] = np.zeros(len(findings.diagnostics["time"]))
            findings.observations = {name: as_exact(found) for name, found in findings.observations.items()}
            findings.note("method", "the method is exact for this potential")
            return
        observables, order = self.model.observables, self.model.job.sampling.order
        add_verdict(findings, accuracy.warn_of_size(findings, observables, self._probes.by_order, order))

    def expected_warnings(self) -> list[str]:
        return noise_forecast(self.ensemble) if self._sums_pairs else []
