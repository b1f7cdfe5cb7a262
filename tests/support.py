"""Small jobs, and ways to run the command: in this process, or under a real launcher."""

import contextlib
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import tomli_w

from fgsmpi.job.overrides import with_values

ROOT = Path(__file__).parent.parent
BIN = Path(sys.executable).parent
PROGRAM = str(BIN / "fgs-mpi")
TIMEOUT = 120

OPEN_MPI = ["mpirun.openmpi", "--allow-run-as-root", "--oversubscribe", "--bind-to", "none"]
OPEN_MPI += ["--mca", "btl", "self,vader", "--mca", "oob_tcp_if_include", "lo", "--quiet"]
OPEN_MPI_LIBRARY = {"MPI4PY_LIBMPI": "libmpi.so.40"}
LAUNCHER, LIBRARY = (
    (OPEN_MPI, OPEN_MPI_LIBRARY) if os.environ.get("FGSMPI_TEST_MPI") == "openmpi" else ([BIN / "mpirun"], {})
)


def small_job(settings=None):
    """Anharmonic, with no mass, exponent or frequency equal to 1."""
    job = {
        "system": {"epsilon": 0.02, "mass": 1.7},
        "potential": {"kind": "formula", "formula": "0.6*x^2 + 0.2*x^4"},
        "initial": {"kind": "gaussian", "position": 0.6, "momentum": -0.3, "exponent": 1.4},
        "sampling": {"trajectories": 256},
        "time": {"stop": 1.0, "step": 0.1},
        "observe": [{"kind": "position", "every": 0.5}, {"kind": "autocorrelation"}],
    }
    return with_values(job, settings or {})


def every_observable(settings=None):
    """Two coupled, driven axes, and one of each kind of observable."""
    grid = [[-1.5, 2, 36], [-2, 1.5, 34]]
    job = {
        "system": {"epsilon": 0.03, "mass": [1.7, 0.8]},
        "potential": {"kind": "formula", "formula": "0.6*x^2 + 1 - cos(y) + 0.2*x*y^2 + 0.1*x*sin(2*t)"},
        "initial": {
            "kind": "gaussian",
            "position": [0.6, -0.4],
            "momentum": [-0.3, 0.2],
            "exponent": [1.4, 0.9],
        },
        "sampling": {"trajectories": 368, "replicas": 8, "seed": 3},
        "time": {"stop": 1.0},
        "observe": [
            *({"kind": kind, "grid": grid, "every": 0.5} for kind in ("wavefunction", "density", "current")),
            *({"kind": kind, "every": 0.5} for kind in ("norm", "position", "momentum", "energy")),
            {"kind": "expectation", "formula": "x*p2 + y^2*p1^2"},
            {"kind": "autocorrelation"},
            {"kind": "spectrum"},
        ],
    }
    return with_values(job, settings or {})


def write(job, name="job.toml"):
    Path(name).write_text(tomli_w.dumps(job), encoding="utf-8")
    return name


def assert_same(first, second, tolerance):
    assert list(first) == list(second)
    for name in first:
        for part in ("time", "value", "stderr"):
            found, expected = getattr(first[name], part), getattr(second[name], part)
            np.testing.assert_allclose(
                found, expected, rtol=tolerance, atol=tolerance, err_msg=f"{name} {part}"
            )


def assert_same_method_error(first, second):
    """It is a small difference of sums, so rounding shows in it sooner than in a value."""
    for name, found in first.items():
        assert np.isfinite(found.method_error).all()
        size = found.method_error.max()
        np.testing.assert_allclose(second[name].method_error, found.method_error, 1e-6, 1e-6 * size + 1e-13)


def start(ranks, *command, launcher=None, environment=None):
    """With `ranks` None, there is no launcher."""
    prefix = [] if ranks is None else [*(launcher or LAUNCHER), "-n", ranks]
    return subprocess.Popen(
        [str(part) for part in (*prefix, *command)],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        encoding="utf-8",
        env=os.environ | (LIBRARY if environment is None else environment),
    )


def ranks_of(process):
    return [child for child in psutil.Process(process.pid).children(recursive=True) if not child.children()]


def kill(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        for member in [*psutil.Process(process.pid).children(recursive=True), process]:
            with contextlib.suppress(psutil.NoSuchProcess):
                member.kill()
    process.communicate()


def finish(process, timeout=TIMEOUT):
    try:
        output, errors = process.communicate(timeout=timeout)
    except BaseException:
        kill(process)
        raise
    return subprocess.CompletedProcess(process.args, process.returncode, output, errors)


def launch(ranks, *command, **options):
    return finish(start(ranks, *command, **options))


def wait_for(condition, process, pause=0.005):
    deadline = time.monotonic() + TIMEOUT
    while not condition():
        assert process.poll() is None, process.communicate()
        if time.monotonic() > deadline:
            kill(process)
            raise TimeoutError
        time.sleep(pause)
