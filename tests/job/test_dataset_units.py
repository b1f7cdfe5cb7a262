"""Whole jobs in a chemist's units: their values, the names of their datasets' units, and their display."""

import csv
import io
import re
from pathlib import Path

import h5py
import numpy as np
import pytest

import fgsmpi
from driving import JOBS, run
from fgsmpi.plotting.figure import draw
from fgsmpi.plotting.sources import read_sources
from fgsmpi.units.display import in_output_units
from support import assert_same, small_job, write

# CODATA 2022, in atomic units.
FACTORS = {"fs": 1 / 2.4188843265864e-2, "eV": 1 / 27.211386245981, "Å": 1 / 0.529177210544}
FACTORS |= {"amu": 1822.888486278, "cm^-1": 1 / 219474.63136314, "hbar/Å": 0.529177210544}
FACTORS |= {"/ Å": 1 / FACTORS["Å"], "/ Å^2": FACTORS["Å"] ** -2, "eV/Å^2": FACTORS["eV"] / FACTORS["Å"] ** 2}
SHOWN = {"time": "fs", "energy": "eV", "length": "angstrom"}


def two_bonds(number):
    """`number(value, unit)` gives each of its numbers."""
    grid = [[number(0.7, "Å"), number(1.4, "Å"), 15], number(0.05, "Å")]
    every = {"every": number(2, "fs")}
    return {
        "system": {"units": "atomic", "mass": [number(0.95, "amu"), number(1.8, "amu")]},
        "potential": {
            "kind": "formula",
            "formula": "D*(1 - exp(-a*(x - r)))^2 + k*y^2/2 + k*a*(x - r)*y^2/5",
            "parameters": {
                "D": number(4.6, "eV"),
                "a": number(2.2, "/ Å"),
                "r": number(0.96, "Å"),
                "k": number(12, "eV/Å^2"),
            },
        },
        "initial": {
            "kind": "gaussian",
            "position": [number(1.05, "Å"), number(0.04, "Å")],
            "momentum": [number(3, "hbar/Å"), 0],
            "exponent": [number(100, "/ Å^2"), number(70, "/ Å^2")],
        },
        "sampling": {"trajectories": 256},
        "time": {"stop": number(6, "fs"), "step": number(0.21, "fs")},
        "observe": [
            *({"kind": kind} | every for kind in ("position", "momentum", "energy", "autocorrelation")),
            *({"kind": kind, "grid": grid} for kind in ("wavefunction", "density", "current")),
            {"kind": "expectation", "formula": "x*y"},
            {"kind": "spectrum", "energy_range": [0, number(1.5, "eV")], "points": 40},
        ],
    }


TYPED = two_bonds(lambda value, unit: f"{value} {unit}") | {"output": {"units": SHOWN}}


def test_a_job_in_units_equals_its_twin_in_atomic_units():
    twin = two_bonds(lambda value, unit: value * FACTORS[unit])
    twin["system"] = {"epsilon": 1, "mass": twin["system"]["mass"]}
    assert_same(run(TYPED), run(twin), 1e-9)


def units_in(path):
    with h5py.File(path) as file:
        return {
            f"{name}/{key}": dataset.attrs["units"]
            for name, group in file.items()
            for key, dataset in group.items()
            if isinstance(dataset, h5py.Dataset)
        }


def test_every_dataset_names_its_unit(cli):
    cli(write(TYPED))
    expected = {
        "position/time": "a_u_time",
        "position/stderr": "bohr",
        "position/axis": "1",
        "momentum/value": "hbar bohr^-1",
        "energy/value": "hartree",
        "wavefunction/value": "bohr^-1",
        "density/x1": "bohr",
        "current/value": "bohr^-1 a_u_time^-1",
        "expectation/value": "atomic units",
        "spectrum/value": "hartree^-1",
        "spectrum/peak_energy_stderr": "hartree",
        "diagnostics/time": "a_u_time",
    }
    assert units_in("job.h5").items() >= expected.items()
    cli(write(small_job(), "scaled.toml"))
    assert (
        units_in("scaled.h5").items() >= {"position/value": "job units", "autocorrelation/value": "1"}.items()
    )


def test_a_spectrum_in_the_potentials_own_unit():
    Path("well.py").write_text(
        "import fgsmpi\n"
        "class Well(fgsmpi.Options):\n"
        "    def build(self, setup):\n"
        "        formula = fgsmpi.Formula('0.7*x^2', 1, 1)\n"
        "        formula.energy_unit = ('cm⁻¹', 219474.63136314)\n"
        "        return formula\n"
        "@fgsmpi.hookimpl\n"
        "def fgsmpi_potentials(): return {'well': Well}\n",
        encoding="utf-8",
    )
    observe = [{"kind": "energy"}, {"kind": "spectrum", "energy_range": [1000, "30 eV"]}]
    settings = {"system": {"units": "atomic"}, "plugins": ["well.py"], "potential": {"kind": "well"}}
    result = run(small_job(settings | {"observe": observe, "time.stop": 30}))
    assert result["spectrum"].axes["energy"][[0, -1]] == pytest.approx([1000, 30 * 8065.543937])
    assert (result["energy"].units["value"], result["spectrum"].units["value"]) == ("hartree", "(cm⁻¹)^-1")
    before, after = result["spectrum"], in_output_units(result, SHOWN)["spectrum"]
    assert after.peaks["energy"][0] == pytest.approx(1.4**0.5 / 2 / FACTORS["eV"], rel=2e-3)
    areas = [np.trapezoid(spectrum.value, spectrum.axes["energy"]) for spectrum in (before, after)]
    assert (areas[1], after.units["value"]) == (pytest.approx(areas[0]), "eV^-1")


def test_show_csv_plot_and_the_summary_convert(cli):
    cli(write(TYPED | {"sweep": {"system.mass[2]": ["1.8 amu"]}}))
    stored = fgsmpi.load("job-0000.h5")

    def table(*flags):
        header, *rows = csv.reader(io.StringIO(cli("show", "job-0000.h5", "--csv", *flags).stdout))
        return header, np.array(rows, float)

    header, rows = table("density")
    assert header == [
        "time (fs)",
        "x1 (angstrom)",
        "value (angstrom^-2)",
        "stderr (angstrom^-2)",
        "method_error (angstrom^-2)",
    ]
    np.testing.assert_allclose(rows[:, :2].T, [[6] * 15, np.linspace(0.7, 1.4, 15)])
    np.testing.assert_allclose(rows[:, 2], stored["density"].value[0] * FACTORS["Å"] ** 2)
    header, rows = table("energy", "--units", "energy=cm^-1")
    assert (header[1], rows[0, 1] * FACTORS["cm^-1"]) == (
        "value (cm^-1)",
        pytest.approx(stored["energy"].value[0]),
    )
    assert "position[1] (angstrom)" in cli("show", "job-0000.h5").stdout
    (row,) = csv.DictReader(io.StringIO(Path("job-summary.csv").read_text(encoding="utf-8")))
    assert float(row["energy (eV)"]) * FACTORS["eV"] == pytest.approx(stored["energy"].value[-1])

    (source,) = read_sources([Path("job")], [stored], SHOWN)
    panel = next(axes for axes in draw([source]).axes if axes.get_title() == "density, x2 = 0.05")
    assert (panel.get_xlabel(), panel.get_ylabel()) == ("x1 (angstrom)", "|ψ|² (angstrom⁻²)")
    well = 4.6 * (1 - np.exp(-2.2 * (0.7 - 0.96))) ** 2 + 12 * 0.05**2 * (0.5 + 2.2 * (0.7 - 0.96) / 5)
    assert source.potential(source.result["density"], 6)[0] == pytest.approx(well)


def test_reference_and_compare_convert(cli):
    job = small_job({"system.units": "atomic", "system.epsilon": 1, "system.mass": 90, "time.stop": "0.1 fs"})
    job |= {"observe": [{"kind": "position", "times": ["0.1 fs"]}], "output": {"units": SHOWN}}
    cli(write(job))
    printed = cli("reference", "job.toml").stdout.splitlines()[1].split()
    ours, exact = (fgsmpi.load(name)["position"].value[0, 0] for name in ("job.h5", "job-reference.h5"))
    assert (printed[1:3], printed[-1]) == (["0.1", "fs"], "angstrom")
    assert float(printed[3]) * FACTORS["Å"] == pytest.approx(exact, rel=1e-3)
    compared = cli("compare", "job.h5", "job-reference.h5").stdout.splitlines()[1].split()
    assert compared[:4] == ["position", "(angstrom)", "0.1", "fs"]
    assert float(compared[5]) * FACTORS["Å"] == pytest.approx(abs(ours - exact), rel=0.01)


def test_a_result_without_units_cannot_be_converted(cli):
    cli(write(small_job()))
    done = cli("show", "job.h5", "--units", "time=fs")
    assert (done.returncode, "has no units" in done.stderr) == (2, True)


def test_vibrational_frequencies_stay_in_wavenumbers(cli):
    log = cli("check", JOBS / "formaldehyde-levels.toml", "--set", 'output.units.energy="meV"').stdout
    assert re.search(r"6 modes from 108\d.\d to 283\d.\d cm⁻¹", log)
