"""The Herman–Kluk propagator: ψ(t) ≈ (1/M) Σ w(0) R(t) exp(iS(t)/ε) g(t).

Points z follow the sampler's density π, and w(0) = ⟨g_z|ψ₀⟩ / ((2πε)^m π(z)). Each trajectory carries
the matrices A and B that give R.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fgsmpi.common.arrays import Complexes, Floats, Indices
from fgsmpi.diagnostics.crossings import kink_checks
from fgsmpi.diagnostics.method_error import MethodError, SecondOrderError
from fgsmpi.diagnostics.step_error import StepError
from fgsmpi.diagnostics.turns import FullTurns
from fgsmpi.diagnostics.weights import Diagnostics, some_steps
from fgsmpi.engine.ensemble import Ensemble
from fgsmpi.engine.measurement import Findings, Measurement
from fgsmpi.engine.method import Method
from fgsmpi.errors import JobError
from fgsmpi.job.definition import Job
from fgsmpi.model.evolution import Evolution
from fgsmpi.model.observed import (
    FormulaTrack,
    GridTrack,
    MarginalTrack,
    PacketsTrack,
    PairTrack,
    SeriesTrack,
    Track,
)
from fgsmpi.parallel.team import Team
from fgsmpi.propagation.integrators import INTEGRATORS
from fgsmpi.propagation.schedule import Schedule
from fgsmpi.propagation.stepper import Stepper
from fgsmpi.result import Result

from . import accuracy
from .grids.grid_integrals import GridIntegrals
from .grids.wavefunction import GridSums
from .linear import LinearSums, SeriesSums
from .packet_list import PacketList
from .pairs.marginal_sums import MarginalSums
from .pairs.pair_sums import PairSums, noise_forecast
from .second_order import second_order_ensemble
from .thermal_correlation import require_defined

_LIKELY_FOR_A_TOLERANCE = 16384


class HermanKluk(Method):
    why_no_second_order = None
    plain = False
    """Whether a packet is paired with itself, and nothing is divided by the norm."""
    _followers = 0

    def __init__(self, job: Job) -> None:
        self.model = model = Evolution(job)
        for index, track in enumerate(model.tracks, 1):
            require_defined(f"observe[{index}]", track)
            _require_servable(f"observe[{index}]", track)
        self._is_exact = model.potential.is_quadratic
        integrator = INTEGRATORS[job.time.integrator]
        stepper = Stepper(model.setup, integrator, job.sampling.max_prefactor, model.probe.position)
        self._sums_pairs = any(isinstance(track, PairTrack | MarginalTrack) for track in model.tracks)
        uniforms, pairs = model.setup.initial.uniforms, self._sums_pairs
        self.ensemble = Ensemble(job.sampling, stepper, model.probe, self._draw, uniforms, sums_pairs=pairs)
        if job.sampling.order == 2:
            self.ensemble = second_order_ensemble(self.ensemble, job.sampling, self._draw, pairs)

    def _draw(self, uniforms: Floats, replicas: Indices) -> tuple[Floats, Floats, Complexes, Floats]:
        return self.model.setup.initial.draw(uniforms)

    def measurements(self, schedule: Schedule) -> list[Measurement]:
        ensemble, plain = self.ensemble, self.plain
        linear: list[LinearSums] = []
        on_grids: dict[Any, list[GridTrack]] = {}
        in_pairs: list[PairTrack] = []
        pausing: list[Measurement] = []
        lists: list[Measurement] = []
        for track in self.model.tracks:
            match track:
                case GridTrack():
                    steps = schedule.steps_at(track.times).tobytes()
                    grid = track.observable.grid
                    on_grids.setdefault((grid.spans, grid.in_momentum, steps), []).append(track)
                case FormulaTrack():
                    pausing.append(GridIntegrals(track, ensemble, schedule, plain))
                case PairTrack():
                    in_pairs.append(track)
                case MarginalTrack():
                    pausing.append(MarginalSums(track, ensemble, schedule, plain))
                case PacketsTrack():
                    lists.append(PacketList(track, ensemble, schedule, self.model.job.sampling.seed))
                case SeriesTrack():
                    linear.append(SeriesSums(track, ensemble, schedule))
                case _:
                    linear.append(LinearSums(track, ensemble, schedule))
        pausing += [GridSums(tracks, ensemble, schedule, plain) for tracks in on_grids.values()]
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
        overlaps = [m.steps for m in linear if m.track.observable.is_autocorrelation]
        self._method_error = self._method_error_at(pauses, schedule)
        checks: list[Measurement] = [
            self._method_error,
            StepError(pauses, ensemble, schedule),
            Diagnostics(
                pauses, ensemble, schedule, not model.depends_on_time, len(overlaps) == len(model.tracks)
            ),
        ]
        if overlaps:
            observed = np.unique(np.concatenate(overlaps))
            checks.append(FullTurns(np.union1d(some_steps(observed), observed[-1:]), ensemble, schedule))
        return checks + kink_checks(ensemble, schedule)

    def _method_error_at(self, pauses: Indices, schedule: Schedule) -> Measurement:
        ensemble, tracks = self.ensemble, self.model.tracks
        if self.model.job.sampling.order == 2:
            return SecondOrderError(pauses, ensemble, schedule)
        if self._is_exact:
            return MethodError(pauses, ensemble, schedule, 0, True)
        likely = min(ensemble.size, _LIKELY_FOR_A_TOLERANCE) if self.tolerances else ensemble.size
        self._followers = accuracy.affordable_followers(ensemble, schedule, tracks, likely)
        sees_phase = not all(getattr(track, "is_quadratic", False) for track in tracks)
        return MethodError(pauses, ensemble, schedule, self._followers, sees_phase)

    def conclude(self, findings: Findings) -> None:
        if self._is_exact:
            findings.diagnostics["method_error"] = np.zeros(len(findings.diagnostics["time"]))
        by_order, order = getattr(self._method_error, "by_order", None), self.model.job.sampling.order
        accuracy.report(
            findings, self.model.tracks, by_order, order, skipped=order == 1 and not self._followers
        )
        accuracy.advise_on_width(findings, self.model.tracks)

    def foreseen_warnings(self) -> list[str]:
        return noise_forecast(self.ensemble) if self._sums_pairs else []

    def solve_exactly(self, solver: str | None, tolerance: float | None) -> Result:
        from fgsmpi.reference.solve import Reference  # Its imports take as long as a small job.

        return Reference(self, normalised=not self.plain).solve(solver, tolerance)


class PlainHermanKluk(HermanKluk):
    """The paper's estimator, which sums all pairs."""

    plain = True

    @classmethod
    def problems(cls, document: Mapping[str, Any], tables: Mapping[str, Any]) -> list[str]:
        has_batch = tables["sampling"] and isinstance(tables["sampling"].batch, int)
        text = 'sampling.batch: estimator = "plain" sums all pairs. Leave batch out, or the estimator.'
        return [text] if has_batch else []

    @classmethod
    def settled(cls, job: Job, team: Team) -> tuple[Job, Job]:
        job = replace(job, sampling=job.sampling.model_copy(update={"batch": "all"}))
        return job, job


def _require_servable(key: str, track: Track) -> None:
    classical = 'sampling.estimator = "classical"'
    if isinstance(track, MarginalTrack) and len(track.shape) > 2:
        raise JobError(f"{key}: a marginal along more than two axes needs {classical}.")
    if isinstance(track, FormulaTrack) and track.observable.grid is None:
        raise JobError(
            f"{key}: formula must be a polynomial in x and p, within the limits on degree and terms. For any "
            f"other formula of x, give a grid; for any of x and p, use {classical}."
        )
