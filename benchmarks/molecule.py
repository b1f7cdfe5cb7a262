"""python -m benchmarks.molecule [levels|misfits|times|step]: molecules under GFN2-xTB. About 4 min in all.

Levels are set beside those of the true surface, from a grid that takes the result's normal modes and nothing
else of fgs-mpi or its plugin.
"""

import argparse
import contextlib
import itertools
import tempfile
import tomllib
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms, data, io, units
from ase.build import molecule
from fgsmpi_ase import MoleculeOptions
from tblite.ase import TBLite

import fgsmpi
from fgsmpi.parallel import threads
from fgsmpi.plugin_api.checked import CheckedPotential
from fgsmpi.propagation.compiled_stepper import CompiledStepper
from fgsmpi.propagation.integrators import INTEGRATORS
from tests.driving import Document, run

from .timing import best_seconds, print_table, process

_TIGHT = {"method": "GFN2-xTB", "accuracy": 0.01}


def grid_fundamentals(result: fgsmpi.Result, points: int = 11) -> np.ndarray:
    """In cm⁻¹, on the Gauss–Hermite points of each mode: a discrete variable representation."""
    keys = tomllib.loads(result.job)["potential"]
    omega, numbers = np.array(keys["wavenumbers"]), io.read(keys["geometry"]).numbers
    lowering = np.diag(np.sqrt(np.arange(1.0, points)), 1)
    nodes, basis = np.linalg.eigh((lowering + lowering.T) / np.sqrt(2))
    oscillator, m = basis.T @ np.diag(np.arange(points) + 0.5) @ basis, len(omega)

    atoms = Atoms(numbers, keys["equilibrium"], calculator=TBLite(verbosity=0, **keys["arguments"]))
    roots = np.repeat(np.sqrt(data.atomic_masses_common[numbers] * units._amu / units._me), 3)
    widths = units.Bohr / np.sqrt(omega * units.invcm / units.Hartree)
    lowest, anharmonic = atoms.get_potential_energy(), []
    for q in map(np.array, itertools.product(nodes, repeat=m)):
        atoms.positions = keys["equilibrium"] + (q * widths @ keys["vectors"] / roots).reshape(-1, 3)
        anharmonic.append((atoms.get_potential_energy() - lowest) / units.invcm - omega @ q**2 / 2)

    def product(mode: int, factor: np.ndarray, others: np.ndarray) -> np.ndarray:
        return reduce(np.kron, [factor if k == mode else others for k in range(m)])

    harmonic = sum(omega[mode] * product(mode, oscillator, np.eye(points)) for mode in range(m))
    energies, states = np.linalg.eigh(harmonic + np.diag(anharmonic))
    nearest = [np.abs(product(mode, basis[1], basis[0]) @ states).argmax() for mode in range(m)]
    return energies[nearest] - energies[0]


def _job(name: str, surface: str) -> Document:
    """From ASE's geometry of that name, which it writes to the current folder."""
    io.write(path := Path(f"{name}.xyz").absolute(), molecule(name), format="xyz")
    potential = {"kind": "molecule", "geometry": path, "arguments": _TIGHT, "surface": surface}
    return {"potential": potential, "levels": {}}


def _prepared(name: str, surface: str) -> Any:
    keys = {key: value for key, value in _job(name, surface)["potential"].items() if key != "kind"}
    options = MoleculeOptions(**keys).prepare()
    return options.build(fgsmpi.Setup(len(options.wavenumbers or []), 1.0))


def _levels(name: str) -> list[Any]:
    results = [run(_job(name, surface)) for surface in ("curvilinear", "quartic")]
    true, (curved, straight) = grid_fundamentals(results[0]), (result["levels"] for result in results)
    found = curved.harmonic, straight.value, curved.value, curved.perturbative
    errors = [f"{np.abs(values - true).mean():.1f}".replace("nan", "not given") for values in found]
    return [name, ", ".join(f"{value:.0f}" for value in true), *errors]


def _misfits(name: str) -> list[Any]:
    """At the ends of 32 trajectories of the fundamentals on the true surface, after four fast periods."""
    true, straight, curved = (_prepared(name, surface) for surface in ("direct", "quartic", "curvilinear"))
    omega, random = true.frequencies, np.random.default_rng(1)
    excited = np.eye(len(omega))[np.arange(32) * len(omega) // 32]
    start = np.sqrt(2 * excited + 1) * np.exp(2j * np.pi * random.random(excited.shape))
    x, p, step = start.real / np.sqrt(omega), start.imag * np.sqrt(omega), 0.25 / omega.max()
    for _ in range(100):
        x += step / 2 * p
        p -= step * true.evaluate(x, 0.0)[1]
        x += step / 2 * p
    values, unit = true.evaluate(x, 0.0)[0], true.energy_unit[1]
    return [
        name,
        *(round(unit * np.sqrt(np.mean((each.value(x) - values) ** 2))) for each in (straight, curved)),
    ]


def _times(name: str) -> list[Any]:
    with tempfile.TemporaryDirectory() as cold:
        done = process(_job(name, "curvilinear"), ranks=2, cache=cold)
    levels = done.result["levels"]
    return [name, len(levels.value), np.isfinite(levels.value).sum(), done.seconds]


def _steps() -> list[list[Any]]:
    """Of 12 modes, beside a straight field that has every term."""
    fields = {name: _prepared(name, "curvilinear") for name in ("C2H4", "CH3OH")}
    terms = (modes for order in (3, 4) for modes in itertools.combinations_with_replacement(range(12), order))
    fields["straight"] = fgsmpi.ForceField(range(1000, 3400, 200), dict.fromkeys(terms, 1.0))

    def ten_steps(field: Any) -> Any:
        setup = fgsmpi.Setup(12, 1.0, 1.0, field.frequencies)
        setup.potential, x = CheckedPotential("field", field, setup.width), np.ones((128, 12))
        stepper = CompiledStepper(setup, INTEGRATORS["symplectic4"], None, x)
        return lambda: stepper.advance(stepper.start(x, 0 * x), 40.0 * np.arange(11))

    seconds = best_seconds(*map(ten_steps, fields.values()))
    return [[name, 1e6 * each / 1280, each / seconds[-1]] for name, each in zip(fields, seconds, strict=True)]


def main() -> None:
    molecules = "H2O", "HCN", "NH3", "C2H4", "CH3OH", "C2H6", "C6H6"
    tables: dict[str, Any] = {
        "levels": (
            "Fundamentals and their mean errors, in cm⁻¹",
            ["molecule", "true", "harmonic", "quartic", "curvilinear", "perturbative"],
            lambda: map(_levels, ("HF", "H2O", "SH2", "SiH2_s1A1d", "HOCl", "ClNO", "SO2")),
        ),
        "misfits": (
            "Misfits, rms in cm⁻¹",
            ["molecule", "quartic", "curvilinear"],
            lambda: map(_misfits, molecules),
        ),
        "times": (
            "From an .xyz file, on two ranks",
            ["molecule", "modes", "levels from trajectories", "seconds"],
            lambda: map(_times, molecules),
        ),
        "step": ("A trajectory's step", ["surface", "µs", "ratio"], _steps),
    }
    parser = argparse.ArgumentParser(prog="python -m benchmarks.molecule", description=__doc__)
    parser.add_argument("only", nargs="?", choices=list(tables))
    only = parser.parse_args().only
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for title, head, rows in [tables[only]] if only else tables.values():
            print_table(title, head, rows())


if __name__ == "__main__":
    threads.default_to_one()
    main()
