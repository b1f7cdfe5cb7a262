"""Everything that is settled before the first trajectory is drawn."""

from functools import cached_property
from typing import Any

import numpy as np

from fgsmpi.common.arrays import Indices
from fgsmpi.dynamics.integrators import INTEGRATORS
from fgsmpi.dynamics.schedule import Schedule
from fgsmpi.dynamics.stepper import Stepper
from fgsmpi.extension import observables as forms
from fgsmpi.measure.diagnostics import Diagnostics
from fgsmpi.measure.tracks import Track
from fgsmpi.parallel.team import Team
from fgsmpi.problem.model import Model
from fgsmpi.sampling.shard import Ensemble
from fgsmpi.sampling.step_error import Pilot

_DIAGNOSED_TIMES = 9
"""Among the times of linear observables, which otherwise need no pause."""


class Plan:
    def __init__(self, model: Model, team: Team, step: float | None = None) -> None:
        """`step` is that of a run that this one continues."""
        job, self.model, self.tracks = model.job, model, model.tracks
        self.plain = job.sampling.estimator == "plain"
        stepper = Stepper(
            model.setup, INTEGRATORS[job.time.integrator], job.sampling.max_prefactor, model.probe.position
        )
        self.ensemble = Ensemble(job.sampling, stepper, model.probe)
        observed = [track.times for track in self.tracks if track.times is not None]
        self.pilot = Pilot(self.ensemble, job.time.stop, observed, team)
        self.step = step or job.time.step or self.pilot.choose_step(model.resolving_step)
        self.schedule = Schedule(job.time.stop, self.step, observed)
        if self.schedule.longest_step > 4 * model.resolving_step:
            model.setup.warnings.append(
                "the potential has a pulse or a wave that steps this long may jump over, unseen by any error "
                f"estimate. Try time.step = {model.resolving_step:.1g}."
            )
        for track in self.tracks:
            track.steps = self.schedule.steps_at(track.times)
        pauses = [np.array([0, self.schedule.steps])]
        for track in self.tracks:
            every = (
                -(-len(track.steps) // _DIAGNOSED_TIMES)
                if isinstance(track.observable, forms.LinearObservable)
                else 1
            )
            pauses.append(track.steps[::every])
        self.pauses = np.unique(np.concatenate(pauses))
        """The steps at which the whole ensemble is at one time: for grids, pair sums and diagnostics."""

    def of_form(self, *classes: Any) -> list[Track]:
        return [track for track in self.tracks if isinstance(track.observable, classes)]

    @property
    def pair_tracks(self) -> list[Track]:
        return self.of_form(forms.PairObservable, forms.PolynomialObservable)

    @cached_property
    def pair_steps(self) -> Indices:
        return np.unique(np.concatenate([np.empty(0, int), *(track.steps for track in self.pair_tracks)]))

    @property
    def pairs_a_time(self) -> float:
        return self.ensemble.size**2 / 2 * (1 + (1 if self.plain else -1) / self.ensemble.replicas)

    def diagnostics(self) -> Diagnostics:
        overlaps_only = self.of_form(forms.LinearObservable) == self.tracks
        return Diagnostics(not self.model.depends_on_time, overlaps_only)
