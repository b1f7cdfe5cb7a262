"""Build a job's potential, initial state and observables. Both solvers start from here."""

import math
from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np
import tomli_w

from fgsmpi.common.arrays import Floats
from fgsmpi.dynamics.schedule import multiples
from fgsmpi.errors import JobError, RunError
from fgsmpi.extension import observables as forms
from fgsmpi.extension import pulses
from fgsmpi.extension.checked import CheckedPotential
from fgsmpi.extension.conformance import check_form, check_observable, check_potential
from fgsmpi.extension.guards import call
from fgsmpi.extension.options import Component
from fgsmpi.extension.protocols import Packets
from fgsmpi.extension.registry import BUILT_IN
from fgsmpi.extension.setup import Setup, build, use_registry
from fgsmpi.formula.function import Formula
from fgsmpi.job.definition import Job, plain
from fgsmpi.measure.tracks import Track, last_axes
from fgsmpi.version import __version__

_PROBE_SIZE = 5


class Model:
    def __init__(self, job: Job) -> None:
        """`job` has been through `complete`."""
        self.job, system, sampling = job, job.system, job.sampling
        assert system.dimension and system.epsilon
        power = sampling.power or 1.0
        self.setup = setup = Setup(
            system.dimension, system.epsilon, system.mass, sampling.frozen_exponent, power, job.time.stop
        )
        use_registry(setup, job.registry)
        source = build("potential", job.potential.options.build, setup)
        setup.potential = CheckedPotential(job.potential.kind, source, setup.width)
        noted, warned = len(setup.notes), len(setup.warnings)
        self._build_on_potential()
        # The default power follows from the observables, which are built on the sampler that uses it.
        if sampling.power is None and self._best_power() != power:
            setup.power = self._best_power()
            del setup.notes[noted:], setup.warnings[warned:]
            self._build_on_potential()

    def _best_power(self) -> float:
        observables = [track.observable for track in self.tracks]
        if any(isinstance(observable, forms.GridObservable) for observable in observables):
            return 1.0
        return (
            2.0 if all(isinstance(observable, forms.LinearObservable) for observable in observables) else 1.3
        )

    def _build_on_potential(self) -> None:
        job, setup = self.job, self.setup
        setup.initial = build("initial", setup.build_initial, job.initial)
        # Points of which the state has plenty, on which to try the plugins before any work is done.
        q, p, _, probability = setup.initial.draw(setup.uniforms(4 * _PROBE_SIZE, setup.initial.uniforms))
        likely = np.argsort(-np.round(np.log(probability + 1e-300), 6), kind="stable")[
            : _PROBE_SIZE + (setup.dimension == _PROBE_SIZE)
        ]
        self.probe = Packets(q[likely], p[likely])
        self.tracks = [self._track(f"observe[{index}]", entry) for index, entry in enumerate(job.observe, 1)]

    def _track(self, key: str, component: Component) -> Track:
        options: Any = component.options
        observable = build(key, options.build, self.setup)
        times: Floats | None = np.array(options.times or [self.setup.stop])
        if (
            options.times is None
            and (every := options.every or getattr(observable, "every", None)) is not None
        ):
            times = multiples(every, self.setup.stop) if every else None
        if (options.every or 0) > self.setup.stop > 0:
            self.setup.warnings.append(f"{key}.every is longer than time.stop, so only t = 0 is observed.")
        track = Track(options.name, component.kind, observable, (), times)
        try:
            if not isinstance(observable, forms.GridObservable):
                check_form(observable, self.setup, self.probe)
        except (AssertionError, RunError) as error:
            raise JobError(f"{key}: {track.label} fails its check: {error}") from error
        track.shape = self._shape(track)
        if not isinstance(observable, forms.SeriesObservable):
            last_axes(
                track,
                track.shape[
                    len(observable.grid.shape) if isinstance(observable, forms.GridObservable) else 0 :
                ],
            )
        return track

    def _shape(self, track: Track) -> tuple[int, ...]:
        observable, probe = track.observable, self.probe
        if isinstance(observable, forms.GridObservable):
            return (*observable.grid.shape, *(len(values) for values in observable.axes.values()))
        if isinstance(observable, forms.LinearObservable):
            return np.shape(call(track.label, observable.values, probe))[1:]
        if isinstance(observable, forms.PairObservable):
            return np.shape(call(track.label, observable.ratios, probe, probe))[2:]
        polynomials = call(track.label, observable.polynomials, probe)
        return () if isinstance(polynomials, Mapping) else (len(polynomials),)

    def check_plugins(self) -> None:
        """Warn of derivatives that are not those of the value, and of elements that are no operator's."""
        setup, checks = self.setup, {}
        if not isinstance(setup.potential.source, Formula):
            time = None if self.depends_on_time else 0.0
            checks[setup.potential.label] = partial(
                check_potential, setup.potential, setup, self.probe.position[:2], time, tolerance=5e-3
            )
        for track in self.tracks:
            if self.job.registry.find("observables", track.kind).source != BUILT_IN:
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
