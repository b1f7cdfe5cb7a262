"""Name the unit of each dataset in a result, and convert a result to the units of `output.units`.

A stored unit is a product such as "bohr^-1 a_u_time^-1", with a space between its factors.
"""

import dataclasses
import re
import tomllib
from collections.abc import Mapping
from typing import Any

import numpy as np

from fgsmpi.errors import JobError
from fgsmpi.plugin_api.options import ObservableOptions
from fgsmpi.result import JOB_UNITS, PURE_NUMBER, Observation, Result, grid_axes, time_unit
from fgsmpi.units.quantities import DIMENSIONS, read_unit

from .definition import Job
from .unit_system import UnitSystem

Powers = dict[str, float]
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
_QUANTITY_OF = {"hartree": "energy", "a_u_time": "time", "bohr": "length", "m_e": "mass"}
_FACTOR = re.compile(r"(\([^()]*\)|[^\s^]+)(?:\^(-?[\d.]+))?")


def _factors(unit: str) -> Powers:
    return {name.strip("()"): float(power or 1) for name, power in _FACTOR.findall(unit) if name != "1"}


def _product(powers: Powers) -> str:
    def factor(name: str, power: float) -> str:
        compound = re.search(r"[\s/^⁻]", name) and (power != 1 or len(powers) > 1)
        return (f"({name})" if compound else name) + (f"^{power:g}" if power != 1 else "")

    return " ".join(factor(name, power) for name, power in powers.items() if power) or PURE_NUMBER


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
    for word, power in _factors(quantity).items():
        if word not in words and word in (*DIMENSIONS, "energy_unit"):
            return JOB_UNITS
        for name, inner in words.get(word, {word: 1}).items():
            powers[name] = powers.get(name, 0) + power * inner
    return _product(powers)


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
        datasets = ["time", *observation.axes, "value", "stderr", *observation.details]
        for dataset in datasets + (["peak", *peaks] if peaks else []):
            measured = "value" if dataset == "stderr" else dataset.removesuffix("_stderr")
            quantity = quantities.get(dataset, quantities.get(measured))
            units.setdefault(dataset, units.get(measured) or unit_name(quantity, system, energy_unit))
        return dataclasses.replace(observation, units=units)

    return dataclasses.replace(result, observations={name: named(entry) for name, entry in result.items()})


def unit_of(observation: Observation, dataset: str) -> str:
    """Empty if there is nothing to tell a reader."""
    unit = observation.units.get(dataset, PURE_NUMBER)
    return "" if unit in (PURE_NUMBER, JOB_UNITS) else unit


def shown_unit(observation: Observation, dataset: str) -> str:
    """Such as " (fs)", to follow a label."""
    return f" ({unit})" if (unit := unit_of(observation, dataset)) else ""


def output_units(result: Result) -> dict[str, str]:
    return dict(tomllib.loads(result.job).get("output", {}).get("units", {}))


def in_output_units(result: Result, wanted: Mapping[str, str] | None = None) -> Result:
    """Converted for display: to `wanted`, else to the `output.units` of its own job."""
    wanted = output_units(result) if wanted is None else wanted
    if not wanted:
        return result

    def converted(observation: Observation) -> Observation:
        changes = {dataset: _convert(unit, wanted) for dataset, unit in observation.units.items()}

        def scaled(dataset: str, values: Any) -> Any:
            factor = changes[dataset][0] if dataset in changes else 1
            return values if factor == 1 else values * factor

        # The places of a slice have the unit of the grid's other axes.
        along = next(iter(grid_axes(observation)), "")
        return dataclasses.replace(
            observation,
            value=scaled("value", observation.value),
            stderr=scaled("stderr", observation.stderr),
            time=scaled("time", observation.time),
            axes={name: scaled(name, values) for name, values in observation.axes.items()},
            peaks={name: scaled(f"peak_{name}", column) for name, column in observation.peaks.items()},
            details={
                name: (over, scaled(name, values)) for name, (over, values) in observation.details.items()
            },
            slices={name: scaled(along, place) for name, place in observation.slices.items()},
            units={dataset: unit for dataset, (_, unit) in changes.items()},
        )

    return dataclasses.replace(
        result,
        observations={name: converted(entry) for name, entry in result.items()},
        diagnostics={
            **result.diagnostics,
            "time": result.diagnostics["time"] * _convert(time_unit(result), wanted)[0],
        },
    )


def _convert(unit: str, wanted: Mapping[str, str]) -> tuple[float, str]:
    """The factor for values in `unit`, and the unit that they then have."""
    if re.match(r"[\d.]+ |job units", unit):
        return 1.0, unit
    factor, powers = 1.0, dict[str, float]()
    for name, power in _factors(unit).items():
        target = wanted.get(_QUANTITY_OF.get(name) or ("energy" if _is_energy(name) else ""), name)
        if target != name:
            factor *= (read_unit(name).value / read_unit(target).value) ** power
        powers[target] = powers.get(target, 0) + power
    return (factor, _product(powers)) if powers.keys() != _factors(unit).keys() else (1.0, unit)


def _is_energy(name: str) -> bool:
    try:
        return read_unit(name).dimension == DIMENSIONS["energy"]
    except JobError:
        return False
