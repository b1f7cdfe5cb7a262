"""Expectation values of formulas in x and p."""

from typing import Annotated, Any

import numpy as np
from pydantic import Field

import fgsmpi
from fgsmpi.potentials.formulas import warn_of_m_as_mass


class Fixed(fgsmpi.PolynomialObservable):
    def __init__(self, polynomials: Any, normalised: bool = True) -> None:
        self._polynomials, self.normalised = polynomials, normalised
        if isinstance(polynomials, list):
            self.axes = {"axis": np.arange(1, len(polynomials) + 1)}

    def polynomials(self, packets: fgsmpi.Packets) -> Any:
        return self._polynomials


class Energy(fgsmpi.PolynomialObservable):
    """A V that is no polynomial acts on each packet as its second-order expansion about that packet."""

    is_energy = True

    def __init__(self, setup: fgsmpi.Setup) -> None:
        self._potential = setup.potential
        self._kinetic = {(setup.dimension + axis,) * 2: 0.5 / mass for axis, mass in enumerate(setup.mass)}

    def polynomials(self, packets: fgsmpi.Packets) -> Any:
        return self._kinetic | (self._potential.polynomial(packets.time) or self._expansion(packets))

    def _expansion(self, packets: fgsmpi.Packets) -> dict[tuple[int, ...], Any]:
        q = packets.position
        value, gradient, hessian = self._potential.evaluate(q, packets.time)
        pull = np.einsum("nij,nj->ni", hessian, q)
        terms: dict[tuple[int, ...], Any] = {(): value + np.sum((pull / 2 - gradient) * q, axis=1)}
        terms |= {(axis,): slope for axis, slope in enumerate((gradient - pull).T)}
        entries = self._potential.hessian_entries(q[:1])
        return terms | {(i, j): hessian[:, i, j] / (1 + (i == j)) for i, j in entries}


class NormOptions(fgsmpi.ObservableOptions):
    """⟨ψ|ψ⟩."""

    def dataset_units(self, dimension: int) -> dict[str, str]:
        return {"value": "1"}

    def build(self, setup: fgsmpi.Setup) -> Fixed:
        return Fixed({(): 1.0}, normalised=False)


class PositionOptions(fgsmpi.ObservableOptions):
    """⟨x⟩, by axis."""

    def dataset_units(self, dimension: int) -> dict[str, str]:
        return {"value": "length"}

    def build(self, setup: fgsmpi.Setup) -> Fixed:
        return Fixed([{(axis,): 1.0} for axis in range(setup.dimension)])


class MomentumOptions(fgsmpi.ObservableOptions):
    """⟨p⟩, by axis."""

    def dataset_units(self, dimension: int) -> dict[str, str]:
        return {"value": "momentum"}

    def build(self, setup: fgsmpi.Setup) -> Fixed:
        return Fixed([{(setup.dimension + axis,): 1.0} for axis in range(setup.dimension)])


class EnergyOptions(fgsmpi.ObservableOptions):
    """⟨H⟩: exact for a polynomial V, else by V's expansion to second order about each packet."""

    def dataset_units(self, dimension: int) -> dict[str, str]:
        return {"value": "energy"}

    def build(self, setup: fgsmpi.Setup) -> Energy:
        return Energy(setup)


class ExpectationOptions(fgsmpi.ObservableOptions):
    """The mean of a formula: any on a grid or by classical transport, else a polynomial in x and p."""

    parameters: fgsmpi.Parameters = Field({}, description="numbers and lists that the formula may name")
    formula: Annotated[str, fgsmpi.Variables("x p")] = Field(description="what to average")
    grid: fgsmpi.GridAxes | None = Field(None, description="for ∫ f |ψ|²: [low, high, points] for each axis")

    def build(self, setup: fgsmpi.Setup) -> Fixed | fgsmpi.FormulaObservable:
        warn_of_m_as_mass(self.formula, setup)
        formula = fgsmpi.Formula(self.formula, setup.dimension, setup.epsilon, self.parameters, ("x", "p"))
        if self.grid is None:
            polynomial = formula.polynomial()
            return fgsmpi.FormulaObservable(formula) if polynomial is None else Fixed(polynomial)
        if not all(isinstance(span, list) for span in self.grid):
            raise ValueError("grid must span every axis, since the integral is over all of them. Slice none.")
        return fgsmpi.FormulaObservable(formula, fgsmpi.Grid(self.grid))
