"""Bands between two geometries of a molecule."""

import tomllib
from pathlib import Path

import numpy as np
import pytest
from ase import data, units
from scipy.spatial.transform import Rotation

import fgsmpi
from driving import exact, run
from tests.lanczos import lanczos_band
from vibronic import band_of_lines, checkpoint, distance, springs

JOBS = Path(__file__).parent.parent / "jobs"
WAVENUMBERS = units.Hartree / units.invcm
HOF = np.array([[1.7, 0.5, 0], [0, 0, 0], [-0.1, 2.7, 0]])
"""In bohr."""


def surface(name, positions, numbers=(1, 8, 9), stiffness=(0.5, 0.1, 0.3), energy=-175.0, hessian=None):
    hessian = springs(positions, stiffness) if hessian is None else hessian
    return checkpoint(Path(f"{name}.fchk"), numbers, positions, hessian, energy)


def band(first, final, temperature="900 K", **keys):
    initial = {"kind": "vibration", "potential": first, "temperature": temperature}
    observe = [{"kind": "band", "width": "150 cm^-1", **keys}]
    return run({"potential": final, "initial": initial, "observe": observe})["band"]


@pytest.mark.parametrize(("direction", "sign"), [("absorption", 1), ("emission", -1)])
def test_a_stretched_bond_has_poissons_lines(direction, sign):
    masses = data.atomic_masses_common[[1, 9]] * units._amu / units._me
    mass = masses.prod() / masses.sum()
    omega, quanta = np.sqrt(0.6 / mass), np.arange(14)
    first = surface("first", np.array([[0, 0, 0], [1.7, 0, 0]]), (1, 9), 0.6)
    final = surface("final", np.array([[1, 1, 1], [1, 2.2, 2.6]]), (1, 9), 0.6, -175 + sign * 0.3)
    found, factor = band(first, final, 0, direction=direction), mass * omega * 0.3**2 / 2
    poisson = np.exp(-factor) * np.cumprod([1, *(factor / quanta[1:])])
    expected = band_of_lines(found.axes["energy"], (0.3 + sign * omega * quanta) * WAVENUMBERS, poisson, 150)
    assert distance(found.value, expected) < 2e-3


def test_a_hot_band_has_the_mean_of_the_gap_in_any_frame():
    """The mean is taken in Cartesian coordinates. A molecule that swells needs no turn to be in one frame."""
    masses = np.repeat(data.atomic_masses_common[[1, 8, 9]] * units._amu / units._me, 3)
    small = HOF - np.average(HOF, axis=0, weights=masses[::3])
    stiffness, shift = (0.3, 0.15, 0.25), 0.04 * small.ravel()
    before, after = springs(small, (0.5, 0.1, 0.3)), springs(1.04 * small, stiffness)
    squares, vectors = np.linalg.eigh(before / np.sqrt(np.outer(masses, masses)))
    omega, modes = np.sqrt(squares[-3:]), vectors[:, -3:] / np.sqrt(masses)[:, None]
    spread = modes / (2 * omega * np.tanh(omega / (2 * 900 * units.kB / units.Hartree))) @ modes.T
    mean = 0.2 + (np.sum((after - before) * spread) + shift @ after @ shift) / 2

    final = surface("final", 1.04 * small, stiffness=stiffness, energy=-174.8)
    turned = Rotation.from_rotvec([0.7, -1.9, 1.1]).apply(small) + np.array([3, -2, 5])
    wide = {"energy_range": [30000, 70000]}
    same, other = (band(surface("first", positions), final, **wide) for positions in (small, turned))
    assert np.average(same.axes["energy"], weights=same.value) == pytest.approx(mean * WAVENUMBERS, abs=1)
    assert distance(other.value, same.value) < 1e-5


LINE = np.array([[-1.8, 0, 0], [0, 0, 0], [2.7, 0, 0]])


@pytest.mark.parametrize(
    ("first", "message"),
    [
        ({"numbers": (1, 8, 17)}, "different atoms"),
        ({"numbers": (8, 1, 9)}, "different order"),
        ({"stiffness": (0.5, -0.1, 0.3)}, r"initial.potential: .* \d+i cm⁻¹"),
        ({"positions": LINE, "hessian": 0.3 * np.eye(9)}, "linear here and bent"),
    ],
)
def test_two_surfaces_that_do_not_belong_together(first, message):
    with pytest.raises(fgsmpi.JobError, match=message):
        band(surface("first", **{"positions": HOF} | first), surface("final", HOF))


@pytest.mark.parametrize(
    ("first", "final", "message"),
    [
        ({"masses": [2.014, 15.995, 18.998]}, {}, "different isotopes"),
        ({"modes": [1, 2]}, {}, "has 2 modes here, and 3"),
        ({"modes": [1]}, {"modes": [3]}, "cannot be related"),
        ({}, None, "cannot be related"),
    ],
)
def test_coordinates_that_cannot_be_related(first, final, message):
    formula = {"kind": "formula", "formula": "x^2 + y^2 + z^2"}
    job = {
        "system": {"units": "atomic"},
        "potential": formula if final is None else surface("final", HOF) | final,
        "initial": {"kind": "vibration", "potential": surface("first", HOF) | first},
        "observe": [{"kind": "band", "width": "150 cm^-1"}],
    }
    with pytest.raises(fgsmpi.JobError, match=message):
        run(job)


def test_like_atoms_in_another_order_are_refused():
    """Two hydrogens change places, in a molecule with no symmetry that would make up for it."""
    positions = np.array([[0, 0, 0], [0, 0, 2.4], [1.7, 0.2, -0.9], [-0.8, 1.5, 3.2]])
    keys = {"numbers": (7, 9, 1, 1), "stiffness": 0.3}
    with pytest.raises(fgsmpi.JobError, match="different order"):
        band(surface("first", positions[[0, 1, 3, 2]], **keys), surface("final", positions, **keys))


@pytest.mark.parametrize(("keys", "warnings"), [({}, 1), ({"origin": "3 eV"}, 0)])
def test_energies_of_two_calculators_need_an_origin(keys, warnings):
    final = {"kind": "molecule", "geometry": str(JOBS / "hf.xyz"), "surface": "harmonic"}
    initial = {"kind": "vibration", "potential": final | {"arguments": {"method": "GFN1-xTB"}}}
    result = run(
        {"potential": final, "initial": initial, "observe": [{"kind": "band", "width": 300, **keys}]}
    )
    assert sum("share a zero" in warning for warning in result.warnings) == warnings


@pytest.mark.trial
def test_waters_photoelectron_band_against_the_grid():
    water = {"kind": "molecule", "geometry": str(JOBS / "water.xyz")}
    job = {
        "potential": water | {"charge": 1, "surface": "curvilinear"},
        "initial": {"kind": "vibration", "potential": water | {"charge": 0}, "temperature": "300 K"},
        "observe": [{"kind": "band", "width": "300 cm^-1"}],
    }
    result = run(job)
    reference = exact(tomllib.loads(result.job), tolerance=0.01)["band"]
    assert distance(result["band"].value, reference.value) < 0.25
    assert distance(reference.harmonic, reference.value) > 0.5


@pytest.mark.trial
def test_the_example_against_a_grid_in_six_modes():
    result = run(JOBS / "formaldehyde-band.toml", {"initial.temperature": 0})
    found, expected = result["band"], lanczos_band(result)
    assert distance(found.value, expected) < 0.12 < 0.4 < distance(found.harmonic, expected)
