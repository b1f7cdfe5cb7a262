"""The trajectories themselves."""

from typing import Self

from pydantic import model_validator

from fgsmpi import ObservableOptions, PacketsObservable, Setup


class PacketsOptions(ObservableOptions):
    """Every trajectory's weight, position and momentum, from which ψ follows anywhere."""

    @model_validator(mode="after")
    def _has_no_tolerance(self) -> Self:
        if self.tolerance is not None:
            raise ValueError("packets have no error bar. Give the tolerance to another observable.")
        return self

    def dataset_units(self, dimension: int) -> dict[str, str]:
        numbers = dict.fromkeys(["value", "replica", "axis"], "1")
        return numbers | {"position": "length", "momentum": "momentum"}

    def build(self, setup: Setup) -> PacketsObservable:
        return PacketsObservable()
