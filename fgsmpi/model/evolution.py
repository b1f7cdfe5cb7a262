"""Build a job's initial state and observables."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any, cast

import numpy as np

from fgsmpi import Component, JobError, ObservableOptions, Observation, Packets, Result, RunError
from fgsmpi.job.definition import Job
from fgsmpi.plugin_api import observables as forms
from fgsmpi.plugin_api.checked import CheckedSampler
from fgsmpi.plugin_api.conformance import check_form
from fgsmpi.plugin_api.guards import call
from fgsmpi.plugin_api.options import tolerance_of
from fgsmpi.plugin_api.setup import build
from fgsmpi.propagation.schedule import multiples

from .checked_observable import CheckedObservable
from .model import Model

_PROBE_SIZE = 5


def _best_power(source: Any) -> float:
    """The k for which Gaussian data is best drawn from |⟨g|ψ₀⟩|^k."""
    if isinstance(source, forms.PairObservable | forms.PolynomialObservable | forms.MarginalObservable):
        return 1.3
    # Only in an overlap with ψ₀ does a far trajectory's large weight meet its small overlap again.
    return 2.0 if getattr(source, "is_autocorrelation", False) else 1.0


class _SamplerOnFirstUse:
    """Stands for `setup.initial` while the observables are built, which decide its sampling power."""

    def __init__(self, build_sampler: Callable[[], CheckedSampler]) -> None:
        self.sampler = cache(build_sampler)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.sampler(), name)


class Evolution(Model):
    def __init__(self, job: Job, power: float | None = None, uses_hessian: bool = True) -> None:
        """`power` is the method's default for `sampling.power`, if it has one."""
        super().__init__(job, setup := job.setup(), uses_hessian)
        self.observables = self._build_observables(power)
        self.probe = self._likely_packets()
        for index, observable in enumerate(self.observables, 1):
            observable.probe = self.probe
            try:
                if self._may_try(observable):
                    check_form(observable.source, setup, self.probe)
            except (AssertionError, RunError) as error:
                raise JobError(f"observe[{index}]: {observable.label} fails its check: {error}") from error
            observable.check()
            if isinstance(source := observable.source, forms.SeriesObservable):
                observable.is_corrected = source.takes_correction and job.sampling.order == 1
                self.shorter_run = source.shorter_run or self.shorter_run
                self._check_static(f"observe[{index}]", observable)

    def _check_static(self, key: str, series: CheckedObservable) -> None:
        if series.source.needs_static_potential and self.depends_on_time:
            raise JobError(f"{key}: V depends on time, so it has no {series.kind}. Take t out of it.")
        if series.source.lists_levels and self.depends_on_time:
            self.setup.warnings.append(
                f"V depends on time, so there are no energy levels, and the peaks of '{series.name}' are "
                "only frequencies of the autocorrelation. For levels, take t out of the potential."
            )

    def closed_form(self) -> Result | None:
        setup, found = self.setup, {}
        notes, warnings = len(setup.notes), len(setup.warnings)
        for observable in self.observables:
            if isinstance(observable.source, forms.SeriesObservable):
                known = call(observable.label, observable.source.closed_form)
                if isinstance(known, Observation):
                    found[observable.name] = replace(known, name=observable.name, kind=observable.kind)
                elif known is not None:
                    found[observable.name] = observable.transformed(known[0], np.array([known[1]] * 2))
        inexact = {name: each for name, each in found.items() if np.any(each.method_error > 0)}
        if len(found) < len(self.observables):
            if inexact:
                raise JobError(
                    f"'{next(iter(inexact))}' is of the effective model, which runs no trajectories, but "
                    "another observable needs them. Put that one in a job of its own."
                )
            del setup.notes[notes:], setup.warnings[warnings:]
            return None
        said = [*setup.notes, "the answer has a closed form, so no trajectories are run"]
        result = self.exact_result("closed form", found, said, setup.warnings, 0.0)
        own = {name: replace(each, units=result[name].units) for name, each in inexact.items()}
        return replace(result, observations={**result, **own})

    def _build_observables(self, own_power: float | None) -> list[CheckedObservable]:
        """Also builds the initial state, whose default power is the lowest that any observable likes best."""
        job, setup = self.job, self.setup
        observables: dict[int, CheckedObservable] = {}
        declared = [cast(ObservableOptions, entry.options).best_power for entry in job.observe]

        def build_sampler() -> CheckedSampler:
            powers = (
                _best_power(observables[k].source) if k in observables else power or 1.0
                for k, power in enumerate(declared)
            )
            setup.power = job.sampling.power or own_power or min(powers)
            return build("initial", setup.build_initial, job.initial)

        deferred = _SamplerOnFirstUse(build_sampler)
        setup.initial = cast(CheckedSampler, deferred)
        for index in sorted(range(len(declared)), key=lambda index: declared[index] is not None):
            observables[index] = self._observable(f"observe[{index + 1}]", job.observe[index])
        setup.initial = deferred.sampler()
        return [observables[index] for index in range(len(observables))]

    def _likely_packets(self) -> Packets:
        """Points of which the state has plenty, on which to try the plugins before any work is done."""
        setup = self.setup
        q, p, _, probability = setup.initial.draw(setup.uniforms(4 * _PROBE_SIZE, setup.initial.uniforms))
        order = np.argsort(-np.round(np.log(probability + 1e-300), 6), kind="stable")
        likely = order[: _PROBE_SIZE + (setup.dimension == _PROBE_SIZE)]
        return Packets(q[likely], p[likely])

    def _observable(self, key: str, component: Component) -> CheckedObservable:
        options: Any = component.options
        observable = CheckedObservable(
            options.name, component.kind, build(key, options.build, self.setup), self.setup
        )
        observable.times, observable.tolerance = (
            np.array(options.times or [self.setup.stop]),
            tolerance_of(options),
        )
        every = options.every or observable.source.every
        every = 0.0 if every is None and isinstance(observable.source, forms.SeriesObservable) else every
        if options.times is None and every is not None:
            observable.times = multiples(every, self.setup.stop) if every else None
        if (options.every or 0) > self.setup.stop > 0:
            self.setup.warnings.append(f"{key}.every is longer than time.stop, so only t = 0 is observed.")
        return observable
