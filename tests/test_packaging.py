"""Built wheels, the compile cache, and the rules of the layout."""

import ast
import os
import subprocess
import sys
import sysconfig
from pathlib import Path

import numba
import numpy as np
import pytest

import fgsmpi
from fgsmpi.kernels import compiler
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
        "time.stop=50",
    ]
    for job, settings in ((sources[1] / "jobs/scattering.toml", []), (sources[2] / "jobs/hf.toml", molecule)):
        flags = [f"--set={setting}" for setting in (*settings, "sampling.trajectories=16")]
        done = launch(2, "env/bin/fgs-mpi", job, *flags, environment=library)
        assert done.returncode == 0, done.stderr
        assert fgsmpi.load(f"{job.stem}.h5").ranks == 2


def double(values):
    values[0] *= 2


@pytest.fixture
def cache(monkeypatch, tmp_path):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    compiler._cache_directory.cache_clear()
    yield tmp_path / "cache"
    compiler._cache_directory.cache_clear()


def compiles_anew():
    kernel, values = compiler.Kernel(double), np.array([1.5])
    with numba.core.event.install_recorder("numba:compile") as recorder:
        kernel(values)
    assert values[0] == 3
    return bool(recorder.buffer)


def test_the_cache_is_used_does_not_grow_and_heals(cache):
    assert compiles_anew()
    files = sorted(cache.rglob("*.nb?"))
    assert not compiles_anew()
    for path in files:
        path.write_bytes(path.read_bytes()[:100])
        assert [compiles_anew(), compiles_anew()] == [True, False]
    assert sorted(cache.rglob("*.nb?")) == files


def test_no_cache_is_needed(cache):
    cache.write_text("not a folder")
    assert [compiles_anew(), compiles_anew()] == [True, True]


def test_each_rank_has_one_blas_thread_unless_told_otherwise():
    code = "from fgsmpi.cli import main; main(['plugins', 'free']); import threadpoolctl as t; "
    code += "print({pool['num_threads'] for pool in t.threadpool_info()})"
    plain = {name: value for name, value in os.environ.items() if not name.endswith("_THREADS")}
    for chosen, expected in (({}, 1), ({"OMP_NUM_THREADS": "2"}, min(2, os.cpu_count()))):
        output = subprocess.check_output([BIN / "python", "-c", code], env=plain | chosen, timeout=TIMEOUT)
        assert output.decode().splitlines()[-1] == str({expected})


# Each may import only from those before it.
LAYERS = [
    "version",
    "limits",
    "arrays",
    "threads",
    "errors",
    "kernels",
    "formula",
    "result",
    "comparison",
    "parallel",
    "store",
    "extension",
    "job",
    "ensemble",
    "measure",
    "model",
    "plan",
    "simulation",
    "reference",
    "campaign",
    "plotting",
    "api",
    "cli",
    "__main__",
]
ONLY_IMPORTER = {"mpi4py": "parallel", "h5py": "store", "numba": "kernels", "matplotlib": "plotting"}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_imports_point_downward_and_plugins_use_only_public_names():
    for path in [*ROOT.glob("fgsmpi/**/*.py"), *ROOT.glob("plugins/*/fgsmpi_*/*.py")]:
        room = Path(path.relative_to(ROOT).parts[1]).stem
        for package, *inner in imports(path):
            assert ONLY_IMPORTER.get(package, room) == room, path
            if package == "fgsmpi" and room in LAYERS:
                assert room != "kernels", path
                assert LAYERS.index(inner[0]) <= LAYERS.index(room), path
            elif package == "fgsmpi":
                assert inner[0] in fgsmpi.__all__, path
    assert all(hasattr(fgsmpi, name) for name in fgsmpi.__all__)
