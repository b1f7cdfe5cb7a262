"""A result in memory."""

import math
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np

from fgsmpi.common.arrays import Complexes, Floats
from fgsmpi.errors import JobError, suggestion

Detail: TypeAlias = tuple[tuple[str, ...], Any]
"""The names of a dataset's dimensions, and its values."""
PURE_NUMBER, JOB_UNITS = "1", "job units"
"""Names of units. The second is for a job without `system.units`, whose scales only its author knows."""
VALUE_AND_ERRORS = "value", "stderr", "method_error"
_TERMS_AT_ONCE = 2**18


def _xarray() -> Any:
    try:
        import xarray
    except ImportError as error:
        error.add_note("Install xarray, or fgs-mpi with its `xarray` extra.")
        raise
    return xarray


@dataclass(frozen=True, eq=False)
class Observation:
    """One observable. `stderr` and `method_error` are real, and have the shape of `value`."""

    name: str
    kind: str
    value: Any = field(repr=False)
    stderr: Floats = field(repr=False)
    axes: Mapping[str, Any] = field(repr=False)
    """The coordinates of each of the value's dimensions, in order."""
    time: Floats = field(repr=False)
    peaks: Mapping[str, Floats] = field(default_factory=dict, repr=False)
    """For a spectrum, the columns of its list of peaks."""
    units: Mapping[str, str] = field(default_factory=dict, repr=False)
    """By dataset."""
    slices: Mapping[str, float] = field(default_factory=dict, repr=False)
    """Where a grid is sliced."""
    details: Mapping[str, Detail] = field(default_factory=dict, repr=False)
    """Further datasets, such as the `quanta` of levels. Their values are attributes too."""
    method_error: Any = field(default=None, repr=False)
    """The estimated size of the error that more trajectories would not remove; NaN where it is unknown."""
    why_unknown: str = field(default="", repr=False)

    def __post_init__(self) -> None:
        if self.method_error is None:
            object.__setattr__(self, "method_error", np.broadcast_to(np.nan, np.shape(self.value)))

    def __getattr__(self, name: str) -> Any:
        details = self.__dict__.get("details", {})
        if name not in details:
            raise AttributeError(f"this observation has no {name}.")
        return details[name][1]

    @property
    def lists_packets(self) -> bool:
        return "trajectory" in self.axes and "frozen_exponent" in self.details

    def wavefunction(self, x: Any, time: float | None = None) -> Complexes:
        """For `packets`: ψ = Σ w g/M at the points x, (n, m), at an observed time; by default the last."""
        if not self.lists_packets:
            raise JobError(f'{self.name} holds no packets. Observe kind = "packets", and ask that for ψ.')
        x, index, m = np.asarray(x, dtype=float), self._time_index(time), len(self.frozen_exponent)
        x = x[:, None] if x.ndim == m == 1 else x
        if x.ndim != 2 or x.shape[1] != m:
            raise JobError(f"x has the shape {x.shape}; expected (n, {m}), with a row for each point.")
        curvature, wavenumber = self.frozen_exponent / self.epsilon, self.momentum[index] / self.epsilon
        # From the packets' middle, or else the squares below would cancel each other's digits.
        middle = np.median(self.position[index], axis=0)
        x, q = x - middle, self.position[index] - middle
        slope = curvature * q + 1j * wavenumber
        constant = np.log(curvature / math.pi).sum() / 4 - np.sum((slope + 1j * wavenumber) * q, axis=1) / 2
        psi, length = np.empty(len(x), complex), max(_TERMS_AT_ONCE // len(q), 1)
        for start in range(0, len(x), length):
            some = x[start : start + length]
            exponent = some @ slope.T + constant - (some**2 @ curvature)[:, None] / 2
            psi[start : start + length] = np.exp(exponent) @ self.value[index]
        return psi / len(q)

    def _time_index(self, time: float | None) -> int:
        if not len(self.time):
            raise JobError(f"{self.name} has not been observed yet. Finish the run first.")
        index = -1 if time is None else int(np.argmin(np.abs(self.time - time)))
        if time is not None and not abs(self.time[index] - time) <= 1e-9 * self.time[-1]:
            raise JobError(f"{self.name} has no time {time:.9g}. The nearest is {self.time[index]:.12g}.")
        return index

    def to_xarray(self) -> Any:
        """An xarray.Dataset."""
        xarray = _xarray()
        dimensions = tuple(self.axes)
        variables = {name: (dimensions, getattr(self, name)) for name in VALUE_AND_ERRORS}
        variables |= {f"peak_{name}": (("peak",), column) for name, column in self.peaks.items()}
        dataset = xarray.Dataset(
            {**variables, **self.details},
            {"time": self.time, **self.axes},
            {"kind": self.kind, **self.slices},
        )
        for name, unit in self.units.items():
            if name in dataset.variables:
                dataset[name].attrs["units"] = unit
        return dataset


@dataclass(frozen=True, eq=False)
class Result(Mapping[str, Observation]):
    """Observations by name: `result["position"].value`."""

    observations: Mapping[str, Observation]
    job: str = field(repr=False)
    """TOML, with every default filled in."""
    complete: bool
    diagnostics: Mapping[str, Floats] = field(repr=False)
    """Arrays by quantity, beside "time"."""
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = field(default=(), repr=False)
    ranks: int = 1
    solver: str = "fgs"
    versions: Mapping[str, str] = field(default_factory=dict, repr=False)
    timings: Mapping[str, float] = field(default_factory=dict, repr=False)
    """Seconds by phase, over all the runs that contributed."""
    fingerprint: Mapping[str, Any] = field(default_factory=dict, repr=False)
    """What a job must match to count as the same."""
    trajectories: int | None = None
    """How many were run; None for a reference solution."""
    choices: Mapping[str, Any] = field(default_factory=dict, repr=False)
    sums: Mapping[str, Any] = field(default_factory=dict, repr=False)
    """These two are the program's own: what it needs to go on from this result, or to merge it."""

    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def __getitem__(self, name: str) -> Observation:
        if name in self.observations:
            return self.observations[name]
        # An accent may be typed as part of its letter, or after it.
        for known, observation in self.observations.items():
            if unicodedata.normalize("NFC", known) == unicodedata.normalize("NFC", str(name)):
                return observation
        raise KeyError(f"the result has no observable {name}. {suggestion(str(name), self.observations)}")

    def __iter__(self) -> Iterator[str]:
        return iter(self.observations)

    def __len__(self) -> int:
        return len(self.observations)

    def to_xarray(self) -> Any:
        """An xarray.DataTree, laid out as the file is."""
        xarray = _xarray()
        groups = {name: observation.to_xarray() for name, observation in self.items()}
        groups["diagnostics"] = diagnostics_table(self).to_xarray()
        groups["/"] = xarray.Dataset(attrs={"job": self.job, "complete": self.complete, "ranks": self.ranks})
        return xarray.DataTree.from_dict(groups)


def time_unit(result: Result) -> str:
    """Empty in a result that names no units."""
    return next((entry.units["time"] for entry in result.values() if "time" in entry.units), "")


def diagnostics_table(result: Result) -> Observation:
    """Diagnostics in the form of an observable, over time and quantity."""
    diagnostics, time, units = result.diagnostics, result.diagnostics["time"], {}
    if unit := time_unit(result):
        either = f"1, but {JOB_UNITS if unit == JOB_UNITS else 'hartree'} for energy_drift"
        units = {"time": unit, "quantity": PURE_NUMBER, "value": either, "stderr": either}
    names = [name for name in diagnostics if name != "time"]
    value = np.array([diagnostics[name] for name in names]).reshape(len(names), len(time)).T
    axes = {"time": time, "quantity": np.array(names)}
    return Observation("diagnostics", "diagnostics", value, np.zeros_like(value), axes, time, units=units)


def joined_packets(parts: Sequence[Observation]) -> Observation:
    """The trajectories of several runs, one run after another."""
    first, value = parts[0], np.concatenate([part.value for part in parts], axis=1)
    details = {
        name: (over, np.concatenate([getattr(part, name) for part in parts], over.index("trajectory")))
        for name, (over, _) in first.details.items()
        if "trajectory" in over
    }
    axes = {**first.axes, "trajectory": np.arange(value.shape[1])}
    return replace(
        first,
        value=value,
        stderr=np.zeros(value.shape),
        method_error=None,
        axes=axes,
        details={**first.details, **details},
    )


def grid_axes(observation: Observation) -> list[str]:
    """Such as x1 or p2."""
    return [name for name in observation.axes if re.fullmatch(r"[xp]\d+", name)]


def cell(observation: Observation) -> float | None:
    """The volume that each value stands for; None if the observation is not on a grid."""
    axes = [
        values for name, values in observation.axes.items() if name in ("energy", *grid_axes(observation))
    ]
    return math.prod(values[1] - values[0] for values in axes) if axes else None


def largest_error(observation: Observation, dataset: str = "stderr") -> float:
    """The largest error bar; on a grid, the largest of their L² norms at any time."""
    errors = getattr(observation, dataset)
    if "time" in observation.axes and (volume := cell(observation)):
        return float(np.max([np.linalg.norm(error) for error in errors]) * math.sqrt(volume))
    return float(np.max(errors))


def at_first_axis(observation: Observation, places: Any) -> dict[str, Any]:
    """Its value and errors at some places of its first dimension, by name."""
    return {name: getattr(observation, name)[places] for name in VALUE_AND_ERRORS}


def as_exact(found: Observation) -> Observation:
    """With no error of the method."""
    zeros = {"energy_method_error": 0 * found.peaks["energy"]} if "energy_stderr" in found.peaks else {}
    return replace(
        found, method_error=np.zeros(np.shape(found.value)), why_unknown="", peaks={**found.peaks, **zeros}
    )
