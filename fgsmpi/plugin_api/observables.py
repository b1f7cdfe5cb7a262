"""The forms that an observable can take. Weights, replicas, ranks and error bars are not its concern."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fgsmpi.common.arrays import Complexes, Floats
from fgsmpi.formula.function import Formula
from fgsmpi.formula.polynomial import Polynomial
from fgsmpi.result import Observation

from .protocols import Packets


class Observable:
    axes: Mapping[str, Any] = {}
    """Names and coordinates of the value's last dimensions. Unnamed ones are numbered from 1."""
    every: float | None = None
    """When to observe if the job does not say: None for the end alone, 0 for every step."""
    defaults: Mapping[str, Any] = {}
    """Options that were chosen on building, for the result's copy of the job."""


class LinearObservable(Observable):
    """L(ψ), for a linear L."""

    is_autocorrelation: bool = False
    """Whether `values` is ⟨ψ₀|g⟩. That has a known bound, a better sampling density and an exact solution."""
    overlap_state: Any = None
    """If `values` is ⟨φ|g⟩: φ, from `Setup.build_initial`, so that a reference solver can compute it."""

    def values(self, packets: Packets) -> Complexes:
        """L(g) for each packet, (n, …)."""
        raise NotImplementedError


class SeriesObservable(LinearObservable):
    """A linear function of a linear observable's whole history, over `axes` in place of time."""

    units: Mapping[str, str] = {}
    """By dataset."""
    extra_datasets: Mapping[str, Floats] = {}
    """Further datasets over `axes`, which no trajectory changes."""
    fading: Any = None
    """The damping function of the transform, if it has one: from times to the weights that they get."""
    shorter_run: str = ""
    """What makes the run shorter, if not "an earlier time.stop". Warnings advise it."""
    needs_static_potential: bool = False
    """Whether to refuse a V that depends on time."""
    takes_correction: bool = False
    """Whether a run at first order adds the second order of its probe trajectories to the history."""
    transition_operators: Any = None
    """For the built-in bands and rates: rows of the coefficients of Ô in 1, x and p, (operator, 1 + 2m).

    The history is then Σ Tr[ρ exp(iH₀t/ε) Ô† exp(−iHt/ε) Ô], and the rows are scaled so that it starts at 1.
    """

    @property
    def lists_levels(self) -> bool:
        """Whether the energies of its peaks are levels of H."""
        return self.is_autocorrelation and not self.fading

    def closed_form(self) -> tuple[Floats, Complexes] | Observation | None:
        """Optional, where no trajectories are needed: times and the exact history, or the whole answer."""
        return None

    def transform(self, times: Floats, series: Complexes) -> Floats | Complexes:
        """Each replica's history, (replica, time, …), to its value, (replica, …)."""
        raise NotImplementedError

    def peaks(self, replicas: Floats) -> Mapping[str, Floats]:
        """Optional: columns of equal length that list the features of what `transform` returned."""
        return {}

    def with_details(self, found: Observation, series: Complexes) -> Observation:
        """Optional: a copy of the finished observation, with what else follows from the histories."""
        return found


class PacketsObservable(Observable):
    """Every trajectory's packet and weight."""


class PairObservable(Observable):
    """⟨ψ|Ô|ψ⟩/⟨ψ|ψ⟩, for a Hermitian Ô."""

    def ratios(self, bra: Packets, ket: Packets) -> Complexes:
        """⟨g_j|Ô|g_k⟩/⟨g_j|g_k⟩, (j, k, …)."""
        raise NotImplementedError


class PolynomialObservable(Observable):
    """The same for Weyl-ordered polynomials, many times faster."""

    normalised: bool = True
    """Whether to divide by ⟨ψ|ψ⟩."""
    is_energy: bool = False
    """Whether this stands for H, so that a solver with no packets may use V itself."""

    def polynomials(self, packets: Packets) -> Polynomial | Sequence[Polynomial]:
        """Real coefficients by monomial. Variables 0 … m−1 are x and m … 2m−1 are p: {(0, m): 1} is x₁p₁.

        A coefficient may be an array, (n), for an operator that is expanded about each packet.
        The monomials must be the same in every call.
        """
        raise NotImplementedError


def _span(axis: Any) -> tuple[float, float, int]:
    if not np.ndim(axis):
        return axis, axis, 1
    if len(axis) != 3 or axis[2] < 1 or axis[2] % 1:
        raise ValueError("a Grid takes [low, high, points], or one number to slice there, for each axis.")
    return axis[0], axis[1], int(axis[2])


class Grid:
    """Uniform axes with both ends included. A sliced axis has one point, and no dimension in a value."""

    def __init__(self, axes: Sequence[Any], in_momentum: bool = False) -> None:
        self.in_momentum = in_momentum
        self.spans: tuple[tuple[float, float, int], ...] = tuple(map(_span, axes))
        self.shape = tuple(points for _, _, points in self.spans if points > 1)

    def coordinates(self) -> dict[str, Floats]:
        spans, letter = enumerate(self.spans, 1), "p" if self.in_momentum else "x"
        return {f"{letter}{axis}": np.linspace(*span) for axis, span in spans if span[2] > 1}


@dataclass(frozen=True)
class Field:
    value: Complexes
    """ψ, of the grid's shape."""
    gradient: Any
    """∇ψ, (…, m), if the observable uses it; else None."""


class GridObservable(Observable):
    """ψ on a grid; or, if `form` is defined, a quadratic function of it."""

    grid: Grid
    uses_gradient: bool = False

    def form(self, bra: Field, ket: Field) -> Floats:
        """The real part of a form that is antilinear in `bra` and linear in `ket`, of the grid's shape."""
        raise NotImplementedError


class FormulaObservable(Observable):
    """The mean of any formula of x and p, which classical transport takes as a Weyl symbol.

    The other estimators need a formula of x alone, and a grid on which to form ∫ f |ψ|².
    """

    def __init__(self, formula: Formula, grid: Grid | None = None) -> None:
        self.formula, self.grid = formula, grid


class MarginalObservable(Observable):
    """The probability density `along` some variables, for each of which `grid` has a span.

    Variables 0 … m−1 are x, and m … 2m−1 are p.
    """

    def __init__(self, along: Sequence[int], grid: Grid) -> None:
        self.along, self.grid = tuple(along), grid


def is_quadratic(observable: GridObservable) -> bool:
    return type(observable).form is not GridObservable.form
