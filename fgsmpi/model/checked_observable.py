"""An observable of a job: what a plugin has built, with its name and times, and checks on its answers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fgsmpi import JobError, Observation, Packets, Setup
from fgsmpi.common.arrays import Floats
from fgsmpi.common.quadrature import Span, quadrature_weights
from fgsmpi.common.statistics import mean_and_error
from fgsmpi.formula.function import gradient_program
from fgsmpi.plugin_api import observables as forms
from fgsmpi.plugin_api.guards import as_array, call, columns, finite, shaped
from fgsmpi.result import VALUE_AND_ERRORS


@dataclass(eq=False)
class CheckedObservable:
    name: str
    kind: str
    source: Any
    """An `Observable`. Its class tells a method how to measure it, or to refuse it."""
    setup: Setup
    times: Floats | None = None
    """None for every step."""
    tolerance: float | None = None
    probe: Any = None
    """Packets to try the observable on."""
    is_corrected: bool = False
    """Whether the method adds its estimate of its own error to the history."""

    @property
    def label(self) -> str:
        return f"the observable '{self.name}'"

    @property
    def is_quadratic(self) -> bool:
        """Whether it is quadratic in ψ, and so blind to its overall phase."""
        if isinstance(self.source, forms.GridObservable):
            return forms.is_quadratic(self.source)
        return not isinstance(self.source, forms.LinearObservable | forms.PacketsObservable)

    @property
    def normalised(self) -> bool:
        return bool(getattr(self.source, "normalised", True))

    @cached_property
    def _grid(self) -> tuple[dict[str, Floats], dict[str, float]]:
        """The coordinates of the value's first dimensions, and where the other axes are sliced."""
        source, m = self.source, self.setup.dimension
        if isinstance(source, forms.MarginalObservable):
            spans = zip(source.along, source.grid.spans, strict=True)
            return {f"{'xp'[k // m]}{k % m + 1}": np.linspace(*span) for k, span in spans}, {}
        if not isinstance(source, forms.GridObservable):
            return {}, {}
        letter, numbered = "p" if source.grid.in_momentum else "x", enumerate(source.grid.spans, 1)
        return source.grid.coordinates(), {f"{letter}{k}": low for k, (low, _, n) in numbered if n == 1}

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """Of the value at one time."""
        match source := self.source:
            case forms.LinearObservable():
                return np.shape(call(self.label, source.values, self.probe))[1:]
            case forms.PairObservable():
                return np.shape(call(self.label, source.ratios, self.probe, self.probe))[2:]
            case forms.PolynomialObservable():
                returned = {} if source.is_energy else call(self.label, source.polynomials, self.probe)
                return () if isinstance(returned, Mapping) else (len(returned),)
        return *self._grid_shape, *map(len, source.axes.values())

    @property
    def _grid_shape(self) -> tuple[int, ...]:
        """Without the coordinates, which a grid that is about to be refused may have no room for."""
        has_grid = isinstance(self.source, forms.GridObservable | forms.MarginalObservable)
        return self.source.grid.shape if has_grid else ()

    def check(self) -> None:
        """Raises JobError if its axes do not fit its values, or its times or its grid do not fit its form."""
        if not isinstance(self.source, forms.SeriesObservable):
            self._last_axes(self.shape[len(self._grid_shape) :])
        elif self.setup.stop == 0 or (self.times is not None and len(np.unique(self.times)) < 2):
            raise JobError(f"{self.label} transforms a history, so it needs at least two times. Give every.")
        is_integral = isinstance(self.source, forms.FormulaObservable) and self.source.grid is not None
        if is_integral and max(self.variables, default=0) >= self.setup.dimension:
            raise JobError(
                f"{self.label} has a grid, so its formula must be of x alone. For p, leave the grid out."
            )

    def _last_axes(self, shape: tuple[int, ...]) -> dict[str, Floats]:
        named = {name: np.asarray(values) for name, values in self.source.axes.items()}
        if not named:
            return {f"component{index or ''}": np.arange(1, size + 1) for index, size in enumerate(shape)}
        sizes = tuple(values.size for values in named.values())
        if sizes != shape or {"time", *VALUE_AND_ERRORS} & set(named):
            raise JobError(
                f"{self.label} has values of shape {shape}, which its axes {list(named)} do not describe."
            )
        return named

    def observation(self, times: Floats, value: Any, stderr: Floats) -> Observation:
        grid, slices = self._grid
        axes = {"time": times} | grid | self._last_axes(self.shape[len(grid) :])
        return Observation(self.name, self.kind, value, stderr, axes, times, slices=slices)

    def transformed(self, times: Floats, series: Any) -> Observation:
        """For a SeriesObservable: from each replica's history, (replica, time, …)."""
        source = self.source
        if len(times) < 2:
            return Observation(self.name, self.kind, np.zeros(0), np.zeros(0), {"time": times[:0]}, times[:0])
        label = f"{self.label}, for its transform,"
        replicas = as_array(label, call(self.label, source.transform, times, series))
        finite(label, shaped(label, replicas, (len(series), *replicas.shape[1:])))
        value, stderr = mean_and_error(replicas)
        peaks = columns(f"{self.label}, for its peaks,", call(self.label, source.peaks, replicas))
        axes, units = self._last_axes(value.shape), dict(source.units)
        details = {name: (tuple(axes), values) for name, values in source.extra_datasets.items()}
        found = Observation(self.name, self.kind, value, stderr, axes, times, peaks, units, details=details)
        return call(self.label, source.with_details, found, series)

    def form(self, bra: forms.Field, ket: forms.Field) -> Floats:
        """For a quadratic GridObservable."""
        returned = call(self.label, self.source.form, bra, ket)
        return finite(self.label, shaped(self.label, returned, self.shape, real=True))

    def polynomials(self, packets: Packets) -> list[Any]:
        """For a PolynomialObservable."""
        returned = call(self.label, self.source.polynomials, packets)
        return [returned] if isinstance(returned, Mapping) else list(returned)

    @cached_property
    def is_fixed_polynomial(self) -> bool:
        """Whether it is a PolynomialObservable whose coefficients are the same for every packet."""
        return isinstance(self.source, forms.PolynomialObservable) and not any(
            np.ndim(value) for polynomial in self.polynomials(self.probe) for value in polynomial.values()
        )

    @cached_property
    def variables(self) -> list[int]:
        """Those that a FormulaObservable uses: 0 … m−1 are x, and m … 2m−1 are p."""
        instructions = gradient_program(self.source.formula).instructions
        return sorted({rest[0] for operation, *rest in instructions if operation == "variable"})

    def formula_weights(self, variables: Sequence[int], spans: Sequence[Span]) -> Floats:
        """For a FormulaObservable's ∫ f ρ, on a grid over these variables."""
        formula = self.source.formula.restrict(list(variables), np.zeros(2 * self.setup.dimension))
        weights = quadrature_weights(formula.value, spans)
        if not np.isfinite(weights).all():
            raise JobError(
                f"the formula of {self.label} is not finite on the whole grid. Change it, or narrow the grid."
            )
        return weights
