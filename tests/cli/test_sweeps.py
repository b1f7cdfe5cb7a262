"""Sweeps and their summaries."""

import csv
from pathlib import Path

import pytest

import fgsmpi
from benchmarks.driving import run
from support import assert_same, small_job, write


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
