"""The curvilinear and harmonic surfaces, and the intensities that come with them."""

import json
import tomllib
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import Atoms, units
from ase.build import molecule
from ase.data import s22
from ase.vibrations import Infrared
from fgsmpi_ase import MoleculeOptions
from fgsmpi_ase.journal import _digest
from tblite.ase import TBLite

import fgsmpi
from driving import exact

JOBS = Path(__file__).parent.parent / "jobs"
TIGHT = {"method": "GFN2-xTB", "accuracy": 0.01}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def water(surface, **levels):
    potential = {
        "kind": "molecule",
        "geometry": str(JOBS / "water.xyz"),
        "arguments": TIGHT,
        "surface": surface,
    }
    return {"potential": potential, "levels": levels}


def built(options):
    return options.build(fgsmpi.Setup(len(options.wavenumbers), 1.0))


@pytest.mark.parametrize(
    ("name", "bound"),
    [
        ("HCN", 0.2),
        pytest.param("NH3", 0.2, marks=pytest.mark.trial),
        pytest.param("CH2OCH2", 0.2, marks=pytest.mark.trial),
        pytest.param("Water_dimer", 0.5, marks=pytest.mark.trial),
    ],
)
def test_the_curved_surface_is_nearer_to_the_calculator(name, bound):
    """A linear molecule, a pyramid, a ring and two fragments."""
    atoms = s22.create_s22_system(name) if name == "Water_dimer" else molecule(name)
    ase.io.write("it.xyz", atoms, format="xyz")
    straight, curved = (
        MoleculeOptions(geometry="it.xyz", arguments=TIGHT, surface=surface).prepare()
        for surface in ("quartic", "curvilinear")
    )
    minimum, atoms.calc, true = curved.minimum(), TBLite(verbosity=0, **TIGHT), []
    x = np.random.default_rng(0).normal(size=(20, len(minimum.frequencies))) / np.sqrt(minimum.frequencies)
    for point in x:
        moves = (point @ minimum.vectors).reshape(-1, 3) / np.sqrt(minimum.masses)[:, None]
        atoms.positions = (minimum.positions + moves) * units.Bohr
        true.append(atoms.get_potential_energy() / units.Hartree - minimum.energy)
    misfits = [np.linalg.norm(built(options).value(x) - true) for options in (curved, straight)]
    assert misfits[0] < bound * misfits[1]
    hessian = built(curved).evaluate(0 * x[:1])[2][0]
    np.testing.assert_allclose(hessian, np.diag(minimum.frequencies**2), atol=1e-11)


def test_water_has_the_levels_of_its_true_surface(calls):
    """Those are from a grid, as `benchmarks/molecule.py` solves it."""
    true, result = [1484, 3450, 3439], fgsmpi.run(JOBS / "water.toml")
    assert result.warnings == ()
    assert np.abs(result["levels"].value - true).mean() < 10
    assert np.abs(result["levels"].perturbative - true).mean() < 10
    calls.clear()
    direct = exact(water("direct"), "perturbative")["levels"]
    assert sum(calls) < 100
    np.testing.assert_allclose(direct.value, result["levels"].perturbative, atol=3)
    np.testing.assert_allclose(direct.intensity, result["levels"].intensity, rtol=0.03)


def test_a_torsion_has_the_frequency_and_the_level_that_short_steps_give(monkeypatch):
    """Steps of a quarter of its width bend it so far that plain differences are 3 and 70 cm⁻¹ off."""
    ase.io.write("it.xyz", molecule("H2O2"), format="xyz")
    monkeypatch.setattr("fgsmpi.states.vpt2.taylor._LONG_STEP", 0.05)
    keys = {"kind": "molecule", "geometry": "it.xyz", "arguments": TIGHT | {"accuracy": 1e-4}}
    true, curved, harmonic = (
        exact({"potential": keys | {"surface": surface}, "levels": {}}, "perturbative")["levels"]
        for surface in ("direct", "curvilinear", "harmonic")
    )
    np.testing.assert_allclose([curved.harmonic, harmonic.value], [true.harmonic] * 2, atol=0.3)
    np.testing.assert_allclose(curved.value, true.value, atol=3)


def test_harmonic_intensities_are_those_of_ase():
    result = exact(water("harmonic"), "perturbative")
    atoms = Atoms(
        "OH2", tomllib.loads(result.job)["potential"]["equilibrium"], masses=[15.99491, 1.00783, 1.00783]
    )
    atoms.calc = TBLite(verbosity=0, **TIGHT)
    infrared = Infrared(atoms, delta=0.005)
    infrared.run()
    np.testing.assert_allclose(result["levels"].value, infrared.get_frequencies()[-3:].real, atol=1)
    np.testing.assert_allclose(result["levels"].intensity, 42.255 * infrared.intensities[-3:], rtol=0.01)


def test_anharmonic_intensities_are_near_the_variational_ones():
    result = exact(water("curvilinear", states="overtones"), "perturbative")
    second, true = (
        result["levels"].intensity,
        exact(tomllib.loads(result.job), tolerance=1e-4)["levels"].intensity,
    )
    np.testing.assert_allclose(second[:3], true[:3], rtol=0.15)
    strong = true > 0.1 * true[3:].max()
    np.testing.assert_allclose(second[strong], true[strong], rtol=0.3)


def test_answers_saved_without_dipoles_still_serve(calls):
    job = water("quartic") | {"sampling": {"trajectories": 4, "replicas": 4}}
    first = fgsmpi.run(job, output="first.h5")["levels"]
    (path,) = Path().glob("*.json")
    saved = json.loads(path.read_text())
    saved["answers"] = {name: [row[:-3] for row in rows] for name, rows in saved["answers"].items()}
    path.write_text(json.dumps(saved | {"checksum": _digest([saved["minimum"], saved["answers"]])}))
    calls.clear()
    second = fgsmpi.run(job, output="second.h5")["levels"]
    assert calls == [1] and "intensity" not in second.details
    np.testing.assert_allclose(second.value, first.value, rtol=1e-12)


def checkpoint(pull=0.0, hessian=True):
    """An excited state of DF: a spring of 0.6 hartree/bohr², with the charges ±0.4."""
    axis = np.array([-0.6, 0, -0.8, 0.6, 0, 0.8])

    def block(name, kind, values):
        return f"{name:43}{kind}   N={len(values):12}\n" + "".join(f" {value}" for value in values) + "\n"

    scalars = {
        "Charge": ("I", 0),
        "Multiplicity": ("I", 1),
        "SCF Energy": ("R", -100.2),
        "Total Energy": ("R", -99.9),
    }
    Path("df.fchk").write_text(
        "title\nFreq      RB3LYP TD-FC     6-31G\n"
        + "".join(f"{name:43}{kind} {value}\n" for name, (kind, value) in scalars.items())
        + block("Atomic numbers", "I", [9, 1])
        + block("Current cartesian coordinates", "R", [0, 0, 0, 1.08, 0, 1.44])
        + block("Real atomic weights", "R", [18.9984032, 2.0141018])
        + block("Cartesian Gradient", "R", pull * axis)
        + block("Cartesian Force Constants", "R", 0.6 * np.outer(axis, axis)[np.tril_indices(6)]) * hessian
        + block("Dipole Derivatives", "R", 0.4 * np.vstack([-np.eye(3), np.eye(3)]).ravel())
    )
    return {"geometry": "df.fchk", "surface": "harmonic"}


def test_a_checkpoint_needs_no_calculator(calls):
    minimum = MoleculeOptions(**checkpoint()).prepare().minimum()
    mass = 1 / (1 / 18.9984032 + 1 / 2.0141018)
    assert (minimum.energy, minimum.symbols) == (-99.9, ["F", "H"])
    assert minimum.frequencies == pytest.approx([np.sqrt(0.6 / mass / 1822.888486)], rel=1e-6)
    levels = exact({"potential": {"kind": "molecule", **checkpoint()}, "levels": {}})["levels"]
    assert levels.intensity == pytest.approx([974.88 * 0.4**2 / mass], rel=1e-4)
    assert not calls


@pytest.mark.parametrize(
    ("file", "keys", "message"),
    [
        ({"pull": 0.1}, {}, "no minimum"),
        ({"hessian": False}, {}, "no Hessian"),
        ({}, {"charge": 2}, "for charge 0"),
    ],
)
def test_a_checkpoint_that_does_not_fit_is_refused(file, keys, message):
    with pytest.raises(ValueError, match=message):
        MoleculeOptions(**checkpoint(**file), **keys).prepare()
