"""Files of format 2 whose units were converted with CODATA 2018, as pint 0.24 did."""

import functools
import shutil

import pytest

import fgsmpi
from fgsmpi.campaign import runner
from fgsmpi.engine import plan
from fgsmpi.units import quantities
from support import assert_same, write

CODATA_2018 = (
    "rydberg_constant = 1.0973731568160e7 / m = R_∞ = R_inf",
    "atomic_mass_constant = 1.66053906660e-27 kg = m_u",
    "electron_mass = 9.1093837015e-31 kg = m_e = atomic_unit_of_mass = a_u_mass",
)
JOB = {
    "system": {"units": "atomic", "mass": "0.98 amu"},
    "potential": {
        "kind": "morse",
        "depth": "4.6 eV",
        "steepness": "1.9 / angstrom",
        "center": "1.3 angstrom",
    },
    "initial": {"kind": "gaussian", "position": "1.4 angstrom", "exponent": "87 / angstrom^2"},
    "sampling": {"trajectories": 64, "batch": 64},
    "time": {"stop": "5 fs"},
    "observe": [
        {"kind": "position"},
        {"kind": "density", "grid": [["-1 angstrom", "2 angstrom", 31]]},
        {"kind": "spectrum", "energy_range": ["0.1 eV", "1 eV"]},
    ],
}


def test_they_are_done_resumed_gone_on_from_and_merged(cli, monkeypatch, stop_after):
    write(JOB)
    with monkeypatch.context() as then:
        then.setattr(quantities, "_MEASURED_CONSTANTS", CODATA_2018)
        then.setattr(quantities, "_pint_units", functools.cache(quantities._pint_units.__wrapped__))
        then.setattr(quantities, "KNOWN", {})
        then.setattr(plan, "Choices", functools.partial(runner.Choices, format=2))
        cli("job.toml", "--output", "old.h5")
        stop_after(1)
        assert cli("job.toml").returncode == 75
    assert cli("job.toml", "--output", "new.h5").returncode == 0
    old, new = fgsmpi.load("old.h5"), fgsmpi.load("new.h5")
    ratio = new.fingerprint["initial.position"] / old.fingerprint["initial.position"]
    assert ratio - 1 == pytest.approx(6.8e-10, rel=0.05)

    assert "already done" in cli("job.toml", "--output", "old.h5").stderr
    assert "resuming" in cli("job.toml").stderr
    assert_same(fgsmpi.load("job.h5"), new, 1e-5)
    cli("job.toml", "--set", "sampling.seed=1", "--output", "other.h5")
    assert cli("merge", "other.h5", "old.h5", "--output", "both.h5").returncode == 0
    assert fgsmpi.load("both.h5").sums
    shutil.copy("old.h5", "more.h5")
    assert "going on" in cli("job.toml", "--output", "more.h5", "--set", "sampling.trajectories=128").stderr

    for output, position in (("old.h5", "1.4000001 angstrom"), ("new.h5", "1.400000001 angstrom")):
        done = cli("job.toml", "--output", output, "--set", f"initial.position={position}")
        assert (done.returncode, "initial.position: was" in done.stderr) == (2, True)
