"""The probability density along one or two axes, whatever the dimension."""

from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, TypeAdapter, ValidationInfo, model_validator

from fgsmpi import Count, Grid, GridAxes, MarginalObservable, Setup

from .spaces import SpaceOptions


def _spans(value: Any, info: ValidationInfo) -> Any:
    """As any grid, but its length says nothing of the dimension."""
    return TypeAdapter(GridAxes).validate_python(value, context=info.context)


class MarginalOptions(SpaceOptions):
    """The probability density along one or two axes."""

    axes: Annotated[
        list[Annotated[Count, Field(ge=1)]],
        BeforeValidator(lambda axes: axes if hasattr(axes, "__len__") else [axes]),
    ] = Field(description="one or two numbers, from 1")
    grid: Annotated[list[Any], BeforeValidator(_spans)] = Field(
        description="[low, high, points] for each of them"
    )

    @model_validator(mode="after")
    def _a_span_for_each_axis(self) -> Self:
        if len(self.axes) not in (1, 2) or len(set(self.axes)) < len(self.axes):
            raise ValueError("axes must be one number or two different ones, as in [1] or [1, 3].")
        if len(self.grid) != len(self.axes) or not all(isinstance(span, list) for span in self.grid):
            raise ValueError(f"grid needs one [low, high, points] for each of the axes {self.axes}.")
        return self

    def dataset_units(self, dimension: int) -> dict[str, str]:
        return self._per_volume(len(self.axes))

    def build(self, setup: Setup) -> MarginalObservable:
        if max(self.axes) > setup.dimension:
            raise ValueError(f"axes has {max(self.axes)}, but the dimension is {setup.dimension}.")
        first = setup.dimension * self.in_momentum
        return MarginalObservable([first + axis - 1 for axis in self.axes], Grid(self.grid))
