"""Build a job's initial state and observables."""

from collections.abc import Callable
from functools import cache
from typing import Any, cast

import numpy as np

from fgsmpi.errors import JobError, RunError
from fgsmpi.job.definition import Job
from fgsmpi.plugin_api.checked import CheckedSampler
from fgsmpi.plugin_api.conformance import check_form
from fgsmpi.plugin_api.guards import call
from fgsmpi.plugin_api.options import Component, ObservableOptions, tolerance_of
from fgsmpi.plugin_api.protocols import Packets
from fgsmpi.plugin_api.setup import build
from fgsmpi.propagation.schedule import multiples
from fgsmpi.result import Result

from .model import Model, own_setup
from .observed import SeriesTrack, Track, make_track

_PROBE_SIZE = 5


class _SamplerOnFirstUse:
    """Stands for `setup.initial` while the observables are built, which decide its sampling power."""

    def __init__(self, build_sampler: Callable[[], CheckedSampler]) -> None:
        self.sampler = cache(build_sampler)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.sampler(), name)


class Evolution(Model):
    def __init__(self, job: Job, power: float | None = None, uses_hessian: bool = True) -> None:
        """`power` is the method's default for `sampling.power`, if it has one."""
        super().__init__(job, setup := own_setup(job), uses_hessian)
        self.tracks = self._build_observables(power)
        self.probe = self._likely_packets()
        for index, track in enumerate(self.tracks, 1):
            track.probe = self.probe
            try:
                if self._may_try(track):
                    check_form(track.observable, setup, self.probe)
            except (AssertionError, RunError) as error:
                raise JobError(f"observe[{index}]: {track.label} fails its check: {error}") from error
            track.check()
            is_spectrum = isinstance(track, SeriesTrack) and track.observable.is_autocorrelation
            if is_spectrum and self.depends_on_time:
                if track.observable.fading:
                    raise JobError(
                        f"observe[{index}]: V depends on time, so it has no band. Take t out of it."
                    )
                setup.warnings.append(
                    f"V depends on time, so there are no energy levels, and the peaks of '{track.name}' are "
                    "only frequencies of the autocorrelation. For levels, take t out of the potential."
                )

    def closed_form(self) -> Result | None:
        setup, found = self.setup, {}
        for track in self.tracks:
            if not isinstance(track, SeriesTrack):
                return None
            if (history := call(track.label, track.observable.closed_form)) is None:
                return None
            found[track.name] = track.exact_observation(history[0], history[1], 0)
        notes = [*setup.notes, "the answer has a closed form, so no trajectories are run"]
        return self.exact_result("closed form", found, notes, setup.warnings, 0.0)

    def _build_observables(self, own_power: float | None) -> list[Track]:
        """Also builds the initial state, whose default power is the lowest that any observable likes best."""
        job, setup = self.job, self.setup
        tracks: dict[int, Track] = {}
        declared = [cast(ObservableOptions, entry.options).best_power for entry in job.observe]

        def build_sampler() -> CheckedSampler:
            powers = (
                tracks[k].best_power if k in tracks else power or 1.0 for k, power in enumerate(declared)
            )
            setup.power = job.sampling.power or own_power or min(powers)
            return build("initial", setup.build_initial, job.initial)

        deferred = _SamplerOnFirstUse(build_sampler)
        setup.initial = cast(CheckedSampler, deferred)
        for index in sorted(range(len(declared)), key=lambda index: declared[index] is not None):
            tracks[index] = self._track(f"observe[{index + 1}]", job.observe[index])
        setup.initial = deferred.sampler()
        return [tracks[index] for index in range(len(tracks))]

    def _likely_packets(self) -> Packets:
        """Points of which the state has plenty, on which to try the plugins before any work is done."""
        setup = self.setup
        q, p, _, probability = setup.initial.draw(setup.uniforms(4 * _PROBE_SIZE, setup.initial.uniforms))
        order = np.argsort(-np.round(np.log(probability + 1e-300), 6), kind="stable")
        likely = order[: _PROBE_SIZE + (setup.dimension == _PROBE_SIZE)]
        return Packets(q[likely], p[likely])

    def _track(self, key: str, component: Component) -> Track:
        options: Any = component.options
        track = make_track(options.name, component.kind, build(key, options.build, self.setup), self.setup)
        track.times, track.tolerance = np.array(options.times or [self.setup.stop]), tolerance_of(options)
        every = options.every or getattr(track.observable, "every", None)
        if options.times is None and (every := track.default_every if every is None else every) is not None:
            track.times = multiples(every, self.setup.stop) if every else None
        if (options.every or 0) > self.setup.stop > 0:
            self.setup.warnings.append(f"{key}.every is longer than time.stop, so only t = 0 is observed.")
        return track
