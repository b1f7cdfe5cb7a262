"""What a calculator is told, and where it runs."""

import os
import re
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from ase import Atoms, config, units
from ase.calculators.calculator import Calculator
from ase.calculators.morse import MorsePotential
from fgsmpi_ase import MoleculeOptions
from tblite.ase import TBLite

import fgsmpi
from support import PROGRAM, assert_same, launch, write

JOBS = Path(__file__).parent.parent / "jobs"


def hydroxyl(comment="", kind=MoleculeOptions, **keys):
    Path("oh.xyz").write_text(f"2\n{comment}\nO 0 0 0\nH 0 0 0.97\n")
    return kind(geometry="oh.xyz", **keys)


def notes(options):
    setup = fgsmpi.Setup(len(options.wavenumbers), 1.0)
    options.build(setup)
    return "\n".join(setup.notes + [f"warning: {text}" for text in setup.warnings])


def script(name, text):
    Path(name).write_text(f"#!/bin/sh\n{text}\n")
    Path(name).chmod(0o755)


class OwnTblite(MoleculeOptions):
    def make_calculator(self):
        return TBLite(verbosity=0)


class OwnMorse(MoleculeOptions):
    def make_calculator(self):
        return MorsePotential()


@pytest.mark.parametrize(
    ("comment", "keys"),
    [
        ("charge=-1", {}),
        ("0 2", {"charge": -1}),
        ("", {"arguments": {"charge": -1}}),
        ("-1 1", {"kind": OwnTblite}),
    ],
)
def test_hydroxide_is_no_radical(comment, keys):
    options = hydroxyl(comment, **keys).prepare()
    assert options.wavenumbers == pytest.approx([3398], abs=1)  # The radical has 3577.
    assert "HO: charge -1, multiplicity 1; masses O 15.99491, H 1.00783 Da" in notes(options)
    assert "warning" not in notes(options)


def test_the_surface_is_that_of_tblite_itself():
    options = hydroxyl("charge=1 mult=3", arguments={"accuracy": 0.01, "method": "GFN1-xTB"}).prepare()
    x = np.array([[0.0], [9.0], [-6.0]])
    energies, _ = options.build(fgsmpi.Setup(1, 1.0)).evaluate(x, 0)
    atoms = Atoms("OH", options.equilibrium)
    atoms.calc = TBLite(charge=1, multiplicity=3, accuracy=0.01, method="GFN1-xTB", verbosity=0)
    mass, expected = 1822.8885 / (1 / 15.994915 + 1 / 1.007825), []
    for length in atoms.get_distance(0, 1) + x[:, 0] / np.sqrt(mass) * units.Bohr:
        atoms.set_distance(0, 1, length)
        expected.append(atoms.get_potential_energy() / units.Hartree)
    np.testing.assert_allclose(energies, np.subtract(expected, expected[0]), atol=1e-7)


def test_modes_that_were_found_for_another_molecule_are_noticed():
    radical = hydroxyl().prepare()
    assert "warning" not in notes(radical)
    for change in ({"charge": 1}, {"masses": [16, 2]}):
        assert "warning: the equilibrium and the modes" in notes(radical.model_copy(update=change))


@pytest.mark.parametrize("largest_force", [0.2, 0.05])
def test_a_linear_molecule_keeps_both_bends_at_a_loose_force_limit(largest_force):
    Path("hnc.xyz").write_text("3\n\nH 0.02 0.01 -1.0\nN 0 0 0\nC 0.01 -0.03 1.17\n")
    options = MoleculeOptions(geometry="hnc.xyz", largest_force=largest_force).prepare()
    assert options.wavenumbers == pytest.approx([595, 595, 2182, 3544], rel=0.02)


def test_a_molecule_that_is_bent_a_little_is_not_straightened():
    class Spring(Calculator):
        """Three distances, whose rest lengths make an angle of 165°."""

        implemented_properties = ["energy", "forces"]

        def calculate(self, atoms, properties, changes):
            super().calculate(atoms)
            span, arms = 2 * np.sin(np.radians(82.5)), atoms.get_all_distances(vector=True)
            lengths = atoms.get_all_distances() + np.eye(3)
            strain = lengths - [[1, 1, span], [1, 1, 1], [span, 1, 1]]
            forces = 100 * np.sum((strain / lengths)[..., None] * arms, axis=1)
            self.results = {"energy": 25 * np.sum(strain**2), "forces": forces}

    class Bent(MoleculeOptions):
        def make_calculator(self):
            return Spring()

    Path("bent.xyz").write_text("3\n\nO -1 0 0\nC 0 0.1 0\nO 1 0 0\n")
    options = Bent(geometry="bent.xyz").prepare()
    assert len(options.wavenumbers) == 3
    assert Atoms("OCO", options.equilibrium).get_angle(0, 1, 2) == pytest.approx(165, abs=0.1)


@pytest.mark.parametrize(
    ("comment", "keys", "message"),
    [
        ("", {"arguments": {"chrg": -1}}, r"arguments.chrg would be ignored .* Did you mean charge\?"),
        ("", {"calculator": "morse", "arguments": {"rho": 2}}, r"Did you mean rho0\?"),
        ("", {"calculator": "dftd3", "arguments": {"dampng": "bj"}}, "dampng"),
        ("", {"charge": 1, "arguments": {"charge": -1}}, "charge is 1, but arguments makes it -1"),
        ("", {"multiplicity": 1}, "impossible with 9 electrons"),
        ("charge=-1", {"calculator": "emt"}, "emt cannot be given a charge of -1"),
        ("", {"calculator": "dftb", "multiplicity": 4}, "dftb cannot be given a multiplicity of 4"),
        ("charge=-1", {"kind": OwnMorse}, "ignores the charge of -1"),
        ("mult=4", {"kind": OwnMorse}, "ignores the multiplicity of 4"),
        ("", {"calculator": "vasp"}, "vasp needs the molecule in a box"),
        ("", {"calculator": "cp2k"}, "cp2k needs the molecule in a box"),
    ],
)
def test_what_a_calculator_would_ignore_is_refused(comment, keys, message):
    with pytest.raises(ValueError, match=message):
        hydroxyl(comment, **keys).prepare()


@pytest.fixture
def spy(monkeypatch):
    """Stands in for every program: it records its folder and its input, and fails."""
    log = Path("programs/log").absolute()
    log.parent.mkdir()
    for name in ("spy", "define", "qchem"):
        script(f"programs/{name}", f"(pwd; cat * {'-' * (name == 'define')}) >> {log}; exit 1")
    monkeypatch.setenv("PATH", f"{log.parent}:{os.environ['PATH']}")
    for name in ("GAUSSIAN", "MOPAC", "NWCHEM", "GAMESSUS", "DFTD3", "VASP"):
        monkeypatch.setenv(f"ASE_{name}_COMMAND", "programs/spy")
    monkeypatch.setenv("CASTEP_COMMAND", "spy")
    monkeypatch.setattr(config.cfg, "parser", config.Config().parser)
    config.cfg.parser["orca"] = {"command": "spy"}
    for symbol, electrons in (("O", 6), ("H", 1)):
        Path(f"programs/potpaw_PBE/{symbol}").mkdir(parents=True)
        header = f"TITEL  = PAW_PBE {symbol} 1\n\n\n\nPOMASS = 1; ZVAL = {electrons} mass\nEnd of Dataset\n"
        Path(f"programs/potpaw_PBE/{symbol}/POTCAR").write_text(header)
    monkeypatch.setenv("VASP_PP_PATH", "programs/")
    return log


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("calculator", "arguments", "expected"),
    [
        ("castep", {"keyword_tolerance": 3}, ["CHARGE: 1", "SPIN: 2"]),
        ("dftd3", {}, []),
        ("gamess_us", {"userscr": "."}, ["ICHARG=1", "MULT=3", "SCFTYP=UHF"]),
        ("gaussian", {}, ["^1 3$"]),
        ("mopac", {}, ["CHARGE=1 TRIPLET"]),
        ("nwchem", {"xc": "pbe"}, ["^charge 1$", "mult 3"]),
        ("orca", {}, [r"\*xyz 1 3", "^! B3LYP def2-TZVP EnGrad"]),
        ("qchem", {}, ["^ +1 3$"]),
        ("turbomole", {}, ["^y\n1\nn\nt$"]),
        ("vasp", {"xc": "pbe"}, ["NELECT = 6", "NUPDOWN = 2", "ISPIN = 2"]),
    ],
)
def test_each_program_gets_the_electrons_and_a_folder_of_its_own(spy, calculator, arguments, expected):
    comment = 'Lattice="9 0 0 0 9 0 0 0 9"' + " charge=1 multiplicity=3" * bool(expected)
    options, folders = hydroxyl(comment, calculator=calculator, arguments=arguments), {str(Path.cwd())}
    Path("control").write_text("Turbomole deletes this file in the folder where it starts.")
    for _ in range(2):
        with pytest.raises((ValueError, RuntimeError)):
            options.prepare()
        heard = spy.read_text()
        spy.unlink()
        folders.add(heard.split("\n")[0])
        assert all(re.search(pattern, heard, re.M) for pattern in expected), heard
    assert len(folders) == 3
    assert sorted(os.listdir()) == ["control", "oh.xyz", "programs"]


def test_psi4_gets_the_electrons_and_a_folder_of_its_own(monkeypatch):
    psi4 = mock.MagicMock()
    psi4.driver.gradient.side_effect = OSError
    monkeypatch.setitem(sys.modules, "psi4", psi4)
    Atoms("OH", [[0, 0, 0], [0, 0, 0.97]], magmoms=[2, 0], info={"charge": 1}).write("oh.xyz")
    with pytest.raises(ValueError, match="the calculator failed"):
        MoleculeOptions(geometry="oh.xyz", calculator="psi4").prepare()
    assert "\n1 3\n" in psi4.geometry.call_args.args[0]
    psi4.set_options.assert_called_with({"reference": "uhf"})
    output = Path(psi4.core.set_output_file.call_args.args[0])
    assert output.is_absolute()
    assert Path.cwd() not in output.parents


def test_the_moments_of_another_charge_are_dropped():
    Atoms("OH", [[0, 0, 0], [0, 0, 0.97]], magmoms=[0.5, 0.5]).write("radical.xyz")
    assert MoleculeOptions(geometry="radical.xyz", charge=-1).prepare().wavenumbers == pytest.approx(
        [3398], abs=1
    )
    Atoms("HF", [[0, 0, 0], [0, 0, 0.92]], magmoms=[0, 1], info={"charge": 1}).write("cation.xyz")
    neutral = MoleculeOptions(geometry=JOBS / "hf.xyz").prepare().wavenumbers
    assert MoleculeOptions(geometry="cation.xyz", charge=0).prepare().wavenumbers == pytest.approx(
        neutral, abs=1
    )


def test_a_calculator_of_ones_own_finds_a_radical_in_the_info():
    surface = hydroxyl("charge=0", OwnMorse).prepare().build(fgsmpi.Setup(1, 1.0))
    assert surface.forces.atoms.info == {"charge": 0, "spin": 2, "multiplicity": 2}


def test_a_talkative_calculator_is_heard_only_when_it_fails(capfd):
    class MOPAC(MorsePotential):
        def calculate(self, atoms, *rest):
            print("check very carefully")
            os.write(2, b"the job has ended\n")
            if atoms.get_distance(0, 1) > 1.2:
                raise OSError("too far")
            super().calculate(atoms, *rest)

    class Own(MoleculeOptions):
        def make_calculator(self):
            return MOPAC()

    hydroxyl(kind=Own).prepare()
    assert capfd.readouterr() == ("", "")
    Path("far.xyz").write_text("2\n\nO 0 0 0\nH 0 0 1.83\n")
    with pytest.raises(ValueError, match=r"too far.*O1 is bonded to nothing"):
        Own(geometry="far.xyz").prepare()
    assert capfd.readouterr().err == "the job has ended\n"


def test_a_calculator_that_reads_its_data_late_still_finds_it():
    class Late(Calculator):
        implemented_properties = ["energy", "forces"]

        def calculate(self, atoms, properties, changes):
            super().calculate(atoms)
            atoms = atoms.copy()
            atoms.calc = MorsePotential(r0=float(Path("bond.txt").read_text()))
            self.results = {"energy": atoms.get_potential_energy(), "forces": atoms.get_forces()}

    class Own(MoleculeOptions):
        def make_calculator(self):
            return Late()

    Path("bond.txt").write_text("1.1")
    options = hydroxyl(kind=Own).prepare()
    assert np.ptp(options.equilibrium, axis=0)[2] == pytest.approx(1.1, abs=1e-4)
    assert "warning: the calculator needs files of the current folder" in notes(options)


@pytest.mark.mpi
@pytest.mark.filterwarnings("ignore")
@pytest.mark.trial
def test_ranks_run_an_outside_program_that_uses_mpi_without_meeting(monkeypatch):
    """The mock of dftd3 has a harmonic bond. Each process that calls it has it start MPI once."""
    script(
        "dftd3",
        f"""echo $PPID $PWD >> {Path.cwd()}/callers
if [ -n "$START_MPI" ] && mkdir {Path.cwd()}/started-$PPID 2> /dev/null; then
    {sys.executable} -c 'from mpi4py import MPI; assert MPI.COMM_WORLD.size == 1' || exit 1
fi
awk 'NR == 3 {{ z = $4 }} NR == 4 {{ stretch = ($4 - z) / {units.Bohr} - 1.7 }}
END {{ printf "0 0 %.12e\\n0 0 %.12e\\n", -0.5 * stretch, 0.5 * stretch > "dftd3_gradient"
       printf " Edisp /kcal,au: 0 %.12e\\n", 0.25 * stretch^2 - 1 }}' "$1"
""",
    )
    monkeypatch.setenv("ASE_DFTD3_COMMAND", "./dftd3")
    job = {
        "potential": {"kind": "molecule", "geometry": str(JOBS / "hf.xyz"), "calculator": "dftd3"},
        "initial": {"kind": "vibration", "displacement": 1.2},
        "sampling": {"trajectories": 4, "replicas": 4},
        "time": {"stop": 25, "step": 25},
        "observe": [{"kind": "autocorrelation"}],
    }
    serial = fgsmpi.run(job)
    Path("callers").unlink()
    monkeypatch.setenv("START_MPI", "yes")
    done = launch(2, PROGRAM, write(job))
    assert done.returncode == 0, done.stderr
    assert_same(fgsmpi.load("job.h5"), serial, 1e-7)
    callers = {tuple(line.split()) for line in Path("callers").read_text().splitlines()}
    assert len({process for process, _ in callers}) == len(list(Path().glob("started-*"))) == 2
    assert len({folder for _, folder in callers}) == len(callers)
