"""A job's units: whether it has any, and whether those that it types fit their keys."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from fgsmpi.plugin_api.key_types import TypedQuantity
from fgsmpi.plugin_api.options import Component, defaults_of
from fgsmpi.units.quantities import DIMENSIONS, MASS_WEIGHTED, read_unit

from .tables import System

_EXAMPLES = {"energy": "eV", "time": "fs", "length": "angstrom", "mass": "amu", "momentum": "hbar / angstrom"}


@dataclass(frozen=True)
class UnitSystem:
    atomic: bool
    mass_weighted: bool

    @classmethod
    def of(cls, system: System, potential: Component) -> "UnitSystem":
        offered = defaults_of(potential.options)
        return cls("atomic" in (system.units, offered.units), offered.mass_weighted)

    def problems(self, quantities: Iterable[TypedQuantity]) -> Iterator[str]:
        for key, text, dimension, expected in quantities:
            if not self.atomic:
                yield (
                    f"{key}: {text!r} has a unit, but the job has none. "
                    'Set system.units = "atomic", which makes ε = 1; or give a plain number.'
                )
            elif expected and dimension:
                words = MASS_WEIGHTED if self.mass_weighted else DIMENSIONS
                if dimension != read_unit(expected, words).dimension:
                    yield f"{key}: {text!r} has the wrong dimension. {self._advice(expected)}"

    def _advice(self, expected: str) -> str:
        if expected == "1":
            return "This key takes a plain number."
        if self.mass_weighted and any(word in expected for word in ("length", "mass", "momentum")):
            return (
                f"Expected {expected}, in coordinates that are mass-weighted: "
                'a length is as in "0.1 amu^(1/2) angstrom".'
            )
        example = f', as in "2 {_EXAMPLES[expected]}"' if expected in _EXAMPLES else ""
        return f"Expected {expected}{example}."
