"""What rounding decides is settled once, and ranks that differ otherwise are refused."""

import dataclasses
import shutil
from pathlib import Path

import numpy as np
import pytest

import fgsmpi
from driving import run
from support import LAUNCHER, PROGRAM, ROOT, assert_same, launch, small_job, write

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

PLUGIN = """
import os
import numpy as np
import fgsmpi
from beside import STRENGTH

numerics_version = "1"

class Well(fgsmpi.Potential):
    def value(self, x, t):
        return STRENGTH * float(open("unlisted.txt").read()) * x[:, 0] ** 4

class WellOptions(fgsmpi.Options):
    def build(self, setup):
        return Well()

class Line(fgsmpi.LinearObservable):
    '''Its default times stand for those that rounding decides.'''

    def __init__(self, count):
        self.every, self.count = 1 / int(os.environ.get("TIMES", 4)), count
        self.defaults = {"count": count}

    def values(self, packets):
        return np.outer(np.exp(-packets.position[:, 0] ** 2), np.arange(1, self.count + 1)) + 0j

class LineOptions(fgsmpi.ObservableOptions):
    count: int | None = None

    def build(self, setup):
        return Line(self.count or int(os.environ.get("TIMES", 4)))

@fgsmpi.hookimpl
def fgsmpi_potentials():
    return {"well": WellOptions}

@fgsmpi.hookimpl
def fgsmpi_observables():
    return {"line": LineOptions}
"""
JOB = small_job({"plugins": ["mine.py"], "potential": {"kind": "well"}, "observe": [{"kind": "line"}]})


def stage(folder, job=JOB):
    Path(folder).mkdir(exist_ok=True)
    files = {"mine.py": PLUGIN, "beside.py": "STRENGTH = 0.4", "unlisted.txt": "1.5"}
    files["v.txt"] = "".join(f"{x} {0.6 * x * x}\n" for x in np.linspace(-3, 3, 49))
    for name, text in files.items():
        Path(folder, name).write_text(text)
    write(job, Path(folder, "job.toml"))


def on_two_nodes(*second_environment):
    """Each has a folder of its own."""
    command = PROGRAM, "job.toml", "--output", Path("job.h5").absolute()
    second = "-n", 1, "-wdir", Path("b").absolute(), "env", *second_environment, *command
    return launch(1, "-wdir", Path("a").absolute(), *command, ":", *second, launcher=LAUNCHER)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("name", "old", "new", "named"),
    [
        ("v.txt", "5.3", "5.4", "b/v.txt on rank 1"),
        ("mine.py", "** 4", "** 2", "b/mine.py on rank 1"),
        ("beside.py", "0.4", "0.5", "b/beside.py on rank 1"),
        ("unlisted.txt", "1.5", "1.2", "the potential 'well' on rank 1"),
    ],
)
def test_a_stale_file_on_one_node_is_refused(name, old, new, named):
    for folder in "ab":
        stage(folder, JOB | {"potential": {"kind": "table", "file": "v.txt"}} if name == "v.txt" else JOB)
    Path("b", name).write_text(Path("a", name).read_text().replace(old, new))
    done = on_two_nodes()
    assert (done.returncode, named in done.stderr, Path("job.h5").exists()) == (2, True, False), done.stderr


@pytest.mark.mpi
@pytest.mark.trial
def test_another_copy_of_the_program_on_one_node_is_refused():
    stage("a"), stage("b")
    shutil.copytree(ROOT / "fgsmpi", "copy/fgsmpi")
    with Path("copy/fgsmpi/errors.py").open("a") as module:
        module.write("# changed\n")
    done = on_two_nodes(f"PYTHONPATH={Path('copy').absolute()}")
    assert (done.returncode, "copy/fgsmpi, on rank 1" in done.stderr) == (2, True), done.stderr


@pytest.mark.mpi
def test_rank_zero_settles_the_times_and_axes_of_all():
    stage("a"), stage("b"), stage(".")
    done = on_two_nodes("TIMES=5")
    assert done.returncode == 0, done.stderr
    assert_same(fgsmpi.load("job.h5"), fgsmpi.run("job.toml"), 1e-12)


@pytest.mark.parametrize("first", [["--walltime", "0"], ["--set", "sampling.trajectories=128"]])
def test_a_run_that_goes_on_takes_times_and_axes_from_its_file(cli, monkeypatch, first):
    stage(".")
    whole = fgsmpi.run("job.toml")
    cli("job.toml", *first)
    monkeypatch.setenv("TIMES", "5")
    done = cli("job.toml")
    assert "resuming" in done.stderr or "going on" in done.stderr
    assert_same(fgsmpi.load("job.h5"), whole, 1e-12)


def test_spectra_whose_axes_were_rounded_otherwise_merge_on_the_shared_energies():
    def spectrum(seed, low, points):
        observe = [{"kind": "spectrum", "energy_range": [low, 0.6], "points": points}]
        return run(small_job({"sampling.seed": seed, "time.stop": 6.0, "observe": observe}))

    first, shifted, alike = spectrum(1, 0.1, 300), spectrum(2, 0.11, 297), spectrum(2, 0.1, 300)
    shifted = dataclasses.replace(shifted, fingerprint=alike.fingerprint, sums={})
    merged, expected = (fgsmpi.merge([first, other])["spectrum"] for other in (shifted, alike))
    shared = expected.axes["energy"] >= 0.11
    np.testing.assert_array_equal(merged.axes["energy"], expected.axes["energy"][shared])
    np.testing.assert_allclose(merged.value, expected.value[shared], atol=1e-4 * expected.value.max())
