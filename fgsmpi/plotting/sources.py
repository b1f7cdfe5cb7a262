"""The results to draw: their labels, and the potential under them."""

import re
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from fgsmpi import FgsError, JobError, Observation, Result, Setup
from fgsmpi.common.formatting import as_text
from fgsmpi.job.validation import Validator
from fgsmpi.plugin_api.registry import BUILT_IN, Registry
from fgsmpi.result import JOB_UNITS, at_first_axis, time_unit
from fgsmpi.units.display import in_output_units, unit_of
from fgsmpi.units.quantities import read_unit

_RUNS = ("fgs", "closed form")
"""The solvers of `fgs-mpi run`."""
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
NANOMETRES_AT_1_EV = 1239.841984


@dataclass(frozen=True)
class Source:
    label: str
    result: Result
    """In the units to draw."""
    stored: Result | None = None
    """The same before any conversion."""
    energy_unit: str = ""
    """For the potential, if it is converted."""

    @property
    def is_reference(self) -> bool:
        return self.result.solver not in _RUNS

    def potential(self, observation: Observation, time: float) -> Any:
        """V on the observation's grid. None for a plugin's potential: opening a result runs no code."""
        if self.stored is not None:
            index, observation = np.argmin(np.abs(observation.time - time)), self.stored[observation.name]
            time = observation.time[index]
        job, validator = tomllib.loads(self.result.job), Validator(Registry(), Path.cwd())
        claims = validator.registry.claims("potentials", job["potential"]["kind"])
        if [entry.source for entry in claims] != [BUILT_IN]:
            return None
        component, system = validator.component("potentials", job["potential"], "potential"), job["system"]
        names = [f"x{axis}" for axis in range(1, system["dimension"] + 1)]
        axes = [name for name in observation.axes if name in names]
        if len(axes) + len(observation.slices) < len(names):
            return None  # A marginal leaves the other axes open.
        points = dict(
            zip(axes, np.meshgrid(*(observation.axes[name] for name in axes), indexing="ij"), strict=True)
        )
        x = np.stack(
            np.broadcast_arrays(*({**observation.slices, **points}[name] for name in names)), axis=-1
        )
        try:
            return component and component.options.build(
                Setup(system["dimension"], system["epsilon"], system["mass"])
            ).value(x, time) / (read_unit(self.energy_unit).value if self.energy_unit else 1)
        except FgsError:
            return None


def axis_label(observation: Observation, dataset: str, name: str | None = None) -> str:
    unit = typeset(unit_of(observation, dataset))
    return (dataset if name is None else name) + as_text(f" ({unit})" if unit else "")


def typeset(unit: str) -> str:
    """With raised powers. A density over wavenumbers is "per cm⁻¹"."""
    unit = re.sub(r"^\((.*)\)\^-1$", r"per \1", unit)
    return re.sub(r"\^(-?\d+)(?![.\d])", lambda power: power[1].translate(_RAISED), unit)


def time_label(observation: Observation, time: float) -> str:
    return f"t = {time:.4g} {unit_of(observation, 'time')}".strip()


def where_sliced(observation: Observation) -> str:
    places = [f", {name} = {value:.3g}" for name, value in observation.slices.items()]
    return "".join(places[:3]) + ", …" * (len(places) > 3)


def over_wavelengths(source: Source) -> Source:
    """Its spectra, which are in eV, over the photon's wavelength. Their heights stay per eV."""

    def turned(observation: Observation) -> Observation:
        if list(observation.axes) != ["energy"]:
            return observation
        if (positive := observation.axes["energy"] > 0).sum() < 2:
            raise JobError(f"the energies of '{observation.name}' are negative, and have no wavelength.")
        peaks = dict(observation.peaks)
        if "energy" in peaks:
            peaks["wavelength"] = NANOMETRES_AT_1_EV / peaks["energy"]
        details = {
            name: (over, data[positive] if over == ("energy",) else data)
            for name, (over, data) in observation.details.items()
        }
        if "stick_energy" in details:
            details["stick_wavelength"] = ("stick",), NANOMETRES_AT_1_EV / observation.stick_energy.clip(1e-9)
        return replace(
            observation,
            **at_first_axis(observation, positive),
            details=details,
            axes={"wavelength": NANOMETRES_AT_1_EV / observation.axes["energy"][positive]},
            peaks=peaks,
            units={**observation.units, "wavelength": "nm"},
        )

    observations = {name: turned(entry) for name, entry in source.result.items()}
    return replace(source, result=replace(source.result, observations=observations))


def _setting(key: str, result: Result) -> str:
    name, value = key.rpartition(".")[2], result.fingerprint.get(key)
    if not isinstance(value, float):
        return f"{name} = {value}"
    in_kelvin = name == "temperature" and time_unit(result) not in ("", JOB_UNITS)
    return f"{value / read_unit('K').value:g} K" if in_kelvin else f"{name} = {value:g}"


def read_sources(paths: Sequence[Path], results: Sequence[Result], units: Mapping[str, str]) -> list[Source]:
    """Labelled by the few keys in which their jobs differ, as in a sweep; else by file name."""
    sampled = [result.fingerprint for result in results if result.solver in _RUNS]
    varied = [
        key
        for key in (sampled[0] if sampled else ())
        if any(other.get(key) != sampled[0][key] for other in sampled)
    ]
    sources = []
    for path, result in zip(paths, results, strict=True):
        settings = ", ".join(_setting(key, result) for key in varied)
        label = settings if 0 < len(settings) <= 48 else path.stem
        label += " (unfinished)" * (not result.complete) if result.solver in _RUNS else f" ({result.solver})"
        sources.append(
            Source(as_text(label), in_output_units(result, units), result, units.get("energy", ""))
        )
    return sources
