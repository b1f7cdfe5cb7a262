"""The value of each form of observable in a state that a reference solver has computed."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np

from fgsmpi import Packets
from fgsmpi.common.arrays import Floats
from fgsmpi.common.quadrature import Span, cell_averages
from fgsmpi.model.checked_observable import CheckedObservable
from fgsmpi.plugin_api import observables as forms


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


def exact_value(observable: CheckedObservable, normalised: bool) -> Callable[[ExactState], Any] | str:
    """A function of the state; or else why there is none."""
    source, m = observable.source, observable.setup.dimension

    def norm(state: ExactState) -> float:
        return state.moment(()) if normalised and observable.normalised else 1

    def on_grid(state: ExactState) -> Any:
        field = state.field(source.grid, source.uses_gradient)
        return observable.form(field, field) if observable.is_quadratic else field.value

    def energy(state: ExactState) -> Any:
        squares = [state.moment((axis, axis)) for axis in range(m, 2 * m)]
        return (squares @ (0.5 / observable.setup.mass) + state.potential_energy()) / norm(state)

    def moments(state: ExactState) -> Any:
        probe = Packets(observable.probe.position, observable.probe.momentum, state.time)
        values = [
            sum(coefficient * state.moment(monomial) for monomial, coefficient in polynomial.items())
            for polynomial in observable.polynomials(probe)
        ]
        return np.reshape(values, observable.shape) / norm(state)

    def formula_mean(state: ExactState) -> Any:
        spans, density = state.density(observable.variables)
        return np.sum(weights_over(spans) * density) / state.moment(())

    def marginal(state: ExactState) -> Any:
        spans, density = state.density(source.along)
        return cell_averages(density, spans, source.grid.spans) / norm(state)

    match source:
        case forms.GridObservable():
            return on_grid
        case forms.LinearObservable() if source.overlap_state is not None:
            return lambda state: state.overlap(source.overlap_state)
        case forms.LinearObservable() if source.is_autocorrelation:
            return lambda state: state.autocorrelation()
        case forms.PolynomialObservable() if source.is_energy or observable.is_fixed_polynomial:
            return energy if source.is_energy else moments
        case forms.FormulaObservable(grid=forms.Grid() as grid):
            weights = observable.formula_weights(range(m), grid.spans)
            return lambda state: np.sum(weights * np.abs(state.field(grid, False).value) ** 2)
        case forms.FormulaObservable():
            used = observable.variables
            if m > 1 and (len(used) > 3 or len({variable % m for variable in used}) < len(used)):
                return "needs more of phase space than a grid can hold"
            weights_over = functools.lru_cache(1)(functools.partial(observable.formula_weights, used))
            return formula_mean
        case forms.MarginalObservable():
            return marginal
    return "is defined on frozen Gaussians only"
