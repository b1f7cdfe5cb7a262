"""Name the unit of each dataset in a result."""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from fgsmpi.plugin_api.options import ObservableOptions
from fgsmpi.result import JOB_UNITS, PURE_NUMBER, VALUE_AND_ERRORS, Observation, Result, grid_axes
from fgsmpi.units.display import Powers, factors, product
from fgsmpi.units.quantities import DIMENSIONS

from .definition import Job
from .unit_system import UnitSystem

_ATOMIC: dict[str, Powers] = {
    "energy": {"hartree": 1},
    "time": {"a_u_time": 1},
    "length": {"bohr": 1},
    "mass": {"m_e": 1},
    "momentum": {"hbar": 1, "bohr": -1},
}
_MASS_WEIGHTED = _ATOMIC | {
    "length": {"m_e": 0.5, "bohr": 1},
    "mass": {},
    "momentum": {"hbar": 1, "m_e": -0.5, "bohr": -1},
}


def unit_name(quantity: str | None, system: UnitSystem, energy_unit: tuple[str, float] | None) -> str:
    """From the words of `ObservableOptions.dataset_units`. None is for a dimension that is not known."""
    if quantity is None:
        return "atomic units" if system.atomic else JOB_UNITS
    words = dict(_MASS_WEIGHTED if system.mass_weighted else _ATOMIC) if system.atomic else {}
    if energy_unit:
        name, size = energy_unit
        words = {
            "energy": {name if size == 1 else f"{size:.12g} {name}": 1},
            **words,
            "energy_unit": {name: 1},
        }
    elif system.atomic:
        words["energy_unit"] = words["energy"]
    powers: Powers = {}
    for word, power in factors(quantity).items():
        if word not in words and word in (*DIMENSIONS, "energy_unit"):
            return JOB_UNITS
        for name, inner in words.get(word, {word: 1}).items():
            powers[name] = powers.get(name, 0) + power * inner
    return product(powers)


def with_unit_names(
    result: Result, job: Job, energy_unit: tuple[str, float] | None, known: Mapping[str, str] | None = None
) -> Result:
    """With a unit for every dataset. Those that an observable has named itself are kept.

    `known` holds the quantities of datasets that no observable's options describe.
    """
    system = UnitSystem.of(job.system, job.potential)
    options: dict[str, Any] = {getattr(entry.options, "name", ""): entry.options for entry in job.observe}

    def named(observation: Observation) -> Observation:
        quantities: dict[str, str] = {"time": "time", "peak": PURE_NUMBER, **(known or {})}
        for axis, values in observation.axes.items():
            if axis in grid_axes(observation):
                quantities[axis] = "length" if axis[0] == "x" else "momentum"
            elif axis != "time" and np.asarray(values).dtype.kind in "iuU":
                quantities[axis] = PURE_NUMBER
        if isinstance(own := options.get(observation.name), ObservableOptions):
            quantities |= own.dataset_units(job.system.dimension or 1)
        units = dict(observation.units)
        peaks = [f"peak_{name}" for name in observation.peaks]
        datasets = ["time", *observation.axes, *VALUE_AND_ERRORS, *observation.details]
        for dataset in datasets + (["peak", *peaks] if peaks else []):
            measured = (
                "value" if dataset in VALUE_AND_ERRORS else re.sub("_(stderr|method_error)$", "", dataset)
            )
            quantity = quantities.get(dataset, quantities.get(measured))
            units.setdefault(dataset, units.get(measured) or unit_name(quantity, system, energy_unit))
        return dataclasses.replace(observation, units=units)

    return dataclasses.replace(result, observations={name: named(entry) for name, entry in result.items()})
