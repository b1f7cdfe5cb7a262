"""The populations of the electronic states."""

from typing import Any, Literal

import numpy as np
from pydantic import Field

import fgsmpi
from fgsmpi.formula.matrix import Matrix
from fgsmpi.plugin_api.observables import Observable

Basis = Literal["diabatic", "adiabatic", "spin-free"]


def state_labels(matrix: Matrix, basis: Basis) -> list[Any]:
    """For each state of a basis. The components of a spin multiplet share theirs."""
    if basis == "spin-free" and not matrix.blocks:
        raise ValueError(
            'basis = "spin-free" needs the spin of each state, which only a template of SHARC gives. Use '
            '"adiabatic".'
        )
    has_spin_labels = bool(matrix.blocks) and (basis == "spin-free" or len(matrix.blocks) == 1)
    return matrix.labels if basis == "diabatic" or has_spin_labels else list(range(1, matrix.size + 1))


class Population(Observable):
    """An Observable of none of the public forms, so that the methods on one surface refuse it."""

    def __init__(self, basis: Basis, labels: list[Any]) -> None:
        self.basis, self.axes = basis, {"state": np.array(list(dict.fromkeys(labels)))}
        self.members = np.equal.outer(self.axes["state"], labels).astype(float)
        """(listed state, state of the basis)"""


class PopulationOptions(fgsmpi.ObservableOptions):
    """The population of each electronic state, with a multiplet's components added up."""

    basis: Basis = Field("diabatic", description='or "adiabatic", or "spin-free" as in SHARC')

    def dataset_units(self, dimension: int) -> dict[str, str]:
        return {"value": "1"}

    def build(self, setup: fgsmpi.Setup) -> Population:
        if not isinstance(matrix := getattr(setup.potential, "matrix", None), Matrix):
            raise ValueError("a population needs electronic states. Give the job electronic = { start = 1 }.")
        return Population(self.basis, state_labels(matrix, self.basis))
