"""The results to draw: their labels, and the potential under them."""

import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fgsmpi.common.formatting import as_text
from fgsmpi.errors import FgsError
from fgsmpi.extension.registry import BUILT_IN, Registry
from fgsmpi.extension.setup import Setup
from fgsmpi.extension.units import read_unit
from fgsmpi.job.dataset_units import in_output_units, shown_unit, unit_of
from fgsmpi.job.validation import Validator
from fgsmpi.result import Observation, Result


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
        return self.result.solver != "fgs"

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
    return (dataset if name is None else name) + as_text(shown_unit(observation, dataset))


def time_label(observation: Observation, time: float) -> str:
    return f"t = {time:.4g} {unit_of(observation, 'time')}".strip()


def where_sliced(observation: Observation) -> str:
    places = [f", {name} = {value:.3g}" for name, value in observation.slices.items()]
    return "".join(places[:3]) + ", …" * (len(places) > 3)


def read_sources(paths: Sequence[Path], results: Sequence[Result], units: Mapping[str, str]) -> list[Source]:
    """Labelled by the few keys in which their jobs differ, as in a sweep; else by file name."""
    sampled = [result.fingerprint for result in results if result.solver == "fgs"]
    varied = [
        key
        for key in (sampled[0] if sampled else ())
        if any(other.get(key) != sampled[0][key] for other in sampled)
    ]
    sources = []
    for path, result in zip(paths, results, strict=True):
        settings = ", ".join(f"{key.rpartition('.')[2]} = {result.fingerprint.get(key)}" for key in varied)
        label = settings if 0 < len(settings) <= 48 else path.stem
        label += (
            f" ({result.solver})" if result.solver != "fgs" else "" if result.complete else " (unfinished)"
        )
        sources.append(
            Source(as_text(label), in_output_units(result, units), result, units.get("energy", ""))
        )
    return sources
