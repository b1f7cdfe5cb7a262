"""Built wheels."""

import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

import fgsmpi
from support import BIN, LIBRARY, ROOT, TIMEOUT, launch


def succeed(*command):
    done = subprocess.run(command, capture_output=True, text=True, timeout=TIMEOUT)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.mpi
def test_wheels_run_their_jobs_outside_the_checkout():
    succeed(sys.executable, "-m", "venv", "--without-pip", "env")
    python, pip = Path("env/bin/python").absolute(), [sys.executable, "-m", "pip", "--quiet"]
    sources = [ROOT, ROOT / "plugins/fgsmpi-example", ROOT / "plugins/fgsmpi-ase"]
    succeed(*pip, "wheel", "--no-deps", "--no-build-isolation", "--no-index", *sources)
    succeed(*pip, "--python", python, "install", "--no-deps", "--no-index", *Path().glob("*.whl"))
    # Only the dependencies come from this environment: a plain path does not activate its editable installs.
    (packages,) = Path("env").glob("lib/*/site-packages")
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    assert succeed(python, "-c", "import fgsmpi; print(fgsmpi.__file__)").startswith(str(packages.absolute()))
    assert (packages / "fgsmpi/py.typed").exists()

    listing = succeed("env/bin/fgs-mpi", "plugins")
    assert "eckart (fgsmpi-example" in listing
    assert "molecule (fgsmpi-ase" in listing
    library = LIBRARY or {"MPI4PY_LIBMPI": str(BIN.parent / "lib/libmpi.so.12")}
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
        done = launch(2, "env/bin/fgs-mpi", job, *flags, environment=library)
        assert done.returncode == 0, done.stderr
        assert fgsmpi.load(f"{job.stem}.h5").ranks == 2
