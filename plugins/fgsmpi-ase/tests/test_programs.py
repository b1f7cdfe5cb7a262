"""Real programs as calculators, each skipped where it is absent; and what any calculator may get wrong."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms, data, units
from ase.calculators.calculator import CalculationFailed
from ase.calculators.morse import MorsePotential
from fgsmpi_ase import MoleculeOptions
from fgsmpi_ase.geometry import read_geometry

import fgsmpi
from driving import exact, run

JOBS = Path(__file__).parent.parent / "jobs"
WATER_STO_3G = [2170.0, 4140.0, 4391.1]
"""Hartree–Fock's harmonic wavenumbers, from an analytic Hessian."""


def needs(program):
    return pytest.mark.skipif(not shutil.which(program), reason=f"needs {program} on the PATH")


def job(atoms, comment="", **keys):
    Path("a.xyz").write_text(f"{atoms.count(';') + 1}\n{comment}\n{atoms.replace(';', chr(10))}\n")
    return {
        "potential": {"kind": "molecule", "geometry": "a.xyz", "surface": "harmonic", **keys},
        "levels": {},
    }


WATER, HF = "O 0 0 0.127;H 0 0.758 -0.508;H 0 -0.758 -0.508", "F 0 0 0;H 0 0 0.92"


@pytest.mark.trial
@pytest.mark.parametrize(("calculator", "tolerance"), [("pyscf", 0.2), ("psi4", 1.0)])
def test_waters_hartree_fock_frequencies(calculator, tolerance):
    """Psi4 fits the density."""
    pytest.importorskip(calculator)
    result = run(job(WATER, calculator=calculator, arguments={"method": "hf", "basis": "sto-3g"}))
    assert result["levels"].harmonic == pytest.approx(WATER_STO_3G, abs=tolerance)
    assert not result.warnings


@pytest.mark.trial
def test_an_ions_dft_frequency_and_intensity_against_energies_in_a_field():
    pyscf = pytest.importorskip("pyscf")
    arguments = {"method": "pbe", "basis": "sto-3g", "grid_level": 1}
    job("Li 1 0 0;D 1 0 2.1", "charge=1")
    options = MoleculeOptions(
        geometry="a.xyz", calculator="pyscf", arguments=arguments, surface="harmonic"
    ).prepare()
    minimum, step, field = options.minimum(), 2.0, 1e-3
    move = minimum.vectors.reshape(2, 3) / np.sqrt(minimum.masses)[:, None]

    def energy(x, field):
        positions = minimum.positions + x * move
        atoms = list(zip(minimum.symbols, positions, strict=True))
        molecule = pyscf.M(atom=atoms, unit="bohr", basis="sto-3g", charge=1, spin=1, verbose=0)
        solver = molecule.UKS(xc="pbe").set(conv_tol=1e-12)
        solver.grids.level, core = 1, solver.get_hcore() + field * molecule.intor("int1e_r")[2]
        solver.get_hcore = lambda *_: core
        return solver.kernel() - field * molecule.atom_charges() @ positions[:, 2]

    curvature = (energy(step, 0) + energy(-step, 0) - 2 * energy(0, 0)) / step**2
    slope = -sum(a * b * energy(a * step, b * field) for a in (1, -1) for b in (1, -1)) / (4 * step * field)
    assert minimum.frequencies == pytest.approx([np.sqrt(curvature)], rel=3e-3)
    assert options.build(fgsmpi.Setup(1, 1.0)).infrared_dipole(np.eye(1))[0, 2] == pytest.approx(
        slope, rel=3e-3
    )
    assert not options.field_warnings


@pytest.mark.trial
def test_pyscf_takes_the_core_potential_of_its_basis():
    pytest.importorskip("pyscf")
    atoms = Atoms("HI", [[0, 0, 0], [0, 0, 1.61]])
    arguments = {"method": "hf", "basis": "def2-svp"}
    atoms.calc = MoleculeOptions(
        geometry=JOBS / "hf.xyz", calculator="pyscf", arguments=arguments
    ).make_calculator()
    assert np.abs(atoms.get_forces()).max() < 0.3  # The bond is at its measured length.


@pytest.mark.trial
@pytest.mark.parametrize(
    ("calculator", "arguments", "message"),
    [
        pytest.param(
            "mopac", {"method": "PM77"}, '(?s)mopac.out.*"PM77" does not exist', marks=needs("mopac")
        ),
        ("psi4", {"basis": "sto-33g"}, "(?si)failed.*sto-33g"),
        ("pyscf", {"basis": "sto-33g"}, "(?si)failed.*basis"),
        ("pyscf", {"method": "b3lpy"}, "(?si)failed.*b3lpy"),
        ("pyscf", {"max_cycle": 2}, "did not converge in 2 cycles"),
        ("pyscf", {"xc": "pbe"}, "arguments.xc would be ignored"),
    ],
)
def test_a_real_failure_is_told_in_the_programs_words(calculator, arguments, message):
    if calculator != "mopac":
        pytest.importorskip(calculator)
    with pytest.raises(fgsmpi.JobError, match=message):
        run(job(HF, calculator=calculator, arguments=arguments))


@pytest.mark.trial
@needs("mopac")
@pytest.mark.parametrize(
    ("atoms", "comment", "surface", "intensities"),
    [
        ("O 0 0 0;D 0 0 0.95", "charge=-1", "harmonic", [7.6]),
        ("O 3 1 0;D 3.57 1.76 0", "charge=-1", "harmonic", [7.6]),
        (
            "C 0 0 -0.53;O 0 0 0.67;H 0 0.94 -1.11;H 0 -0.94 -1.11",
            "",
            "curvilinear",
            [6.06, 6.44, 1.59, 48.94, 4.53, 5.07],
        ),
    ],
)
def test_mopacs_intensities(atoms, comment, surface, intensities):
    levels = exact(job(atoms, comment, calculator="mopac", surface=surface), "perturbative")["levels"]
    assert levels.intensity == pytest.approx(intensities, abs=0.05)


@pytest.mark.trial
@needs("psi4")
def test_the_log_of_psi4():
    Path("a.in").write_text("molecule {\n-1 1\nO 0 0 0\nH 0 0 0.97\nGh(He) 0 3 0\n}\nenergy('hf/sto-3g')\n")
    subprocess.run(["psi4", "a.in", "a.out"], check=True)
    geometry = read_geometry(Path("a.out"), None, None)
    assert (list(geometry.atoms.symbols), geometry.charge, geometry.multiplicity) == (["O", "H"], -1, 1)
    assert geometry.atoms.get_distance(0, 1) == pytest.approx(0.97)


def morse(change, **keys):
    """A Morse bond between the charges −1.3 and 0.3, whose results `change` may spoil."""

    class Bond(MorsePotential):
        def calculate(self, atoms, *rest):
            super().calculate(atoms, *rest)
            self.results["dipole"] = np.array([-1.3, 0.3]) @ atoms.positions
            change(self, atoms)

    class Own(MoleculeOptions):
        def make_calculator(self):
            return Bond(epsilon=5, rho0=2.2, r0=0.92, rcut1=9, rcut2=10, charge=self.charge)

    return Own(geometry=JOBS / "hf.xyz", charge=-1, multiplicity=2, largest_force=0.01, **keys).prepare()


def rounding(name, unit):
    return lambda bond, atoms: bond.results.update({name: np.round(bond.results[name] / unit) * unit})


def about_the_centre(bond, atoms):
    bond.results["dipole"] += np.average(atoms.positions, axis=0, weights=data.atomic_masses[atoms.numbers])


@pytest.mark.parametrize("surface", ["direct", "curvilinear"])
@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (rounding("dipole", 1e-8), []),
        (rounding("dipole", 1e-3 * units.Debye), ["dipole is noisy"]),
        (rounding("forces", 1e-3), ["forces are noisy"]),
        (about_the_centre, ["an origin that moves"]),
    ],
)
def test_noise_and_a_moving_origin_are_warnings(change, expected, surface):
    setup = fgsmpi.Setup(1, 1.0)
    morse(change, surface=surface).build(setup)
    assert len(setup.warnings) == len(expected)
    assert all(part in text for part, text in zip(expected, setup.warnings, strict=True))


@pytest.mark.parametrize(("longest", "error"), [(0.0, KeyError), (0.95, CalculationFailed)])
def test_a_failure_shows_the_end_of_the_output(longest, error):
    def fail(bond, atoms):
        if atoms.get_distance(0, 1) > longest:
            Path(bond.directory, "bond.out").write_text("a banner\n" * 99 + "the bond is too long\n")
            raise error("energy")

    with pytest.raises(ValueError, match=r"(?s)the calculator failed.*bond.out:.{,300}the bond is too long$"):
        morse(fail, surface="quartic")
