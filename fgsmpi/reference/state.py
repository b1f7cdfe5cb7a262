"""What a solver's state must tell, and the job's observables from that."""

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np

from fgsmpi.extension import observables as forms
from fgsmpi.measure.tracks import Track
from fgsmpi.problem.model import Model


class State(Protocol):
    time: float

    def field(self, grid: forms.Grid, with_gradient: bool) -> forms.Field: ...

    def moment(self, monomial: tuple[int, ...]) -> float:
        """⟨ψ|x… p…|ψ⟩ in Weyl order, not divided by the norm."""

    def potential_energy(self) -> float: ...

    def autocorrelation(self) -> complex: ...


def _polynomials(track: Track, model: Model, time: float) -> list[Any]:
    probe = type(model.probe)(model.probe.position, model.probe.momentum, time)
    returned = track.observable.polynomials(probe)
    return [returned] if isinstance(returned, Mapping) else list(returned)


def can_measure(track: Track, model: Model) -> bool:
    """A plugin's observable may be defined between frozen Gaussians only."""
    if track.kind in ("energy", "autocorrelation", "spectrum") or isinstance(
        track.observable, forms.GridObservable
    ):
        return True
    return isinstance(track.observable, forms.PolynomialObservable) and not any(
        np.ndim(value) for polynomial in _polynomials(track, model, 0.0) for value in polynomial.values()
    )


def measure(track: Track, state: State, model: Model) -> Any:
    observable, setup = track.observable, model.setup
    if isinstance(observable, forms.GridObservable):
        field = state.field(observable.grid, observable.uses_gradient)
        return observable.form(field, field) if forms.is_quadratic(observable) else field.value
    if isinstance(observable, forms.LinearObservable):
        return state.autocorrelation()
    if track.kind == "energy":
        kinetic = (
            state.moment((setup.dimension + axis,) * 2) / (2 * mass) for axis, mass in enumerate(setup.mass)
        )
        values = [sum(kinetic) + state.potential_energy()]
    else:
        values = [
            sum(coefficient * state.moment(monomial) for monomial, coefficient in polynomial.items())
            for polynomial in _polynomials(track, model, state.time)
        ]
    divide = observable.normalised and model.job.sampling.estimator != "plain"
    return np.reshape(values, track.shape) / (state.moment(()) if divide else 1)
