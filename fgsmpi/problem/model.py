"""Build a job's potential, initial state and observables. Both solvers start from here."""

import math
from collections.abc import Callable
from functools import cache, cached_property, partial
from typing import Any, cast

import numpy as np
import tomli_w

from fgsmpi.common.arrays import Floats
from fgsmpi.errors import JobError, RunError
from fgsmpi.extension import pulses
from fgsmpi.extension.checked import CheckedSampler
from fgsmpi.extension.conformance import check_form, check_observable, check_potential
from fgsmpi.extension.options import Component, ObservableOptions, tolerance_of
from fgsmpi.extension.protocols import Packets
from fgsmpi.extension.registry import BUILT_IN
from fgsmpi.extension.setup import Setup, build, use_registry
from fgsmpi.formula.function import Formula
from fgsmpi.job.dataset_units import with_unit_names
from fgsmpi.job.definition import Job, plain
from fgsmpi.motion.interruption import InterruptiblePotential
from fgsmpi.motion.schedule import multiples
from fgsmpi.result import Result
from fgsmpi.version import __version__

from .tracks import SeriesTrack, Track, make_track

_PROBE_SIZE = 5


class _SamplerOnFirstUse:
    """Stands for `setup.initial` while the observables are built, which decide its sampling power."""

    def __init__(self, build_sampler: Callable[[], CheckedSampler]) -> None:
        self.sampler = cache(build_sampler)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.sampler(), name)


class Model:
    _classical = False

    def __init__(self, job: Job, classical: bool = False) -> None:
        """`job` has been through `complete`. A `classical` model is built and checked without any Hessian."""
        self._classical = classical
        self.job, system, sampling = job, job.system, job.sampling
        assert system.dimension and system.epsilon
        self.setup = setup = Setup(
            system.dimension,
            system.epsilon,
            system.mass,
            sampling.frozen_exponent,
            sampling.power or 1.0,
            job.time.stop,
        )
        use_registry(setup, job.registry)
        source = build("potential", job.potential.options.build, setup)
        self.potential = setup.potential = InterruptiblePotential(job.potential.kind, source, setup.width)
        self.tracks = self._build_observables()
        self.probe = self._likely_packets()
        for index, track in enumerate(self.tracks, 1):
            track.probe = self.probe
            try:
                if self._may_try(track):
                    check_form(track.observable, setup, self.probe)
            except (AssertionError, RunError) as error:
                raise JobError(f"observe[{index}]: {track.label} fails its check: {error}") from error
            track.check()
            if (
                isinstance(track, SeriesTrack)
                and track.observable.is_autocorrelation
                and self.depends_on_time
            ):
                setup.warnings.append(
                    f"V depends on time, so there are no energy levels, and the peaks of '{track.name}' are "
                    "only frequencies of the autocorrelation. For levels, take t out of the potential."
                )

    def _may_try(self, track: Track) -> bool:
        """The energy between packets needs a Hessian, and classical transport has no use for it."""
        return not (self._classical and getattr(track.observable, "is_energy", False))

    def _build_observables(self) -> list[Track]:
        """And then the initial state, whose default power is the lowest that any observable likes best."""
        job, setup = self.job, self.setup
        tracks: dict[int, Track] = {}
        declared = [cast(ObservableOptions, entry.options).best_power for entry in job.observe]

        def build_sampler() -> CheckedSampler:
            powers = (
                tracks[k].best_power if k in tracks else power or 1.0 for k, power in enumerate(declared)
            )
            setup.power = job.sampling.power or (2.0 if self._classical else min(powers))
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

    def check_plugins(self) -> None:
        """Warn of derivatives that are not those of the value, and of elements that are no operator's."""
        setup, checks = self.setup, {}
        if not isinstance(setup.potential.source, Formula):
            time = None if self.depends_on_time else 0.0
            checks[setup.potential.label] = partial(
                check_potential,
                setup.potential,
                setup,
                self.probe.position[:2],
                time,
                tolerance=5e-3,
                hessian=not self._classical,
            )
        for track in self.tracks:
            if self.job.registry.find("observables", track.kind).source != BUILT_IN and self._may_try(track):
                checks[track.label] = partial(check_observable, track.observable, setup, self.probe)
        for label, check in checks.items():
            try:
                check()
            except AssertionError as error:
                setup.warnings.append(f"in {label}, {error}. Mend it before trusting this run.")
            except RunError:
                continue  # The run may never go where this check does; if it does, it says so.

    @cached_property
    def _potential_over_time(self) -> Floats | None:
        return pulses.scan(self.setup, self.probe.position[:2])

    @property
    def depends_on_time(self) -> bool:
        return self._potential_over_time is not None

    @cached_property
    def resolving_step(self) -> float:
        """The longest step that jumps over no pulse of the potential."""
        values = self._potential_over_time
        return math.inf if values is None else pulses.resolving_step(values, self.setup)

    def with_unit_names(self, result: Result) -> Result:
        return with_unit_names(result, self.job, self.potential.energy_unit)

    def versions(self) -> dict[str, str]:
        plugins = {name: version for name, version in self.job.registry.versions.items() if name != BUILT_IN}
        return {"fgs-mpi": __version__, **plugins}

    def filled_job(self, step: float | None, output_name: str | None) -> str:
        """TOML that repeats this run."""
        document = self.job.document()
        document["sampling"]["power"] = self.setup.power
        document["time"] |= {"step": step} if step else {}
        document["output"] |= {"file": output_name} if output_name else {}
        for table, track in zip(document["observe"], self.tracks, strict=True):
            table |= track.observable.defaults
            if not table.keys() & {"times", "every"} and track.times is not None:
                every = track.observable.every
                table |= {"every": every} if every else {"times": track.times.tolist()}
        return tomli_w.dumps(plain(document))
