"""Sweeps and their summaries."""

import csv
import errno
import os
import sys
import weakref
from pathlib import Path

import pytest

import fgsmpi
from driving import run
from fgsmpi.campaign.stopping import StopRequest
from fgsmpi.cli import jobs, sweep
from fgsmpi.cli import summary as summaries
from fgsmpi.engine.loop import Simulation
from support import PROGRAM, assert_same, launch, small_job, write


def summary():
    with Path("job-summary.csv").open(encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


def test_a_sweep_skips_finished_points_and_outlives_a_failed_one(cli):
    formulas = ["x^2", "x^2 - 90*x^6", "x^4"]
    write(small_job({"sweep": {"potential.formula": formulas, "system.epsilon": [0.02, 0.03]}}))
    assert cli("job.toml", "--index", "5").returncode == 0
    assert [row["status"] for row in summary()] == ["not run"] * 5 + ["done"]
    done = cli("job.toml")
    assert (done.returncode, done.stderr.count("already done")) == (1, 1)
    assert [row["status"] for row in summary()] == ["done"] * 2 + ["failed"] * 2 + ["done"] * 2
    expected = run(small_job({"potential.formula": "x^4", "system.epsilon": 0.03}))
    assert_same(fgsmpi.load("job-0005.h5"), expected, 1e-13)
    assert float(summary()[5]["position[1]"]) == pytest.approx(expected["position"].value[-1, 0], abs=1e-13)


def test_a_mistake_in_any_point_stops_a_sweep_before_it_starts(cli):
    done = cli(write(small_job({"sweep": {"system.epsilon": [0.02, -1]}})))
    assert (done.returncode, "point 1" in done.stderr, list(Path().glob("*.h5"))) == (2, True, [])


def test_a_sweep_goes_on_after_an_early_stop(cli):
    write(small_job({"sweep": {"sampling.seed": [1, 2]}}))
    assert cli("job.toml", "--walltime", "0").returncode == 75
    assert [row["status"] for row in summary()] == ["unfinished", "not run"]
    assert cli("job.toml").returncode == 0


def test_the_summary_shows_no_result_of_another_job(cli):
    cli(write(small_job({"sweep": {"potential.formula": ["x^2", "x^4"]}})))
    write(small_job({"sweep": {"potential.formula": ["x^2", "x^6"]}}))
    assert cli("job.toml", "--index", "0").returncode == 0
    assert [row["status"] for row in summary()] == ["done", "another job"]


def statuses():
    return [row["status"] for row in summary()]


def test_a_later_task_keeps_a_failure_until_its_point_is_mended(cli):
    write(small_job({"sweep": {"potential.formula": ["x^2 - 90*x^6", "x^2"]}}))
    assert [cli("job.toml", "--index", index).returncode for index in (0, 1)] == [1, 0]
    assert statuses() == ["failed", "done"]
    assert "point 0" in Path("job-0000.h5.failed").read_text(encoding="utf-8")
    write(small_job({"sweep": {"potential.formula": ["x^4", "x^2"]}}))
    cli("job.toml", "--index", 1)
    assert statuses() == ["not run", "done"]
    cli("job.toml", "--index", 0)
    assert (statuses(), list(Path().glob("*.failed"))) == (["done", "done"], [])


def count_calls(monkeypatch, module, name):
    calls, function = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *arguments: calls.append(arguments) or function(*arguments))
    return calls


def test_an_array_task_validates_and_reads_only_its_own_point(cli, monkeypatch):
    write(small_job({"sweep": {"sampling.seed": list(range(5))}}))
    for index in range(4):
        cli("job.toml", "--index", index)
    before = summary()
    validated = count_calls(monkeypatch, jobs, "read_job_together")
    read = count_calls(monkeypatch, summaries, "read_result")
    Path("job-0001.h5").unlink()
    cli("job.toml", "--index", 4)
    assert (len(validated), read) == (1, [(Path("job-0004.h5"),)])
    assert (statuses(), summary()[2]) == (["done", "not run", "done", "done", "done"], before[2])


def test_a_task_that_is_out_of_time_leaves_unknown_results_to_a_later_one(cli, monkeypatch):
    monkeypatch.setattr(sweep, "_SECONDS_FOR_A_HURRIED_SUMMARY", 0)
    write(small_job({"sweep": {"sampling.seed": [1, 2]}}))
    cli("job.toml", "--index", 0)
    Path(".job-summary.json").write_text("damaged")
    assert cli("job.toml", "--index", 1, "--walltime", 0).returncode == 75
    assert statuses() == ["not checked", "unfinished"]
    cli("job.toml", "--index", 1)
    assert statuses() == ["done", "done"]


def test_a_task_that_ends_while_another_writes_the_summary_is_not_lost(cli, monkeypatch):
    write(small_job({"sweep": {"sampling.seed": [1, 2]}}))
    cli("job.toml", "--index", 1)
    Path("job-0001.h5").rename("late.h5")
    write_synced = summaries._write_synced

    def overtaken(path, text):
        if Path("late.h5").exists():
            Path("late.h5").rename("job-0001.h5")
        write_synced(path, text)

    monkeypatch.setattr(summaries, "_write_synced", overtaken)
    cli("job.toml", "--index", 0)
    assert statuses() == ["done", "done"]


@pytest.mark.parametrize("summary_kept", [True, False])
def test_a_finished_sweep_in_a_read_only_folder(cli, monkeypatch, summary_kept):
    def refuse(*arguments):
        raise OSError(errno.EROFS, "Read-only file system")

    cli(write(small_job({"sweep": {"sampling.seed": [1, 2]}})))
    if not summary_kept:
        Path("job-summary.csv").unlink()
    monkeypatch.setattr(os, "open", refuse)
    monkeypatch.setattr(os, "replace", refuse)
    done = cli("job.toml")
    assert (done.returncode, done.stdout.count("done"), "Traceback" in done.stderr) == (0, 2, False)
    assert ("cannot write job-summary.csv: Read-only" in done.stderr) != summary_kept


def test_the_summary_is_synced(cli, monkeypatch):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.append(os.fstat(descriptor)))
    cli(write(small_job({"sweep": {"sampling.seed": [1]}})))
    written = Path("job-summary.csv").stat()
    assert (written.st_ino, written.st_size) in [(found.st_ino, found.st_size) for found in synced]


def run_with_a_far_rank(patience, seconds):
    """At point 0, rank 1 fails while rank 0 is in one call of the potential. Waits are scaled down."""
    Path("far.py").write_text(
        "import time, numpy as np, fgsmpi\n"
        "from mpi4py import MPI\n"
        "from fgsmpi.cli import aborting, sweep\n"
        f"aborting.PATIENCE, sweep._LEAST_PATIENCE = 0.1, {patience}\n"
        "class Well(fgsmpi.Options):\n"
        "    bad: bool = False\n"
        "    def build(self, setup):\n"
        "        if self.bad and MPI.COMM_WORLD.rank: raise ArithmeticError('no convergence')\n"
        f"        time.sleep({seconds} * self.bad)\n"
        "        return fgsmpi.Formula('x^2', 1, setup.epsilon)\n"
        "@fgsmpi.hookimpl\n"
        "def fgsmpi_potentials(): return {'well': Well}\n"
    )
    job = {"plugins": ["far.py"], "potential": {"kind": "well"}, "sweep": {"potential.bad": [True, False]}}
    done = launch(2, PROGRAM, write(small_job(job)))
    assert (done.returncode, done.stderr.count("ArithmeticError: no convergence")) == (1, 1), done.stderr
    return statuses()


@pytest.mark.mpi
def test_a_failed_rank_waits_for_a_far_one_and_the_sweep_goes_on():
    assert run_with_a_far_rank(patience=600, seconds=1.5) == ["failed", "done"]


@pytest.mark.mpi
@pytest.mark.trial
def test_a_sweep_whose_other_ranks_hang_ends_with_a_summary():
    assert run_with_a_far_rank(patience=0.5, seconds=1000) == ["failed", "not run"]


@pytest.mark.parametrize("sweeps", [{}, {"sweep": {"sampling.seed": [1, 2]}}])
def test_a_run_writes_whole_lines_so_that_a_launcher_cannot_splice_them(cli, monkeypatch, sweeps):
    written = []
    for stream in (sys.stdout, sys.stderr):
        monkeypatch.setattr(stream, "write", written.append)
    assert cli(write(small_job(sweeps))).returncode == 0
    assert len(written) > 3 and all(text.endswith("\n") for text in written if text)


def test_a_point_with_a_tighter_tolerance_leaves_the_sweep_whole(cli):
    write(
        small_job(
            {"observe[1].tolerance": 1, "sampling.trajectories": 2048, "sweep": {"sampling.seed": [1, 2]}}
        )
    )
    cli("job.toml")
    cli("job.toml", "--index", 1, "--set", "observe[1].tolerance=1e-9")
    assert statuses() == ["done with 1024 trajectories", "done"]
    assert cli("job.toml").returncode == 0
    assert statuses() == ["done", "done with 2048 trajectories"]
    assert float(summary()[1]["position[1]"]) == fgsmpi.load("job-0001.h5")["position"].value[-1, 0]


def test_a_sweep_that_is_short_of_time_goes_straight_to_its_next_point(cli, monkeypatch):
    write(small_job({"sweep": {"sampling.seed": list(range(6))}}))
    for index in range(3):
        cli("job.toml", "--index", index)
    validated = count_calls(monkeypatch, jobs, "read_job_together")
    monkeypatch.setattr(StopRequest, "_seconds_left", lambda self: 0)
    assert cli("job.toml", "--walltime", "1h").returncode == 75
    assert {document["sampling"]["seed"] for _, document, _ in validated} == {0, 3}
    assert statuses() == ["done"] * 3 + ["unfinished"] + ["not run"] * 2


def test_a_sweep_holds_one_point_at_a_time(cli, monkeypatch):
    alive, counts, start = weakref.WeakSet(), [], Simulation.run
    monkeypatch.setattr(
        Simulation, "run", lambda self: alive.add(self) or counts.append(len(alive)) or start(self)
    )
    cli(write(small_job({"sweep": {"sampling.seed": [1, 2, 3]}})))
    assert counts == [1, 1, 1]
