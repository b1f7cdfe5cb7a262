"""A job's observables, with their times and what has been measured of them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fgsmpi.common.arrays import Floats, Indices
from fgsmpi.errors import JobError
from fgsmpi.extension.guards import call, finite, shaped
from fgsmpi.extension.observables import GridObservable, SeriesObservable
from fgsmpi.result import Observation

from .statistics import mean_and_error


@dataclass(eq=False)
class Track:
    """Every rank keeps the count; rank 0 keeps the values. A series keeps each replica's value."""

    name: str
    kind: str
    observable: Any
    shape: tuple[int, ...]
    times: Floats | None
    """As asked for; None for every step."""
    steps: Indices = field(default_factory=lambda: np.empty(0, np.int64))
    count: int = 0
    _value: Any = None
    _stderr: Any = None

    @property
    def label(self) -> str:
        return f"the observable '{self.name}'"

    def is_due(self, step: int) -> bool:
        return self.count < len(self.steps) and self.steps[self.count] == step

    def append(self, value: Any, stderr: Floats, keep: bool) -> None:
        """Add some times, along the first dimension."""
        if keep and len(value):
            if self._value is None:
                self._value = np.zeros((len(self.steps), *value.shape[1:]), value.dtype)
                self._stderr = np.zeros((len(self.steps), *stderr.shape[1:]))
            self._value[self.count : self.count + len(value)] = value
            self._stderr[self.count : self.count + len(value)] = stderr
        self.count += len(value)

    def measured(self) -> tuple[Any, Floats]:
        if self._value is None:
            return np.zeros((0, *self.shape)), np.zeros((0, *self.shape))
        return self._value[: self.count], self._stderr[: self.count]

    def observation(self, times: Floats) -> Observation:
        """What is measured so far, at `times`."""
        value, stderr = self.measured()
        if isinstance(self.observable, SeriesObservable):
            return series_observation(self, times, np.moveaxis(value, 0, 1) if len(times) > 1 else None)
        return observation(self, times, value, stderr)


def observation(track: Track, times: Floats, value: Any, stderr: Floats) -> Observation:
    axes, slices = {"time": times}, {}
    if isinstance(track.observable, GridObservable):
        grid = track.observable.grid
        axes |= grid.coordinates()
        slices = {f"x{axis}": low for axis, (low, _, points) in enumerate(grid.spans, 1) if points == 1}
    axes |= last_axes(track, value.shape[len(axes) :])
    return Observation(track.name, track.kind, value, stderr, axes, times, slices=slices)


def series_observation(track: Track, times: Floats, series: Any) -> Observation:
    """From (replica, time, …); None before there is a series to transform."""
    observable = track.observable
    if series is None:
        return Observation(track.name, track.kind, np.zeros(0), np.zeros(0), {"time": times[:0]}, times[:0])
    replicas = np.asarray(call(track.label, observable.transform, times, series))
    finite(track.label, shaped(track.label, replicas, (len(series), *replicas.shape[1:])))
    value, stderr = mean_and_error(replicas)
    peaks = {
        name: np.asarray(column) for name, column in call(track.label, observable.peaks, replicas).items()
    }
    axes = last_axes(track, value.shape)
    return Observation(track.name, track.kind, value, stderr, axes, times, peaks, dict(observable.units))


def last_axes(track: Track, shape: tuple[int, ...]) -> dict[str, Floats]:
    named = {name: np.asarray(values) for name, values in track.observable.axes.items()}
    if not named:
        return {f"component{index or ''}": np.arange(1, size + 1) for index, size in enumerate(shape)}
    if tuple(values.size for values in named.values()) != shape or {"time", "value", "stderr"} & set(named):
        raise JobError(
            f"{track.label} has values of shape {shape}, which its axes {list(named)} do not describe."
        )
    return named
