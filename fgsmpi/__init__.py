"""Semiclassical quantum dynamics by Frozen Gaussian Sampling.

The names here are the whole public interface. They load on first use, which keeps `--help` quick.
"""

# ruff: noqa: F401
import importlib
from typing import TYPE_CHECKING, Any

from .version import __version__

if TYPE_CHECKING:
    from .api import merge, run
    from .builtin.potentials.force_field import ForceField
    from .errors import FgsError, JobError, RunError
    from .extension.conformance import check_observable, check_potential, check_sampler
    from .extension.encodings import read_text
    from .extension.hooks import hookimpl
    from .extension.key_types import (
        ComplexNumber,
        Count,
        FilePath,
        GridAxes,
        Number,
        Numbers,
        Parameters,
        PerAxis,
        Positive,
        PositivePerAxis,
        SpectralEnergy,
        Unit,
        Variables,
    )
    from .extension.observables import (
        Field,
        FormulaObservable,
        Grid,
        GridObservable,
        LinearObservable,
        MarginalObservable,
        PacketsObservable,
        PairObservable,
        PolynomialObservable,
        SeriesObservable,
    )
    from .extension.options import Component, ObservableOptions, Options, SystemDefaults
    from .extension.protocols import Packets, Potential, Sampler
    from .extension.setup import Setup
    from .extension.shared_work import SharedWork
    from .formula.function import Formula
    from .parallel.inheritance import without_launcher
    from .problem.surfaces import harmonic_well
    from .result import Observation, Result
    from .store.results import load

_HOMES = {
    "builtin.potentials.force_field": "ForceField",
    "api": "merge run",
    "errors": "FgsError JobError RunError",
    "extension.conformance": "check_observable check_potential check_sampler",
    "extension.key_types": "ComplexNumber Count FilePath GridAxes Number Numbers Parameters PerAxis Positive "
    "PositivePerAxis SpectralEnergy Unit Variables",
    "extension.encodings": "read_text",
    "extension.hooks": "hookimpl",
    "extension.observables": "Field Grid GridObservable LinearObservable PairObservable "
    "FormulaObservable MarginalObservable PacketsObservable PolynomialObservable SeriesObservable",
    "extension.options": "Component ObservableOptions Options SystemDefaults",
    "extension.protocols": "Packets Potential Sampler",
    "extension.setup": "Setup",
    "extension.shared_work": "SharedWork",
    "formula.function": "Formula",
    "parallel.inheritance": "without_launcher",
    "problem.surfaces": "harmonic_well",
    "result": "Observation Result",
    "store.results": "load",
}

__all__ = sorted(["__version__", *" ".join(_HOMES.values()).split()])

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        for home, names in _HOMES.items():
            if name in names.split():
                return getattr(importlib.import_module(f"{__name__}.{home}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
