"""Potentials. The named ones are formulas too, so all are compiled."""

import re
from typing import Annotated, ClassVar

from pydantic import Field

from fgsmpi import Formula, Number, Options, Parameters, PerAxis, PositivePerAxis, Setup, Unit, Variables


def warn_of_m_as_mass(formula: str, setup: Setup) -> None:
    """Outside a series or an index, the dimension is seldom what is meant."""
    is_indexed = re.search(r"\b(sum|prod|x *\[|p *\[)", formula)
    if re.search(r"\bm\b", formula) and not is_indexed and any(setup.mass != setup.dimension):
        setup.warnings.append(
            f"in {formula[:60]}, m is the dimension, {setup.dimension}. Give a mass another name."
        )


class UserFormula(Options):
    """V as a formula of x and t."""

    parameters: Parameters = Field({}, description="numbers and lists that the formula may name")
    definitions: Annotated[dict[str, str | list[str]] | None, Variables("x t")] = Field(
        None, description="named formulas, or lists of them; each may use those before it"
    )
    formula: Annotated[str, Variables("x t")] = Field(description="V")

    def build(self, setup: Setup) -> Formula:
        for text in (self.formula, *(self.definitions or {}).values()):
            warn_of_m_as_mass(str(text), setup)
        return Formula(
            self.formula, setup.dimension, setup.epsilon, self.parameters, definitions=self.definitions
        )


class _Named(Options):
    """In `formula`, each key is a list over the axes, and so is `mass`."""

    formula: ClassVar[str]

    def build(self, setup: Setup) -> Formula:
        parameters = {name: setup.per_axis(value) for name, value in self} | {"mass": setup.mass}
        return Formula(self.formula, setup.dimension, setup.epsilon, parameters)


class Free(_Named):
    """V = 0."""

    formula = "0"


class Harmonic(_Named):
    """V = Σ μ ω² (x − c)²/2."""

    formula = "sum(mass[i] * frequency[i]^2 * (x[i] - center[i])^2 / 2, i, 1, m)"
    frequency: Annotated[PerAxis, Unit("1 / time")] = Field(1.0, description="ω")
    center: Annotated[PerAxis, Unit("length")] = Field(0.0, description="c")


class Torsion(_Named):
    """V = Σ s (1 − cos x)."""

    formula = "sum(strength[i] * (1 - cos(x[i])), i, 1, m)"
    strength: Annotated[PerAxis, Unit("energy")] = Field(1.0, description="s")


class Morse(_Named):
    """V = Σ D (1 − exp(−a (x − c)))²."""

    formula = "sum(depth[i] * (1 - exp(-steepness[i] * (x[i] - center[i])))^2, i, 1, m)"
    depth: Annotated[PositivePerAxis, Unit("energy")] = Field(1.0, description="D")
    steepness: Annotated[PerAxis, Unit("1 / length")] = Field(1.0, description="a")
    center: Annotated[PerAxis, Unit("length")] = Field(0.0, description="c")


class HenonHeiles(_Named):
    """V = Σ μ ω² x²/2 + λ Σ (x_i² x_{i+1} − x_{i+1}³/3), a chain."""

    formula = (
        "sum(mass[i] * frequency[i]^2 * x[i]^2 / 2, i, 1, m)"
        " + sum(coupling[i] * (x[i]^2 * x[i+1] - x[i+1]^3 / 3), i, 1, m - 1)"
    )
    frequency: Annotated[PerAxis, Unit("1 / time")] = Field(1.0, description="ω")
    coupling: Annotated[Number, Unit("energy / length^3")] = Field(0.111803, description="λ")

    def build(self, setup: Setup) -> Formula:
        if setup.dimension < 2:
            raise ValueError("henon-heiles needs at least 2 dimensions. Set system.dimension.")
        return super().build(setup)


class GaussianBarrier(_Named):
    """V = h exp(−Σ b (x − c)²) + Σ k x²/2."""

    formula = (
        "height[1] * exp(-sum(exponent[i] * (x[i] - center[i])^2, i, 1, m))"
        " + sum(stiffness[i] * x[i]^2 / 2, i, 1, m)"
    )
    height: Annotated[Number, Unit("energy")] = Field(1.0, description="h")
    exponent: Annotated[PositivePerAxis, Unit("1 / length^2")] = Field(1.0, description="b")
    center: Annotated[PerAxis, Unit("length")] = Field(0.0, description="c")
    stiffness: Annotated[PerAxis, Unit("energy / length^2")] = Field(
        0.0, description="k, of a well around the barrier"
    )
