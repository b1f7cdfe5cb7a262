"""show, compare, check, reference, plugins and plot; and the layout of a result."""

import csv
import io
import itertools
import os
import re
import select
import sys
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
import xarray
from PIL import Image

import fgsmpi
from fgsmpi.cli import console
from support import PROGRAM, every_observable, launch, small_job, write


@pytest.fixture
def result(cli):
    done = cli(write(every_observable()))
    assert done.returncode == 0, done.stderr
    assert re.search(r"position\[2\] +1 +-?[\d.]+ ± [\d.]+", done.stdout)
    return fgsmpi.load("job.h5")


def test_the_layout_of_a_result(result):
    with h5py.File("job.h5") as file:
        assert (file.attrs["format_version"], file.attrs["complete"], file.attrs["ranks"]) == (4, True, 1)
        assert {"job", "versions", "timings"} <= set(file.attrs)
        for group in file.values():
            assert group["stderr"].shape == group["value"].shape
            assert (group["stderr"].dtype, group["time"].ndim) == (float, 1)
    dimensions = {
        "wavefunction": ("time", "x1", "x2"),
        "current": ("time", "x1", "x2", "axis"),
        "position": ("time", "axis"),
        "norm": ("time",),
        "spectrum": ("energy",),
        "diagnostics": ("time", "quantity"),
    }
    with xarray.open_datatree("job.h5", engine="h5netcdf") as opened:
        for tree in (opened, result.to_xarray()):
            assert {name: tree[name]["value"].dims for name in dimensions} == dimensions
            np.testing.assert_array_equal(tree["wavefunction"]["value"], result["wavefunction"].value)
            np.testing.assert_array_equal(tree["density"]["x2"], np.linspace(-2, 1.5, 34))


def test_show(cli, result):
    text = cli("show", "job.h5").stdout
    assert all(word in text for word in (*result, "complete", "energy_drift", "[sampling]", "±"))
    header, *rows = csv.reader(io.StringIO(cli("show", "job.h5", "--csv", "autocorrelation").stdout))
    assert header == ["time", "real", "imag", "stderr", "method_error"]
    np.testing.assert_array_equal(np.array(rows, float)[:, 1:3] @ [1, 1j], result["autocorrelation"].value)
    assert "Did you mean position?" in cli("show", "job.h5", "--csv", "positon").stderr


def test_reference_and_compare(cli, result):
    assert cli("reference", "job.toml", "--tolerance", "1e-3").returncode == 0
    assert "already done" in cli("reference", "job.toml", "--tolerance", "1e-3").stderr
    assert cli("reference", "job.toml", "--output", "job.h5").returncode == 2
    (row,) = re.findall(
        r"^position +1 +\S+ +(\S+) +(\S+)", cli("compare", "job.h5", "job-reference.h5").stdout, re.M
    )
    difference = result["position"].value[-1] - fgsmpi.load("job-reference.h5")["position"].value[-1]
    assert float(row[0]) == pytest.approx(np.linalg.norm(difference), rel=0.01)
    assert float(row[1]) == pytest.approx(np.linalg.norm(result["position"].stderr[-1]), rel=0.01)


def test_compare_lists_peaks_and_says_when_the_problems_differ(cli):
    write(small_job({"observe": [{"kind": "spectrum", "energy_range": [0, 1], "points": 99}]}))
    assert (
        cli("job.toml").returncode == cli("reference", "job.toml", "--set", "system.mass=2").returncode == 0
    )
    text = cli("compare", "job.h5", "job-reference.h5").stdout
    assert "spectrum peak at" in text
    assert "system.mass: was 1.7, is 2.0" in text


def test_check_estimates_and_writes_nothing(cli):
    done = cli("check", write(every_observable()), "--ranks", "4")
    assert re.search(r"memory: [\d.]+ [MG]B.*time on 4 rank.*is valid", done.stdout, re.S), done
    assert [path.name for path in Path().iterdir()] == ["job.toml"]
    assert cli("check", "job.toml", "--set", "time.stop=-1").returncode == 2


def test_plugins(cli):
    assert re.search(r"morse \(built-in \S+\): V = ", cli("plugins").stdout)
    assert re.search(r"steepness +1.0 +a", cli("plugins", "morse").stdout)
    assert "Did you mean morse?" in cli("plugins", "mors").stderr


def test_figures(cli, result):
    line = {
        "observe": [{"kind": "wavefunction", "grid": [[-1, 1.5, 200]], "every": 0.5}, {"kind": "spectrum"}]
    }
    write(small_job(line), "line.toml")
    assert cli("line.toml").returncode == cli("reference", "line.toml").returncode == 0
    assert cli("plot", "job.h5").returncode == 0
    assert cli("plot", "line.h5", "line-reference.h5", "--output", "line.gif").returncode == 0
    with Image.open("job.png") as still, Image.open("line.gif") as moving:
        assert len(still.getcolors(10**6)) > 256
        assert moving.n_frames == 3
    assert cli("plot", "job.h5", "--output", "job.h5").returncode == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["none.toml"], "cannot read the job"),
        (["shwo", "job.h5"], "Did you mean show?"),
        (["show", "job.toml"], "not a result"),
        (["job.toml", "--output", "none/out.h5"], "there is no folder"),
        (["job.toml", "--output", "job.toml"], "it is the job file"),
        (["job.toml", "--output", "/proc/out.h5"], "cannot write"),
        (["job.toml", "--walltime", "soon"], "--walltime"),
        (["job.toml", "--index", "0"], "no [sweep]"),
        (["job.toml", "--set", "stop"], "KEY=VALUE"),
    ],
)
def test_a_wrong_command_line(cli, arguments, message):
    write(small_job())
    done = cli(*arguments)
    assert (done.returncode, message in done.stderr) == (2, True), done.stderr
    assert [path.name for path in Path().iterdir()] == ["job.toml"]


def test_users_text_stays_text(cli):
    name = '=SUM(A1), "ψ" $x_'
    write(small_job({"observe": [{"kind": "norm", "name": name}], "sweep": {"initial.position": ["-pi/9"]}}))
    assert cli("job.toml").returncode == cli("plot", "job-0000.h5").returncode == 0
    header, row = csv.reader(io.StringIO(Path("job-summary.csv").read_text(encoding="utf-8")))
    assert (header[4], row[1]) == (f"'{name}", "'-pi/9")
    assert list(fgsmpi.load("job-0000.h5")) == [name]


def test_help_loads_nothing_heavy():
    done = launch(None, sys.executable, "-X", "importtime", PROGRAM, "--help")
    assert "usage: fgs-mpi" in done.stdout
    assert not re.search("numpy|numba|pydantic|mpi4py", done.stderr)


@pytest.mark.parametrize(
    ("connect", "shown"),
    [(os.pipe, r"%  t = .* left\n"), (os.openpty, r"% \|.{30}\| t = .* left")],
    ids=["a log", "a terminal that reports no size"],
)
def test_progress_gives_the_time_left(cli, monkeypatch, connect, shown):
    monkeypatch.setattr(console, "time", SimpleNamespace(monotonic=itertools.count(step=5).__next__))
    reading, writing = connect()
    with open(reading, "rb") as screen, open(writing, "w", encoding="utf-8") as stream:
        with monkeypatch.context() as patch:
            patch.setattr(sys, "stderr", stream)
            assert cli(write(small_job())).returncode == 0
        assert select.select([screen], [], [], 10)[0], "no progress was written"
        assert re.search(shown, screen.read1().decode(errors="replace"))


def test_progress_shows_the_error_falling_to_its_tolerance(cli, monkeypatch):
    monkeypatch.setattr(console, "time", SimpleNamespace(monotonic=itertools.count(step=500).__next__))
    done = cli(write(small_job({"sampling": {}, "observe": [{"kind": "position", "tolerance": 5e-5}]})))
    errors = [
        float(text)
        for text in dict.fromkeys(re.findall(r"position ± (\S+) \(tolerance 5.0e-05\)", done.stderr))
    ]
    assert errors == sorted(errors, reverse=True)
    assert len(errors) > 1
    assert "every tolerance is met with" in done.stderr
