"""python -m benchmarks.molecule hf.h5: a diatomic's peaks beside a grid solution on the same curve.

The grid solution takes the calculator from the result's job, and nothing else of fgs-mpi or its plugin.
"""

import sys
import tomllib

import numpy as np
from ase import Atoms, data, io, units
from fgsmpi_ase import MoleculeOptions

import fgsmpi

from .timing import print_table

result = fgsmpi.load(sys.argv[1])
keys = {key: value for key, value in tomllib.loads(result.job)["potential"].items() if key != "kind"}
atoms = Atoms(io.read(keys["geometry"]).numbers, keys["equilibrium"])
atoms.calc, bond = MoleculeOptions(**keys).make_calculator(), atoms.get_distance(0, 1)
lengths, lowest, curve = bond * np.linspace(0.55, 2, 120), atoms.get_potential_energy(), []
for length in lengths:
    atoms.set_distance(0, 1, length)
    curve.append((atoms.get_potential_energy() - lowest) / units.Hartree)

# The sinc basis of Colbert and Miller, J. Chem. Phys. 96 (1992) 1982.
mass = (
    units._amu
    / units._me
    / np.sum(1 / np.array(keys.get("masses", data.atomic_masses_common[atoms.numbers])))
)
apart, spacing = np.subtract.outer(range(120), range(120)), (lengths[1] - lengths[0]) / units.Bohr
kinetic = np.where(apart, 2 * (-1.0) ** apart / np.maximum(apart**2, 1), np.pi**2 / 3) / (
    2 * mass * spacing**2
)
levels = np.linalg.eigvalsh(kinetic + np.diag(curve)) * units.Hartree / units.invcm

peaks, harmonic = result["spectrum"].peaks["energy"], keys["wavenumbers"][0]
rows = [
    ["zero point", levels[0], peaks[0], harmonic / 2],
    ["fundamental", *np.diff([levels[:2], peaks[:2]])[:, 0], harmonic],
]
print_table(
    "cm⁻¹", ["", "grid", "fgs-mpi", "harmonic"], [[name, *map("{:.1f}".format, rest)] for name, *rest in rows]
)
