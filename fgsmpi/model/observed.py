"""A job's observables, with their names and times. `make_track` is the one place that tells their classes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, ClassVar, Protocol

import numpy as np

from fgsmpi.common.arrays import Complexes, Floats
from fgsmpi.common.quadrature import Span, cell_averages, quadrature_weights
from fgsmpi.common.statistics import mean_and_error
from fgsmpi.errors import JobError
from fgsmpi.formula.function import gradient_program
from fgsmpi.plugin_api import observables as forms
from fgsmpi.plugin_api.guards import as_array, call, columns, finite, shaped
from fgsmpi.plugin_api.protocols import Packets
from fgsmpi.plugin_api.setup import Setup
from fgsmpi.result import Detail, Observation

_POWER_FOR_PAIRS = 1.3


class ExactState(Protocol):
    """ψ at one time, as a reference solver knows it."""

    time: float

    def field(self, grid: forms.Grid, with_gradient: bool) -> forms.Field: ...

    def moment(self, monomial: tuple[int, ...]) -> float:
        """⟨ψ|x… p…|ψ⟩ in Weyl order, not divided by the norm."""

    def density(self, variables: Sequence[int]) -> tuple[tuple[Span, ...], Floats]:
        """The Wigner function, integrated over all other variables, on a grid that holds and resolves it."""

    def potential_energy(self) -> float: ...

    def autocorrelation(self) -> complex: ...

    def overlap(self, state: Any) -> complex:
        """⟨φ|ψ⟩, for the sampler of φ."""


@dataclass(eq=False)
class Track:
    name: str
    kind: str
    observable: Any
    setup: Setup
    times: Floats | None = None
    """None for every step."""
    tolerance: float | None = None
    probe: Any = None
    """Packets to try the observable on."""

    default_every: ClassVar[float | None] = None
    why_not_exact: ClassVar[str] = "is defined on frozen Gaussians only"

    @property
    def label(self) -> str:
        return f"the observable '{self.name}'"

    @property
    def best_power(self) -> float:
        """The k for which Gaussian data is best drawn from |⟨g|ψ₀⟩|^k."""
        return 1.0

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """Of the value at one time."""
        raise NotImplementedError

    def check(self) -> None:
        """Raises JobError if the observable's axes do not fit its values."""
        self._last_axes(self.shape)

    def _last_axes(self, shape: tuple[int, ...]) -> dict[str, Floats]:
        named = {name: np.asarray(values) for name, values in self.observable.axes.items()}
        if not named:
            return {f"component{index or ''}": np.arange(1, size + 1) for index, size in enumerate(shape)}
        sizes = tuple(values.size for values in named.values())
        if sizes != shape or {"time", "value", "stderr"} & set(named):
            raise JobError(
                f"{self.label} has values of shape {shape}, which its axes {list(named)} do not describe."
            )
        return named

    def observation(self, times: Floats, value: Any, stderr: Floats) -> Observation:
        axes = {"time": times} | self._last_axes(self.shape)
        return Observation(self.name, self.kind, value, stderr, axes, times)

    @property
    def has_exact_value(self) -> bool:
        """A plugin's observable may be defined on frozen Gaussians only."""
        return False

    def exact_value(self, state: ExactState, normalised: bool) -> Any:
        raise NotImplementedError

    def exact_observation(self, times: Floats, value: Any, error: Any) -> Observation:
        """From a reference solver's values, and its signed estimate of their error."""
        return self.observation(times, value, np.abs(error))


class LinearTrack(Track):
    @property
    def best_power(self) -> float:
        # Only in an overlap with ψ₀ does a far trajectory's large weight meet its small overlap again.
        return 2.0 if self.observable.is_autocorrelation else 1.0

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return np.shape(call(self.label, self.observable.values, self.probe))[1:]

    @property
    def has_exact_value(self) -> bool:
        return bool(self.observable.is_autocorrelation) or self.observable.overlap_state is not None

    def exact_value(self, state: ExactState, normalised: bool) -> Any:
        other = self.observable.overlap_state
        return state.autocorrelation() if other is None else state.overlap(other)


class PacketsTrack(Track):
    def check(self) -> None: ...

    def listed(
        self, times: Floats, position: Floats, momentum: Floats, weight: Complexes, replicas: int
    ) -> Observation:
        numbers, centres = np.arange(weight.shape[1]), ("time", "trajectory", "axis")
        details: dict[str, Detail] = {
            "position": (centres, position),
            "momentum": (centres, momentum),
            "replica": (("trajectory",), numbers % replicas),
            "axis": (("axis",), np.arange(1, self.setup.dimension + 1)),
            "frozen_exponent": (("axis",), self.setup.frozen_exponent),
            "epsilon": ((), np.float64(self.setup.epsilon)),
        }
        axes = {"time": times, "trajectory": numbers}
        return Observation(self.name, self.kind, weight, np.zeros(weight.shape), axes, times, details=details)


class SeriesTrack(LinearTrack):
    default_every = 0.0

    def check(self) -> None:
        if self.setup.stop == 0 or (self.times is not None and len(np.unique(self.times)) < 2):
            raise JobError(f"{self.label} transforms a history, so it needs at least two times. Give every.")

    def transformed(self, times: Floats, series: Any) -> Observation:
        """From each replica's history, (replica, time, …)."""
        observable = self.observable
        if len(times) < 2:
            return Observation(self.name, self.kind, np.zeros(0), np.zeros(0), {"time": times[:0]}, times[:0])
        label = f"{self.label}, for its transform,"
        replicas = as_array(label, call(self.label, observable.transform, times, series))
        finite(label, shaped(label, replicas, (len(series), *replicas.shape[1:])))
        value, stderr = mean_and_error(replicas)
        peaks = columns(f"{self.label}, for its peaks,", call(self.label, observable.peaks, replicas))
        axes = self._last_axes(value.shape)
        details = {name: (tuple(axes), values) for name, values in observable.extra_datasets.items()}
        units = dict(observable.units)
        return Observation(self.name, self.kind, value, stderr, axes, times, peaks, units, details=details)

    def exact_observation(self, times: Floats, value: Any, error: Any) -> Observation:
        return self.transformed(times, np.array([value - error, value + error]))


class GridTrack(Track):
    @property
    def is_quadratic(self) -> bool:
        return forms.is_quadratic(self.observable)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return (*self.observable.grid.shape, *(len(values) for values in self.observable.axes.values()))

    def check(self) -> None:
        self._last_axes(self.shape[len(self.observable.grid.shape) :])

    def observation(self, times: Floats, value: Any, stderr: Floats) -> Observation:
        grid = self.observable.grid
        axes = {"time": times} | grid.coordinates() | self._last_axes(self.shape[len(grid.shape) :])
        spans, letter = enumerate(grid.spans, 1), "p" if grid.in_momentum else "x"
        slices = {f"{letter}{axis}": low for axis, (low, _, points) in spans if points == 1}
        return Observation(self.name, self.kind, value, stderr, axes, times, slices=slices)

    def form(self, bra: forms.Field, ket: forms.Field) -> Floats:
        returned = call(self.label, self.observable.form, bra, ket)
        return finite(self.label, shaped(self.label, returned, self.shape, real=True))

    @property
    def has_exact_value(self) -> bool:
        return True

    def exact_value(self, state: ExactState, normalised: bool) -> Any:
        field = state.field(self.observable.grid, self.observable.uses_gradient)
        return self.form(field, field) if self.is_quadratic else field.value


class PairTrack(Track):
    is_quadratic = True

    @property
    def best_power(self) -> float:
        return _POWER_FOR_PAIRS

    @property
    def normalised(self) -> bool:
        return bool(getattr(self.observable, "normalised", True))

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return np.shape(call(self.label, self.observable.ratios, self.probe, self.probe))[2:]


class PolynomialTrack(PairTrack):
    def polynomials(self, packets: Packets) -> list[Any]:
        returned = call(self.label, self.observable.polynomials, packets)
        return [returned] if isinstance(returned, Mapping) else list(returned)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        returned = (
            {} if self.observable.is_energy else call(self.label, self.observable.polynomials, self.probe)
        )
        return () if isinstance(returned, Mapping) else (len(returned),)

    @property
    def has_exact_value(self) -> bool:
        return self.observable.is_energy or not any(
            np.ndim(value) for polynomial in self.polynomials(self.probe) for value in polynomial.values()
        )

    def exact_value(self, state: ExactState, normalised: bool) -> Any:
        if self.observable.is_energy:
            momenta = range(self.setup.dimension, 2 * self.setup.dimension)
            squares = [state.moment((axis, axis)) for axis in momenta]
            values: list[Any] = [squares @ (0.5 / self.setup.mass) + state.potential_energy()]
        else:
            values = [
                sum(coefficient * state.moment(monomial) for monomial, coefficient in polynomial.items())
                for polynomial in self.polynomials(
                    Packets(self.probe.position, self.probe.momentum, state.time)
                )
            ]
        return np.reshape(values, self.shape) / (state.moment(()) if normalised and self.normalised else 1)


class FormulaTrack(Track):
    why_not_exact = "needs more of phase space than a grid can hold"
    shape = ()
    is_quadratic = True

    @cached_property
    def variables(self) -> list[int]:
        """Those that the formula uses: 0 … m−1 are x, and m … 2m−1 are p."""
        instructions = gradient_program(self.observable.formula).instructions
        return sorted({rest[0] for operation, *rest in instructions if operation == "variable"})

    def check(self) -> None:
        if self.observable.grid is not None and max(self.variables, default=0) >= self.setup.dimension:
            raise JobError(
                f"{self.label} has a grid, so its formula must be of x alone. For p, leave the grid out."
            )

    def _weights(self, variables: Sequence[int], spans: Sequence[Span]) -> Floats:
        """For ∫ f ρ on a grid over these variables."""
        formula = self.observable.formula.restrict(list(variables), np.zeros(2 * self.setup.dimension))
        weights = quadrature_weights(formula.value, spans)
        if not np.isfinite(weights).all():
            raise JobError(
                f"the formula of {self.label} is not finite on the whole grid. Mend it, or narrow the grid."
            )
        return weights

    @cached_property
    def grid_weights(self) -> Floats:
        return self._weights(range(self.setup.dimension), self.observable.grid.spans)

    @cached_property
    def _weights_over_own_variables(self) -> Any:
        return lru_cache(maxsize=1)(lambda spans: self._weights(self.variables, spans))

    @property
    def has_exact_value(self) -> bool:
        m, count = self.setup.dimension, len(self.variables)
        mixes_x_and_p = len({variable % m for variable in self.variables}) < count
        return self.observable.grid is not None or m == 1 or (count <= 3 and not mixes_x_and_p)

    def exact_value(self, state: ExactState, normalised: bool) -> Any:
        if self.observable.grid is not None:
            return np.sum(self.grid_weights * np.abs(state.field(self.observable.grid, False).value) ** 2)
        spans, density = state.density(self.variables)
        return np.sum(self._weights_over_own_variables(spans) * density) / state.moment(())


class MarginalTrack(Track):
    is_quadratic = normalised = True

    @property
    def best_power(self) -> float:
        return _POWER_FOR_PAIRS

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.observable.grid.shape)

    def observation(self, times: Floats, value: Any, stderr: Floats) -> Observation:
        spans, m = zip(self.observable.along, self.observable.grid.spans, strict=True), self.setup.dimension
        axes = {"time": times} | {f"{'xp'[k // m]}{k % m + 1}": np.linspace(*span) for k, span in spans}
        return Observation(self.name, self.kind, value, stderr, axes, times)

    @property
    def has_exact_value(self) -> bool:
        return True

    def exact_value(self, state: ExactState, normalised: bool) -> Any:
        spans, density = state.density(self.observable.along)
        return cell_averages(density, spans, self.observable.grid.spans) / (
            state.moment(()) if normalised else 1
        )


_TRACKS: dict[type, type[Track]] = {
    forms.GridObservable: GridTrack,
    forms.SeriesObservable: SeriesTrack,
    forms.LinearObservable: LinearTrack,
    forms.PacketsObservable: PacketsTrack,
    forms.PairObservable: PairTrack,
    forms.PolynomialObservable: PolynomialTrack,
    forms.FormulaObservable: FormulaTrack,
    forms.MarginalObservable: MarginalTrack,
}


def make_track(name: str, kind: str, observable: Any, setup: Setup) -> Track:
    """A plain Track if the observable is of no known class, which its check will then say."""
    track = next((track for form, track in _TRACKS.items() if isinstance(observable, form)), Track)
    return track(name, kind, observable, setup)
