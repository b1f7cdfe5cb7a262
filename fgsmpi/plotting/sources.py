"""The results to draw: their labels, and the potential under them."""

import tomllib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fgsmpi.errors import FgsError
from fgsmpi.extension.registry import BUILT_IN, Registry
from fgsmpi.extension.setup import Setup
from fgsmpi.job.validation import Validator
from fgsmpi.result import Observation, Result
from fgsmpi.store.results import load


@dataclass(frozen=True)
class Source:
    label: str
    result: Result

    @property
    def is_reference(self) -> bool:
        return self.result.solver != "fgs"

    def potential(self, observation: Observation, time: float) -> Any:
        """V on the observation's grid. None for a plugin's potential: opening a result runs no code."""
        job, validator = tomllib.loads(self.result.job), Validator(Registry(), Path.cwd())
        claims = validator.registry.claims("potentials", job["potential"]["kind"])
        if [entry.source for entry in claims] != [BUILT_IN]:
            return None
        component, system = validator.component("potentials", job["potential"], "potential"), job["system"]
        names = [f"x{axis}" for axis in range(1, system["dimension"] + 1)]
        axes = [name for name in names if name in observation.axes]
        points = dict(
            zip(axes, np.meshgrid(*(observation.axes[name] for name in axes), indexing="ij"), strict=True)
        )
        x = np.stack(
            np.broadcast_arrays(*({**observation.slices, **points}[name] for name in names)), axis=-1
        )
        try:
            return component and component.options.build(
                Setup(system["dimension"], system["epsilon"], system["mass"])
            ).value(x, time)
        except FgsError:
            return None


def as_text(text: str) -> str:
    """Keep matplotlib from reading a user's text as mathematics, or hiding it from a legend."""
    return text.replace("$", r"\$").lstrip("_") or text


def where_sliced(observation: Observation) -> str:
    places = [f", {name} = {value:.3g}" for name, value in observation.slices.items()]
    return "".join(places[:3]) + ", …" * (len(places) > 3)


def read_sources(paths: Sequence[Path]) -> list[Source]:
    """Labelled by the few keys in which their jobs differ, as in a sweep; else by file name."""
    results = [load(path) for path in paths]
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
        sources.append(Source(as_text(label), result))
    return sources
