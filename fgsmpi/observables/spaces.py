"""The key that puts an observable's grid in momentum."""

from typing import Annotated, Any, Literal

from pydantic import Field, TypeAdapter, ValidationInfo, field_validator

from fgsmpi import ObservableOptions, Unit


class SpaceOptions(ObservableOptions):
    """A subclass has the key `grid`."""

    space: Literal["position", "momentum"] | None = Field(
        None, description='"momentum" for a grid in p; by default it is in x'
    )

    @field_validator("grid", mode="before", check_fields=False)
    @classmethod
    def _in_units_of_momentum(cls, grid: Any, info: ValidationInfo) -> Any:
        if info.data.get("space") != "momentum":
            return grid
        return TypeAdapter(Annotated[Any, Unit("momentum")]).validate_python(grid, context=info.context)

    @property
    def in_momentum(self) -> bool:
        return self.space == "momentum"

    def _per_volume(self, power: float) -> dict[str, str]:
        return {"value": f"{'momentum' if self.in_momentum else 'length'}^{-power}"}
