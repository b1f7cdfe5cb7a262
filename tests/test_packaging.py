"""Built wheels."""

import subprocess
import sys
import sysconfig
from pathlib import Path

import numpy as np
import pytest

import fgsmpi
from support import BIN, LIBRARY, ROOT, TIMEOUT, launch, small_job, write

PIP = [sys.executable, "-m", "pip", "--quiet"]
MPI = LIBRARY or {"MPI4PY_LIBMPI": str(BIN.parent / "lib/libmpi.so.12")}


def succeed(*command):
    done = subprocess.run(command, capture_output=True, text=True, timeout=TIMEOUT)
    assert done.returncode == 0, done.stderr
    return done.stdout


def install_the_wheels():
    succeed(sys.executable, "-m", "venv", "--without-pip", "env")
    python = Path("env/bin/python").absolute()
    succeed(*PIP, "--python", python, "install", "--no-deps", "--no-index", *Path().glob("*.whl"))
    # Only the dependencies come from this environment: a plain path does not activate its editable installs.
    (packages,) = Path("env").glob("lib/*/site-packages")
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    assert succeed(python, "-c", "import fgsmpi; print(fgsmpi.__file__)").startswith(str(packages.absolute()))
    assert (packages / "fgsmpi/py.typed").exists()


@pytest.mark.mpi
@pytest.mark.trial
def test_wheels_run_their_jobs_outside_the_checkout():
    sources = [ROOT, ROOT / "plugins/fgsmpi-example", ROOT / "plugins/fgsmpi-ase"]
    succeed(*PIP, "wheel", "--no-deps", "--no-build-isolation", "--no-index", *sources)
    install_the_wheels()
    listing = succeed("env/bin/fgs-mpi", "plugins")
    assert "eckart (fgsmpi-example" in listing
    assert "molecule (fgsmpi-ase" in listing
    molecule = [
        "potential.calculator=morse",
        "potential.arguments={r0=0.92, rho0=2, epsilon=5}",
        "time.stop=800",
        "sampling={trajectories=4, replicas=4}",
    ]
    for job, settings in (
        (sources[1] / "jobs/scattering.toml", ["sampling.trajectories=16"]),
        (sources[2] / "jobs/hf.toml", molecule),
    ):
        flags = [f"--set={setting}" for setting in settings]
        done = launch(2, "env/bin/fgs-mpi", job, *flags, environment=MPI)
        assert done.returncode == 0, done.stderr
        assert fgsmpi.load(f"{job.stem}.h5").ranks == 2


@pytest.mark.trial
@pytest.mark.parametrize("source", [str(ROOT), f"git+{ROOT.as_uri()}"], ids=["a wheel", "a git URL"])
def test_an_install_runs_the_quickstart_a_band_with_a_rate_and_coupled_surfaces(source):
    if not (ROOT / ".git").exists():
        pytest.skip("needs the project's git history")
    succeed(*PIP, "wheel", "--no-deps", "--no-build-isolation", "--no-index", source)
    install_the_wheels()
    quickstart = ROOT / "jobs/quickstart.toml"
    first = {"kind": "harmonic", "frequency": 1.3, "center": -0.2}
    band = small_job({"potential": {"kind": "morse"}, "initial": {"kind": "vibration", "potential": first}})
    band |= {"time": {}, "observe": [{"kind": "band", "width": 0.04}]}
    band["observe"] += [{"kind": "rate", "width": 0.04, "origin": 0.05, "coupling": 0.01}]
    for name, arguments in {
        "first": [quickstart],
        "second": [quickstart, "--set=sampling.order=2"],
        "band": [write(band)],
        "coupled": [ROOT / "jobs/exciton-transfer.toml", "--set=observe.population.tolerance=0.1"],
    }.items():
        done = launch(2, "env/bin/fgs-mpi", *arguments, f"--output={name}.h5", environment=MPI)
        assert done.returncode == 0, done.stderr
    errors = [fgsmpi.load(f"{name}.h5").diagnostics["method_error"][-1] for name in ("first", "second")]
    assert errors[1] < errors[0] / 100
    found = fgsmpi.load("band.h5")["band"]
    assert np.trapezoid(found.value, found.axes["energy"]) == pytest.approx(1, abs=0.1)
    assert fgsmpi.load("band.h5")["rate"].value > 0
    np.testing.assert_allclose(fgsmpi.load("coupled.h5")["population"].value.sum(axis=1), 1)
