"""Bands between two geometries of a molecule."""

import tomllib
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms, data, units
from fgsmpi_ase.structure import modes_of_hessian
from scipy.spatial.transform import Rotation

import fgsmpi
from driving import exact, run
from tests.lanczos import lanczos_band
from vibronic import band_of_lines, checkpoint, distance, springs

JOBS = Path(__file__).parent.parent / "jobs"
WAVENUMBERS = units.Hartree / units.invcm
HOF = np.array([[1.7, 0.5, 0], [0, 0, 0], [-0.1, 2.7, 0]])
"""In bohr."""


def surface(
    name, positions, numbers=(1, 8, 9), stiffness=(0.5, 0.1, 0.3), energy=-175.0, hessian=None, fields=None
):
    hessian = springs(positions, stiffness) if hessian is None else hessian
    return checkpoint(Path(f"{name}.fchk"), numbers, positions, hessian, energy, fields)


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


def test_like_atoms_in_another_order_are_matched():
    """Two hydrogens change places, in a molecule with no symmetry that would make up for it."""
    positions = np.array([[0, 0, 0], [0, 0, 2.4], [1.7, 0.2, -0.9], [-0.8, 1.5, 3.2]])
    keys = {"numbers": (7, 9, 1, 1), "stiffness": 0.3}
    final = surface("final", 1.03 * positions, energy=-174.8, **keys)
    same, other = (
        band(surface("first", positions[order], **keys), final) for order in ([0, 1, 2, 3], [0, 1, 3, 2])
    )
    assert distance(other.value, same.value) < 1e-5
    initial = {
        "kind": "vibration",
        "potential": surface("first", positions[[0, 1, 3, 2]], **keys),
        "alignment": "rigid",
    }
    with pytest.raises(fgsmpi.JobError, match="different order"):
        run({"potential": final, "initial": initial, "observe": [{"kind": "band", "width": 150}]})


def test_a_swap_does_not_mirror_a_pyramid():
    positions = np.array([[0, 0, 0.25], [2.4, 0, 0], [-1, 1.7, -0.2], [-1, -1.7, -0.2]])
    keys = {"numbers": (6, 8, 1, 1), "stiffness": 0.3}
    found = band(
        surface("first", positions[[0, 1, 3, 2]], **keys), surface("final", positions, energy=-174.8, **keys)
    )
    assert found.huang_rhys.sum() < 1e-8


def peroxide(name, degrees, energy):
    """With springs on its bonds, its angles and its dihedral, whose derivatives come from differences."""

    def internal(x):
        atoms = Atoms("HOOH", x.reshape(4, 3))
        angles = atoms.get_angle(0, 1, 2), atoms.get_angle(1, 2, 3), atoms.get_dihedral(0, 1, 2, 3)
        return np.array([*(atoms.get_distance(k, k + 1) for k in range(3)), *np.radians(angles)])

    turn = np.radians(degrees)
    x = np.array([[1.8, 0, -0.4], [0, 0, 0], [0, 0, 2.7], [1.8 * np.cos(turn), 1.8 * np.sin(turn), 3.1]])
    slopes = np.array([internal(x.ravel() + h) - internal(x.ravel() - h) for h in 1e-5 * np.eye(12)]) / 2e-5
    return surface(
        name, x, (1, 8, 8, 1), energy=energy, hessian=slopes * [0.5, 0.3, 0.5, 0.2, 0.2, 0.012] @ slopes.T
    )


def test_a_twist_stretches_no_bond():
    found = band(peroxide("first", 100, -175), peroxide("final", 140, -174.8), 0)
    assert found.huang_rhys @ found.frequency == pytest.approx(
        0.006 * np.radians(40) ** 2 * WAVENUMBERS, rel=1e-3
    )


@pytest.mark.parametrize(
    ("model", "stiffness"), [("vertical-gradient", (0.5, 0.1, 0.3)), ("vertical-hessian", (0.3, 0.15, 0.25))]
)
def test_a_vertical_model_from_a_file_in_another_frame(model, stiffness):
    """The mean of a cold band is the vertical energy, and the change of the Hessian over the ground state."""
    masses = np.repeat(data.atomic_masses_common[[1, 8, 9]] * units._amu / units._me, 3)
    before, after = springs(HOF, (0.5, 0.1, 0.3)), springs(HOF, stiffness)
    squares, vectors = np.linalg.eigh(before / np.sqrt(np.outer(masses, masses)))
    modes = vectors[:, -3:] / np.sqrt(masses)[:, None]
    spread, gradient = modes / (2 * np.sqrt(squares[-3:])) @ modes.T, after @ (0.03 * HOF.ravel())
    turn = Rotation.from_rotvec([0.7, -1.9, 1.1])
    fields = {"Cartesian Gradient": turn.apply(gradient.reshape(3, 3)).ravel()}
    final = surface("final", turn.apply(HOF), stiffness=(0.3, 0.15, 0.25), energy=-174.8, fields=fields)
    found = band(surface("first", HOF), final | {"surface": model}, 0, energy_range=[40000, 70000])
    mean = np.average(found.axes["energy"], weights=found.value)
    assert mean == pytest.approx((0.2 + np.sum((after - before) * spread) / 2) * WAVENUMBERS, abs=0.1)
    variance = (
        gradient @ spread @ gradient + np.trace(np.linalg.matrix_power((after - before) @ spread, 2)) / 2
    )
    expected = variance * WAVENUMBERS**2 + 150**2 / (8 * np.log(2))
    assert np.average((found.axes["energy"] - mean) ** 2, weights=found.value) == pytest.approx(
        expected, rel=1e-3
    )
    with pytest.raises(fgsmpi.JobError, match="at the initial minimum"):
        band(surface("first", 1.1 * HOF), final | {"surface": model})


def test_a_poor_vertical_energy_is_warned_of_with_a_model_that_has_it():
    molecule = {"kind": "molecule", "geometry": str(JOBS / "hf.xyz"), "surface": "harmonic"}
    initial = {"kind": "vibration", "potential": molecule | {"charge": 0}}
    job = {
        "potential": molecule | {"charge": 1},
        "initial": initial,
        "observe": [{"kind": "band", "width": 300}],
    }
    result = run(job)
    assert any('"vertical-hessian"' in warning for warning in result.warnings)
    stored, vertical = tomllib.loads(result.job), run(job, {"potential.surface": "vertical-gradient"})
    true = (stored["potential"]["vertical_energy"] - stored["initial"]["potential"]["energy"]) * WAVENUMBERS
    assert np.average(vertical["band"].axes["energy"], weights=vertical["band"].value) == pytest.approx(
        true, abs=30
    )


def test_a_files_dipole_and_coupling_are_turned_with_it():
    """At 0 K, ⟨μ²⟩ = μ² + Σ |∂μ/∂x|²/2ω and ⟨|d·p|²⟩ = Σ d²ω/2, in the excited state's own modes."""
    random, masses = np.random.default_rng(1), data.atomic_masses_common[[1, 8, 9]] * units._amu / units._me
    excited = Rotation.from_rotvec([0.7, -1.9, 1.1]).apply(1.04 * HOF)
    rows, coupling = random.normal(size=(2 + 3 + 9, 16)), random.normal(size=9)
    fields = {
        "ETran scalars": [2, 16, 1, 10, 2],
        "ETran state values": rows.ravel(),
        "Nonadiabatic coupling": coupling,
    }
    squares, vectors = np.linalg.eigh(
        springs(excited, (0.5, 0.1, 0.3)) / np.sqrt(np.outer(*[np.repeat(masses, 3)] * 2))
    )
    omega, moves = np.sqrt(squares[-3:]), vectors[:, -3:].T / np.sqrt(np.repeat(masses, 3))
    keys = {"width": 400, "energy_range": [-3000, 40000]}
    job = {
        "potential": surface("ground", HOF, stiffness=(0.6, 0.2, 0.4)),
        "initial": {
            "kind": "vibration",
            "potential": surface("excited", excited, energy=-174.8, fields=fields),
        },
        "observe": [
            {"kind": "band", "dipole": "file", "direction": "emission", "width": 400},
            {"kind": "rate", "derivative_coupling": "file", **keys},
        ],
    }
    found, rate = (result := run(job))["band"], result["rate"]
    area = np.trapezoid(rate.by_gap, rate.gap / WAVENUMBERS) / (2 * np.pi)
    assert area == pytest.approx((moves @ coupling) ** 2 @ omega / 2, rel=1e-5)
    square = np.sum(rows[1, 1:4] ** 2) + np.sum((moves @ rows[5:, 1:4]) ** 2, axis=1) @ (0.5 / omega)
    cube = np.trapezoid(found.value * (found.axes["energy"] / WAVENUMBERS) ** 3, found.axes["energy"])
    assert found.radiative_rate == pytest.approx(2.142e10 * square * cube, rel=2e-3)


def test_a_file_without_an_energy_needs_an_origin():
    final = surface("final", HOF)
    path = Path(final["geometry"])
    path.write_text(
        path.read_text(encoding="utf-8").replace("Total Energy", "Other Energy"), encoding="utf-8"
    )
    with pytest.raises(fgsmpi.JobError, match="states no energy"):
        band(surface("first", HOF), final)
    assert band(surface("first", HOF), final, origin="3 eV").peaks["energy"] == pytest.approx(
        [24196.6], abs=1
    )


def test_degenerate_modes_do_not_hang_on_rounding():
    corners = np.array([[0, 0, 0], [1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1.0]])
    noise = 1e-13 * np.random.default_rng(0).normal(size=(2, 15, 15))
    one, other = (modes_of_hessian(Atoms("CH4", corners), springs(corners, 0.3) + each)[1] for each in noise)
    np.testing.assert_allclose(one, other, atol=1e-8)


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
    assert distance(reference.harmonic, reference.value) > 0.3


@pytest.mark.trial
def test_the_example_against_a_grid_in_six_modes():
    result = run(JOBS / "formaldehyde-band.toml", {"initial.temperature": 0})
    found, expected = result["band"], lanczos_band(result)
    assert distance(found.effective, expected) < 0.06
    assert distance(found.value, expected) < 0.11 < distance(found.harmonic, expected)
