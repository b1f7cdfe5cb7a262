"""Observables on a grid."""

from typing import Any

import numpy as np
import pydantic

from fgsmpi import Field, Grid, GridAxes, GridObservable, ObservableOptions, Setup

from .spaces import SpaceOptions

_GRID = "for each axis [low, high, points], or one number to slice there"


class Wavefunction(GridObservable):
    def __init__(self, grid: Grid) -> None:
        self.grid = grid


class Density(Wavefunction):
    def form(self, bra: Field, ket: Field) -> Any:
        return (bra.value.conj() * ket.value).real


class Current(Wavefunction):
    uses_gradient = True

    def __init__(self, grid: Grid, setup: Setup) -> None:
        super().__init__(grid)
        self.axes = {"axis": np.arange(1, setup.dimension + 1)}
        self._scale = setup.epsilon / setup.mass

    def form(self, bra: Field, ket: Field) -> Any:
        return self._scale * (bra.value.conj()[..., None] * ket.gradient).imag


class WavefunctionOptions(SpaceOptions):
    """ψ on a grid."""

    grid: GridAxes = pydantic.Field(description=_GRID)

    def dataset_units(self, dimension: int) -> dict[str, str]:
        return self._per_volume(dimension / 2)

    def build(self, setup: Setup) -> GridObservable:
        return Wavefunction(Grid(self.grid, self.in_momentum))


class DensityOptions(WavefunctionOptions):
    """|ψ|² on a grid."""

    def dataset_units(self, dimension: int) -> dict[str, str]:
        return self._per_volume(dimension)

    def build(self, setup: Setup) -> GridObservable:
        return Density(Grid(self.grid, self.in_momentum))


class CurrentOptions(ObservableOptions):
    """J = (ε/μ) Im(ψ̄ ∇ψ) on a grid."""

    grid: GridAxes = pydantic.Field(description=_GRID)

    def dataset_units(self, dimension: int) -> dict[str, str]:
        return {"value": f"length^{1 - dimension} time^-1"}

    def build(self, setup: Setup) -> GridObservable:
        return Current(Grid(self.grid), setup)
