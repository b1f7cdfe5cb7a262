"""Superpositions: ψ₀ = Σ c_k ψ_k, drawn from π = Σ s_k π_k."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BaseModel, Field, model_serializer, model_validator

from fgsmpi import ComplexNumber, Component, Sampler, Setup, Unit, Variables

from .exponents import if_far_from_one, rounded, suited_exponent
from .wkb import WkbOptions


def _log_sum(weights: Any, logarithms: list[Any]) -> Any:
    """log Σ weight · exp(logarithm), over the parts."""
    from scipy.special import logsumexp  # Here, since every job imports this file.

    return logsumexp(np.log(weights)[:, None] + logarithms, axis=0)


class Superposition(Sampler):
    def __init__(self, coefficients: Sequence[complex], parts: Sequence[Any], setup: Setup) -> None:
        self._coefficients, self._parts, self._dimension = np.array(coefficients), parts, setup.dimension
        self.uniforms = max(part.uniforms for part in parts)
        weights = [np.abs(part.draw(setup.uniforms(1024, part.uniforms))[2]).mean() for part in parts]
        # Rounded, so that every machine draws the same points.
        shares = np.array([float(f"{share:.4g}") for share in np.abs(self._coefficients) * weights])
        self.shares = shares / shares.sum()

    def points(self, u: Any) -> tuple[Any, Any]:
        # The first number picks the part, and what is left of it serves that part: Sobol points stay even.
        edges = np.concatenate([[0], np.cumsum(self.shares)])
        chosen = np.searchsorted(edges[1:-1], u[:, 0])
        q, p = np.empty((2, len(u), self._dimension))
        for index in np.unique(chosen):
            part, mine = self._parts[index], chosen == index
            own = u[mine, : part.uniforms]
            own[:, 0] = np.clip((own[:, 0] - edges[index]) / self.shares[index], 1e-16, 1 - 1e-16)
            q[mine], p[mine] = part.points(own)
        return q, p

    def log_density(self, q: Any, p: Any) -> Any:
        return _log_sum(self.shares, [part.log_density(q, p) for part in self._parts])

    def log_overlap(self, q: Any, p: Any) -> Any:
        return _log_sum(self._coefficients, [part.log_overlap(q, p) for part in self._parts])

    def wavefunction(self, x: Any) -> Any:
        return self._coefficients @ [part.wavefunction(x) for part in self._parts]


class Term(BaseModel, defer_build=True):
    """In a job, one table: the state's keys, and `coefficient` among them."""

    coefficient: Annotated[ComplexNumber, Unit("1")] = 1 + 0j
    state: Component

    @model_validator(mode="before")
    @classmethod
    def _split(cls, table: Any) -> Any:
        if not isinstance(table, Mapping):
            return {"state": table}
        state = dict(table)
        return {"coefficient": state.pop("coefficient", 1), "state": state}

    @model_serializer
    def _join(self) -> dict[str, Any]:
        return {**self.state.table(), "coefficient": [self.coefficient.real, self.coefficient.imag]}


@contextlib.contextmanager
def _blaming_component(index: int) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"components[{index}]: {error}") from error


def _exponent_of(state: Component, setup: Setup) -> Any:
    if own := state.options.system_defaults().frozen_exponent:
        return suited_exponent(setup.per_axis(own), setup.epsilon)
    return setup.per_axis(state.options.suggest_frozen_exponent(setup) or 1.0)


class MixtureOptions(WkbOptions):
    """WKB data with several branches; or a superposition of states of any kinds."""

    amplitude: Annotated[str, Variables("x")] | None = Field(None, description="a, as for wkb")  # type: ignore[assignment]
    phase: Annotated[str, Variables("x")] | None = Field(None, description="S, as for wkb")  # type: ignore[assignment]
    components: list[Term] | None = Field(None, description="tables of any kind, each with a coefficient")

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        if self.components is None:
            if self.amplitude is None or self.phase is None:
                raise ValueError("give either amplitude and phase, or components.")
        elif self.amplitude or self.phase or self.parameters or self.support or self.overlap != "auto":
            raise ValueError("with components, the keys of wkb belong inside each component.")
        elif not any(term.coefficient for term in self.components):
            raise ValueError("components needs at least one table with a coefficient that is not 0.")
        return self

    def _terms(self) -> dict[int, Term]:
        return {index: term for index, term in enumerate(self.components or (), 1) if term.coefficient}

    def suggest_frozen_exponent(self, setup: Setup) -> list[float] | None:
        """The geometric mean of the components' own."""
        if self.components is None:
            return super().suggest_frozen_exponent(setup)
        exponents, sizes = [], []
        for index, term in self._terms().items():
            with _blaming_component(index):
                exponents.append(_exponent_of(term.state, setup))
            sizes.append(abs(term.coefficient))
        if np.all(exponents == exponents[0]):
            return if_far_from_one(exponents[0])
        return if_far_from_one(rounded(np.exp(np.average(np.log(exponents), axis=0, weights=sizes))))

    def build(self, setup: Setup) -> Sampler:
        if self.components is None:
            return super().build(setup)
        terms, parts = self._terms(), []
        for index, term in terms.items():
            with _blaming_component(index):
                parts.append(setup.build_initial(term.state))
            if parts[-1].is_mixed:
                raise ValueError(
                    f"components[{index}] has a temperature, and so no ψ to add. Leave the temperature out."
                )
            if parts[-1].draws_weighted:
                raise ValueError(
                    f"components[{index}] has no density away from its own points, so it cannot be added."
                )
        mixture = Superposition([term.coefficient for term in terms.values()], parts, setup)
        for (index, term), share in zip(terms.items(), mixture.shares, strict=True):
            setup.notes.append(f"component {index} ({term.state.kind}): share {share:.4f}")
        return mixture
