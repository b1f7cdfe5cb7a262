"""Numbers with units. The factors here are from CODATA 2022, and not from the library."""

import math
import sys
import types
from pathlib import Path
from typing import Annotated

import pytest

import fgsmpi
from fgsmpi.job.defaults import complete
from fgsmpi.job.overrides import at_point, parse_setting, sweep_points, with_values
from fgsmpi.job.reader import read_job
from fgsmpi.units.quantities import read_quantity
from support import launch, small_job, write

FS, EV, ANGSTROM, AMU = 1 / 2.4188843265864e-2, 1 / 27.211386245981, 1 / 0.529177210544, 1822.888486278
WAVENUMBER = 1 / 219474.63136314


def in_units(settings=None):
    return small_job({"system": {"units": "Atomic"}} | (settings or {}))


def read(document, *plugins):
    return complete(read_job(document, Path(), plugins))


@pytest.mark.parametrize(
    ("texts", "value"),
    [
        (["20 fs", "20fs", "20*fs", "0.02 ps", "2e1 femtoseconds", "20\u202ffs", "40/2 fs"], 20 * FS),
        (["1.1 angstrom", "1.1 Å", "1.1\u212b", "1.1 Angstroms", "110 pm", "1.1e-10 m"], 1.1 * ANGSTROM),
        (["-4.6 eV", "−4.6eV", "-4600 meV", "-4.6 ev", "-(4 + 0.6) eV"], -4.6 * EV),
        (["1.008 amu", "1.008 u", "1.008 Da", "1.008 AMU"], 1.008 * AMU),
        (["2 g/mol"], 2e-3 / 6.02214076e23 / 9.1093837139e-31),
        (["2.2 / angstrom", "2.2/Å", "2.2 Å⁻¹", "2.2 1/angstrom", "2.2 angstrom**-1"], 2.2 / ANGSTROM),
        (["1500 cm^-1", "1500 cm-1", "1500 cm⁻¹", "1500 / cm", "1500 wavenumbers"], 1500 * WAVENUMBER),
        (["3 cm^-1 / Å^2", "3 cm-1 Å-2"], 3 * WAVENUMBER / ANGSTROM**2),
        (["29.9792458 THz"], 1000 * WAVENUMBER),
        (["1 kcal/mol", "4.184 kJ mol^-1", "4.184 kj/mol", "4.184 KJ/MOL"], 4.184 / 2625.4996394799),
        (["2 mH", "2 mHa", "2 mEh", "8.719489444412e-21 J"], 0.002),
        (["2*pi*45 rad/ps", "45 THz", "45 thz", "90*pi/(2*pi) THz"], 2 * math.pi * 45 / (1000 * FS)),
        (["300 K"], 300 * 3.1668115634564e-6),
        (["1 MV/cm"], 1e8 / 5.14220675112e11),
        (["2 amu^(1/2) Å"], 2 * AMU**0.5 * ANGSTROM),
        (["90 degree", "pi/2 rad"], math.pi / 2),
        (["3 a.u.", "3 au", "3 Ha", "3 Eh", "3 bohr", "3 me"], 3),
    ],
)
def test_each_spelling_has_its_value(texts, value):
    assert [read_quantity(text).value for text in texts] == pytest.approx([value] * len(texts), rel=2e-10)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"time.stop": "20 eV"}, "time.stop: '20 eV' has the wrong dimension. Expected time"),
        ({"system.mass": ["1 Å"]}, "system.mass.*wrong dimension"),
        ({"potential": {"kind": "morse", "steepness": "2 angstrom"}}, "steepness.*wrong dimension"),
        ({"observe[1].every": "1 amu"}, r"observe\[1\].every.*wrong dimension"),
        ({"observe[1].tolerance": "1 fs"}, "tolerance.*Expected length"),
        ({"observe": [{"kind": "density", "grid": [["0 fs", 1, 9]]}]}, "grid.*wrong dimension"),
        ({"sampling.trajectories": "64 bohr"}, "takes a plain number"),
        ({"time.stop": "20 fz"}, "fz is not a known unit"),
        ({"time.stop": "20 Ps"}, "Ps is not a known unit. Did you mean ps"),
        ({"potential.parameters.a": "110 Pm"}, "Pm is not a known unit"),
        ({"potential.parameters.a": "1.5 kK"}, "kK is not a known unit"),
        ({"potential.parameters.a": "106 kcal"}, "Write kcal/mol"),
        ({"potential.parameters.a": "3 kJ / Å^2"}, "Write kJ/mol"),
        ({"output.units": {"energy": "kcal"}}, "Write kcal/mol"),
        ({"potential.parameters.a": "4184 J"}, "add /mol"),
        ({"system.mass": "1.008 g"}, "add /mol"),
        ({"potential.parameters.a": "3 eV/mol"}, "mol is out of place"),
        ({"potential.parameters.a": "3 kJ mol"}, "mol is out of place"),
        ({"potential.parameters.a": "2*pi*45 THz"}, "has 2π twice"),
        ({"potential.parameters.a": "1500*2*π cm^-1"}, "has 2π twice"),
        ({"time.stop": "1,5 fs"}, "comma marks decimals"),
        ({"time.stop": "1 + 2 fs"}, "parentheses"),
        ({"time.stop": "1 ps + 2 fs"}, "one number and then its unit"),
        ({"potential.parameters.a": "1.1 A"}, "write angstrom"),
        ({"potential.parameters.a": "2*m"}, "m is not defined"),
        ({"potential.parameters.a": "2*mu"}, "mu is not defined"),
        ({"potential.parameters": {"me": 1, "a": "2*me"}}, "cannot name another"),
        ({"potential.parameters.a": "2 eV/cm"}, "energy or an inverse length"),
        ({"potential.parameters.a": "2 kJ/mol Å"}, "ambiguous"),
        ({"potential.formula": "0.5 eV * x^2"}, "cannot hold the unit eV.*parameters"),
        ({"system.epsilon": 0.1}, "makes this 1"),
        ({"output.units": {"time": "eV"}}, "not a unit of time"),
        ({"output.units": {"lenght": "Å"}}, "Did you mean length"),
        ({"system": {"epsilon": 1}, "time.stop": "20 fs"}, "time.stop: '20 fs' has a unit.*system.units"),
        ({"system": {"epsilon": 1}, "potential.parameters.a": "2 eV"}, "parameters.*system.units"),
        ({"system": {"epsilon": 1}, "output.units": {"time": "fs"}}, "output.units.*system.units"),
    ],
)
def test_what_is_wrong_is_named(settings, message):
    with pytest.raises(fgsmpi.JobError, match=message):
        read(in_units(settings))


def test_the_constants_are_those_of_2022_under_any_pint():
    """Those of 2018 differ by 1e-9, and the Rydberg constant by 3e-13."""
    found = [read_quantity(text).value for text in ("1 amu", "1 proton_mass", "1 Å")]
    in_si = [1.66053906892e-27 / 9.1093837139e-31, 1.67262192595e-27 / 9.1093837139e-31, ANGSTROM]
    assert found == pytest.approx(in_si, rel=2e-11)
    assert read_quantity("1 cm^-1").value * 2 * 109737.31568157 == pytest.approx(1, rel=5e-14, abs=0)


def test_units_in_sweeps_and_settings():
    document = in_units({"sweep": {"system.mass": ["1 amu", "2 amu"]}})
    document = with_values(document, dict([parse_setting("time.stop=20 fs")]))
    job = read(at_point(document, sweep_points(document)[1]))
    assert (job.system.mass, job.time.stop, job.system.epsilon) == pytest.approx((2 * AMU, 20 * FS, 1))


class Spring(fgsmpi.Options):
    reach: fgsmpi.PerAxis = 0.0
    depth: float = 0.0
    weights: Annotated[list[fgsmpi.Positive], fgsmpi.Unit("dalton")] = [1.0]

    def system_defaults(self):
        return fgsmpi.SystemDefaults(units="atomic", mass_weighted=True)


def test_a_potential_may_imply_units_and_have_keys_in_its_own():
    hooks = types.SimpleNamespace(fgsmpi_potentials=fgsmpi.hookimpl(lambda: {"spring": Spring}))
    keys = {"kind": "spring", "reach": ["1 Å"], "depth": "2 eV", "weights": [3, "2 amu", f"{AMU} m_e"]}
    settings = {"system": {}, "potential": keys, "sampling.frozen_exponent": "1500 cm^-1"}
    job = read(small_job(settings), hooks)
    found = [*job.potential.options.reach, job.potential.options.depth, *job.potential.options.weights]
    assert found == pytest.approx([ANGSTROM, 2 * EV, 3, 2, 1], rel=1e-10)
    assert (job.system.epsilon, job.system.units) == (1, None)
    grid = {"kind": "density", "grid": [[0, "1 amu^0.5 Å", 9]]}
    assert read(small_job(settings | {"observe": [grid]}), hooks).observe[0].options.grid[0][1] > 80
    with pytest.raises(fgsmpi.JobError, match="mass-weighted"):
        read(small_job(settings | {"observe": [{"kind": "density", "grid": [[0, "1 Å", 9]]}]}), hooks)


def test_constant_formulas_keep_their_meaning():
    texts = ["1/96", "2*pi", "2 * sqrt (4)", "1e3", "sum(fs, fs, 1, 3)", "2*sum(1*fs, fs, 1, 3)"]
    job = read(in_units({"potential.parameters.a": texts}))
    assert job.potential.options.parameters["a"] == [1 / 96, 2 * math.pi, 4, 1000, 6, 12]


@pytest.mark.mpi
def test_only_the_first_rank_scans_the_packages_and_starts_pint_and_only_for_a_unit():
    write(in_units({"time.step": "1/10"}), "plain.toml")
    write(in_units({"time.stop": "0.02 fs"}), "typed.toml")
    Path("ranks.py").write_text(
        "import sys\n"
        "opened = []\n"
        "sys.addaudithook(lambda event, details: event == 'open' and opened.append(str(details[0])))\n"
        "from fgsmpi.cli import main\n"
        "for name in ('plain.toml', 'typed.toml'):\n"
        "    assert main([name, '--quiet']) == 0\n"
        "    scanned = any(path.endswith('entry_points.txt') for path in opened)\n"
        "    world = sys.modules['mpi4py.MPI'].COMM_WORLD\n"
        "    seen = world.gather(['scan'] * scanned + ['pint'] * ('pint' in sys.modules))\n"
        "    world.rank or print(seen)\n"
    )
    done = launch(2, "env", "-u", "PYDANTIC_DISABLE_PLUGINS", sys.executable, "ranks.py")
    assert done.stdout.splitlines() == ["[['scan'], []]", "[['scan', 'pint'], []]"], done.stderr
