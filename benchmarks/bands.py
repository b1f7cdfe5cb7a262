"""Bands: 30 Morse modes against their one-dimensional answers, and molecules against grids."""

import itertools
import tempfile
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fgsmpi.job.overrides import with_values
from fgsmpi.units.quantities import read_unit
from tests.driving import Document
from tests.lanczos import lanczos_band
from tests.vibronic import (
    checkpoint,
    distance,
    levels_on_grid,
    springs,
    thermal_autocorrelation,
)

from .timing import ROOT, print_table, process

_JOBS = ROOT / "plugins/fgsmpi-ase/jobs"
_WAVENUMBER, _KELVIN = read_unit("cm^-1").value, read_unit("K").value
_HEAD = ["harmonic", "fgs-mpi", "its error bar", "discarded", "seconds"]


def _row(done: Any, exact: Any) -> list[Any]:
    band, result = done.result["band"], done.result
    noise = np.linalg.norm(band.stderr) / np.linalg.norm(exact)
    lost = f"{result.diagnostics['discarded'][-1] / result.trajectories:.1%}"
    return [distance(band.harmonic, exact), distance(band.value, exact), noise, lost, done.seconds]


def morse_modes(anharmonicity: float, trajectories: int, m: int = 30) -> list[Any]:
    """From 300 to 3000 cm⁻¹, each 5 % stiffer at first, with Huang–Rhys factors that add up to 3."""
    omega, modes = np.linspace(300, 3000, m) * _WAVENUMBER, np.arange(m)
    depth, centre = omega / (4 * anharmonicity), np.sqrt((0.2 + 0.16 * np.cos(2.4 * modes)) / omega)
    steepness, centre = omega / np.sqrt(2 * depth), centre * (-1) ** modes
    first = {"kind": "harmonic", "frequency": (1.05 * omega).tolist(), "center": centre.tolist()}
    job = {
        "system": {"units": "atomic"},
        "potential": {"kind": "morse", "depth": depth.tolist(), "steepness": steepness.tolist()},
        "initial": {"kind": "vibration", "potential": first, "temperature": "300 K"},
        "sampling": {"order": 2, "trajectories": trajectories},
        "time": {"step": "0.7 fs"},
        "observe": [{"kind": "band", "width": "200 cm^-1"}],
    }
    done = process(job, ranks=2)
    times = np.linspace(0, done.result["band"].time[-1], 2000)
    history = np.exp(1.05j * omega.sum() / 2 * times - (200 * _WAVENUMBER * times) ** 2 / (16 * np.log(2)))
    for k in modes:
        x = np.linspace(-8, 14, 160) / np.sqrt(omega[k])
        wells = (1.05 * omega[k] * (x - centre[k])) ** 2 / 2, depth[k] * (1 - np.exp(-steepness[k] * x)) ** 2
        before, after = (levels_on_grid(well, x, 1, 1) for well in wells)
        history *= thermal_autocorrelation(before, after, 300 * _KELVIN, times, 1)
    turns = np.exp(1j * np.outer(done.result["band"].axes["energy"], times))
    return [anharmonicity, trajectories, *_row(done, np.trapezoid(turns * history, times).real / np.pi)]


def _ionised(geometry: str, settings: Document) -> Document:
    job = tomllib.loads((_JOBS / "formaldehyde-band.toml").read_text(encoding="utf-8"))
    files = dict.fromkeys(["potential.geometry", "initial.potential.geometry"], str(_JOBS / geometry))
    return with_values(job, files | settings)


def molecules() -> Iterator[list[Any]]:
    water = _ionised("water.xyz", {})
    reference = process(water, command="reference").result["band"]
    yield ["water, 300 K", *_row(process(water, ranks=2), reference.value)]
    done = process(_ionised("formaldehyde.xyz", {"initial.temperature": 0}), ranks=2)
    yield ["formaldehyde, 0 K", *_row(done, lanczos_band(done.result))]


def closed_form() -> list[Any]:
    """From two checkpoints of 17 atoms, with a spring between each pair."""
    from ase.data import s22

    atoms, random = s22.create_s22_system("Benzene-methane_complex"), np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        tables = []
        for energy in (0, 0.15):
            positions = atoms.positions / 0.529 + random.normal(0, 0.03, (17, 3))
            hessian = springs(positions, random.uniform(0.01, 0.05, 136))
            tables.append(
                checkpoint(Path(folder, f"{energy}.fchk"), atoms.numbers, positions, hessian, energy)
            )
        initial = {"kind": "vibration", "potential": tables[0], "temperature": "300 K"}
        observe = [{"kind": "band", "width": "100 cm^-1"}]
        done = process({"potential": tables[1], "initial": initial, "observe": observe})
    return [45, len(done.result["band"].time), done.seconds]


def main() -> None:
    rows = itertools.starmap(morse_modes, [(0.002, 32768), (0.004, 98304), (0.01, 16384)])
    print_table("30 Morse modes at 300 K: relative L² errors", ["xₑ", "M", *_HEAD], rows)
    print_table("Photoelectron bands: relative L² errors", ["molecule", *_HEAD], molecules())
    print_table("Two harmonic surfaces at 300 K", ["modes", "times", "seconds"], [closed_form()])
