"""Convert a result to the units of `output.units`, for display.

A stored unit is a product such as "bohr^-1 a_u_time^-1", with a space between its factors.
"""

import dataclasses
import re
import tomllib
from collections.abc import Mapping
from typing import Any

from fgsmpi.errors import JobError
from fgsmpi.result import JOB_UNITS, PURE_NUMBER, Observation, Result, grid_axes, time_unit

from .messages import in_units
from .quantities import DIMENSIONS, read_unit

Powers = dict[str, float]
_QUANTITY_OF = {"hartree": "energy", "a_u_time": "time", "bohr": "length", "m_e": "mass"}
_FACTOR = re.compile(r"(\([^()]*\)|[^\s^]+)(?:\^(-?[\d.]+))?")


def factors(unit: str) -> Powers:
    return {name.strip("()"): float(power or 1) for name, power in _FACTOR.findall(unit) if name != "1"}


def product(powers: Powers) -> str:
    def factor(name: str, power: float) -> str:
        compound = re.search(r"[\s/^⁻]", name) and (power != 1 or len(powers) > 1)
        return (f"({name})" if compound else name) + (f"^{power:g}" if power != 1 else "")

    return " ".join(factor(name, power) for name, power in powers.items() if power) or PURE_NUMBER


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
            method_error=scaled("stderr", observation.method_error),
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
        with_messages_in(result, wanted),
        observations={name: converted(entry) for name, entry in result.items()},
        diagnostics={
            **result.diagnostics,
            "time": result.diagnostics["time"] * _convert(time_unit(result), wanted)[0],
        },
    )


def _convert(unit: str, wanted: Mapping[str, str]) -> tuple[float, str]:
    """The factor for values in `unit`, and the unit that they then have."""
    if re.match(r"[\d.]+ |job units|1/s$", unit):
        return 1.0, unit
    factor, powers = 1.0, dict[str, float]()
    for name, power in factors(unit).items():
        target = wanted.get(_QUANTITY_OF.get(name) or ("energy" if _is_energy(name) else ""), name)
        if target != name:
            factor *= (read_unit(name).value / read_unit(target).value) ** power
        powers[target] = powers.get(target, 0) + power
    return (factor, product(powers)) if powers.keys() != factors(unit).keys() else (1.0, unit)


def _is_energy(name: str) -> bool:
    try:
        return read_unit(name).dimension == DIMENSIONS["energy"]
    except JobError:
        return False


def with_messages_in(result: Result, units: Mapping[str, str] | None) -> Result:
    warnings, notes = (
        tuple(in_units(text, units) for text in each) for each in (result.warnings, result.notes)
    )
    return dataclasses.replace(result, warnings=warnings, notes=notes)
