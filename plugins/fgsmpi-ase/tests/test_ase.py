import tomllib
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms, units
from ase.calculators.emt import EMT
from ase.vibrations import Vibrations
from fgsmpi_ase import MoleculeOptions

import fgsmpi

JOBS = Path(__file__).parent.parent / "jobs"
DEPTH, STEEPNESS, BOND = 5.0, 2.2, 0.95
MORSE = {"epsilon": DEPTH, "rho0": STEEPNESS * BOND, "r0": BOND}


def diatomic(**potential):
    return {
        "potential": {
            "kind": "molecule",
            "geometry": JOBS / "hf.xyz",
            "calculator": "morse",
            "arguments": MORSE,
        }
        | potential,
        "initial": {"kind": "vibration", "displacement": 1.2, "momentum": -0.4},
        "sampling": {"trajectories": 16, "replicas": 4},
        "time": {"stop": 100, "step": 25},
        "observe": [{"kind": "autocorrelation"}, {"kind": "spectrum"}],
    }


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_diatomic_moves_as_its_reduced_mass_in_the_same_curve():
    job = diatomic(masses=[19, "2.014 amu"])
    molecule = fgsmpi.run(job)
    mass = 19 * 2.014 / 21.014 * 1822.888486
    depth, steepness = DEPTH / units.Hartree, STEEPNESS * units.Bohr
    frequency = steepness * np.sqrt(2 * depth / mass)
    width = (mass * frequency) ** -0.5
    curve = job | {
        "system": {"epsilon": 1, "mass": mass},
        "potential": {"kind": "morse", "depth": depth, "steepness": steepness},
        "initial": {
            "kind": "gaussian",
            "position": 1.2 * width,
            "momentum": -0.4 / width,
            "exponent": width**-2,
        },
    }
    expected = fgsmpi.run(curve)
    np.testing.assert_allclose(
        molecule["autocorrelation"].value, expected["autocorrelation"].value, atol=2e-4
    )
    assert tomllib.loads(molecule.job)["potential"]["wavenumbers"] == pytest.approx(
        [frequency * 219474.63], rel=1e-4
    )
    assert molecule["spectrum"].units["energy"] == "cm⁻¹"
    assert np.trapezoid(molecule["spectrum"].value, molecule["spectrum"].axes["energy"]) == pytest.approx(
        molecule["autocorrelation"].value[0].real, rel=0.02
    )


def test_modes_match_those_of_ase(tmp_path):
    Atoms("CuAgAu", [[0, 0, 0], [2.3, 0, 0], [1.1, 2.1, 0.1]]).write(tmp_path / "trimer.xyz")
    options = MoleculeOptions(
        geometry=tmp_path / "trimer.xyz", calculator="emt", masses=[63, 107, 197]
    ).prepare()
    relaxed = Atoms("CuAgAu", options.equilibrium, masses=[63, 107, 197], calculator=EMT())
    vibrations = Vibrations(relaxed, name=str(tmp_path / "vib"), delta=0.002)
    vibrations.run()
    np.testing.assert_allclose(options.wavenumbers, vibrations.get_frequencies()[-3:].real, rtol=1e-3)
    assert options.prepare() is options

    frequencies = np.array(options.system_defaults().frozen_exponent)
    setup = fgsmpi.Setup(3, 1.0, frozen_exponent=frequencies)
    surface = options.build(setup)
    fgsmpi.check_potential(surface, setup, [[1, -2, 0.5]] * setup.width, tolerance=1e-3)
    nudged = np.diag(0.1 * setup.width)
    np.testing.assert_allclose(surface.evaluate(nudged, 0)[0], frequencies * 0.1**2 / 2, rtol=0.02)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"calculator": "nonesuch"}, "calculator nonesuch is not known"),
        ({"modes": [2]}, "modes must be different numbers from 1 to 1"),
        ({"masses": [1]}, "masses has 1 entries"),
        ({"geometry": JOBS / "hf.toml"}, "cannot read the geometry"),
        ({"geometry": "none.xyz"}, "potential.geometry: there is no file"),
        ({"arguments": {"command": "true"}}, "runs no programs"),
    ],
)
def test_mistakes_are_named(keys, message):
    with pytest.raises(fgsmpi.JobError, match=message):
        fgsmpi.run(diatomic(**keys))


def test_a_saddle_point_is_refused(tmp_path):
    Atoms("Cu3", [[0, 0, 0], [2.3, 0, 0], [4.6, 0, 0]]).write(tmp_path / "line.xyz")
    with pytest.raises(fgsmpi.JobError, match="no minimum"):
        fgsmpi.run(diatomic(geometry=tmp_path / "line.xyz", calculator="emt", arguments={}))


def test_the_job_cannot_contradict_atomic_units():
    with pytest.raises(fgsmpi.JobError, match=r"system\.epsilon: the potential sets this"):
        fgsmpi.run(diatomic() | {"system": {"epsilon": 0.1}})
