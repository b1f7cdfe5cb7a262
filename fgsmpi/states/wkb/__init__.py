"""WKB data, ψ₀ = a(x) exp(iS(x)/ε), as a product of factors over groups of axes that do not interact."""

from typing import Annotated, Any, Literal

from pydantic import Field, field_validator

from fgsmpi import Number, Options, Parameters, Sampler, Setup, SystemDefaults, Unit, Variables

from ..exponents import if_far_from_one, rounded, suited_exponent


class WkbOptions(Options):
    """WKB data a(x) exp(iS(x)/ε), used as given."""

    parameters: Parameters = Field({}, description="numbers and lists that the formulas may name")
    amplitude: Annotated[str, Variables("x")] = Field(description="a")
    phase: Annotated[str, Variables("x")] = Field(description="S")
    support: Annotated[list[list[Number]], Unit("length")] | None = Field(
        None, description="[low, high] for each axis; ψ₀ is zero outside. Found by default"
    )
    overlap: Literal["auto", "quadrature", "local", "stationary-phase"] = Field(
        "auto", description="how ⟨g|ψ₀⟩ is computed"
    )

    @field_validator("support")
    @classmethod
    def _intervals(cls, support: Any) -> Any:
        if support == [] or not all(len(ends) == 2 and ends[0] < ends[1] for ends in support or ()):
            raise ValueError("expected [low, high] for each axis, as in [[-1, 1]].")
        return support

    def system_defaults(self) -> SystemDefaults:
        return SystemDefaults(dimension=len(self.support) if self.support else None)

    def suggest_frozen_exponent(self, setup: Setup) -> list[float] | None:
        from .moments import own_exponent

        own = own_exponent(self.amplitude, self.phase, self.parameters, self.support, setup)
        return if_far_from_one(rounded(suited_exponent(own, setup.epsilon)))

    def build(self, setup: Setup) -> Sampler:
        from .sampler import build_sampler

        return build_sampler(self.amplitude, self.phase, self.parameters, self.support, self.overlap, setup)
