"""python -m benchmarks.molecule: the molecule plugin's jobs, from an .xyz file on two ranks. About 7 min.

A quartic job is set beside the variational levels of its own field. A direct job is set beside the levels of
the true surface, from a grid that takes the result's normal modes and nothing else of fgs-mpi or its plugin.
"""

import itertools
import tempfile
import tomllib
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms, data, io, units
from tblite.ase import TBLite

import fgsmpi
from fgsmpi.parallel import threads

from .timing import print_table, process

JOBS = Path(__file__).parent.parent / "plugins/fgsmpi-ase/jobs"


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


def _row(name: str) -> list[Any]:
    job = tomllib.loads((JOBS / f"{name}.toml").read_text(encoding="utf-8"))
    job["potential"]["geometry"] = JOBS / job["potential"]["geometry"]
    with tempfile.TemporaryDirectory() as cold:
        run = process(job, ranks=2, cache=cold)
    levels, quartic = run.result["levels"], job["potential"]["surface"] == "quartic"
    exact = (
        process(job, command="reference").result["levels"].value if quartic else grid_fundamentals(run.result)
    )
    found = ", ".join(
        f"{value:.0f} ± {error:.0f}" for value, error in zip(levels.value, levels.stderr, strict=True)
    )
    errors = [f"{np.abs(values - exact).mean():.1f}" for values in (levels.value, levels.harmonic)]
    return [f"{name}.toml", run.seconds, found, ", ".join(f"{value:.0f}" for value in exact), *errors]


def main() -> None:
    print_table(
        "Fundamentals under GFN2-xTB, in cm⁻¹",
        ["job", "seconds", "fgs-mpi", "exact", "mean error", "mean harmonic error"],
        map(_row, ("water", "formaldehyde", "hf", "water-direct")),
    )


if __name__ == "__main__":
    threads.default_to_one()
    main()
