"""Adding trajectories to a finished result, and merging results."""

import os
import shutil
import signal
from pathlib import Path

import h5py
import numpy as np
import pytest

import fgsmpi
from driving import run
from fgsmpi.engine import plan as planning
from fgsmpi.engine.ensemble import Ensemble
from fgsmpi.engine.loop import Simulation
from support import ROOT, assert_same, every_observable, small_job, write


@pytest.fixture
def drawn(monkeypatch):
    """The numbers of the trajectories that are drawn."""
    numbers, draw = [], Ensemble.draw
    monkeypatch.setattr(Ensemble, "draw", lambda self, some: numbers.extend(some) or draw(self, some))
    return numbers


@pytest.mark.parametrize(
    ("settings", "first_needed"),
    [
        ({"sampling.batch": 184}, 368),
        ({"sampling.batch": 160}, 320),
        ({"sampling.estimator": "plain"}, 0),
        ({"observe": [{"kind": "spectrum"}, {"kind": "density", "grid": [[-2, 2, 40]] * 2}]}, 368),
    ],
    ids=["whole batches", "a short last batch", "all pairs", "no pairs"],
)
def test_more_trajectories_give_the_fresh_result_from_only_what_is_missing(
    cli, drawn, settings, first_needed
):
    job = every_observable(settings)
    fresh = run(job, {"sampling.trajectories": 1000})
    cli(write(job))
    drawn.clear()
    done = cli("job.toml", "--set", "sampling.trajectories=1000")
    assert (done.returncode, "going on from the 368" in done.stderr) == (0, True), done.stderr
    assert drawn == list(range(first_needed, 1000))
    result = fgsmpi.load("job.h5")
    assert_same(result, fresh, 1e-12)
    np.testing.assert_allclose(result.diagnostics["largest_share"], fresh.diagnostics["largest_share"])
    with h5py.File("job.h5") as file:
        assert file.attrs["trajectories"] == 1000
    assert "sampling.trajectories: was 1000, is 368" in cli("job.toml").stderr


def test_a_smaller_tolerance_goes_on_and_a_larger_one_is_another_job(cli, drawn):
    job = small_job({"sampling": {"batch": 1024}, "observe[1].tolerance": 4e-4})
    cli(write(job))
    first, fresh = fgsmpi.load("job.h5"), run(job, {"observe[1].tolerance": 1e-4})
    assert "already done" in cli("job.toml").stderr
    drawn.clear()
    assert cli("job.toml", "--set", "observe[1].tolerance=1e-4").returncode == 0
    assert drawn == list(range(first.trajectories, fresh.trajectories)) != []
    assert_same(fgsmpi.load("job.h5"), fresh, 1e-12)
    assert cli("job.toml").returncode == 2


def test_the_finished_result_stays_while_going_on_is_stopped_at_every_chance(cli, stop_after, monkeypatch):
    monkeypatch.setattr(planning, "ROUND_BYTES", 1)
    job = small_job({"sampling.batch": 192, "time.step": 0.5})
    cli(write(job))
    before, stops = Path("job.h5").read_bytes(), 0
    stop_after(0)
    while cli("job.toml", "--set", "sampling.trajectories=448").returncode == 75:
        assert Path("job.h5").read_bytes() == before
        stops += 1
        stop_after(0)
    assert stops > 10
    assert_same(fgsmpi.load("job.h5"), run(job, {"sampling.trajectories": 448}), 1e-12)


def test_sums_that_are_too_large_to_keep_are_computed_afresh(cli, monkeypatch):
    monkeypatch.setattr(planning, "KEPT_BYTES", 0)
    cli(write(every_observable()))
    done = cli("job.toml", "--set", "sampling.trajectories=400")
    assert "too large to keep" in done.stderr
    assert_same(fgsmpi.load("job.h5"), run(every_observable({"sampling.trajectories": 400})), 1e-12)


def seeded(cli, seed, *settings):
    flags = [f"--set={setting}" for setting in (f"sampling.seed={seed}", *settings)]
    assert cli("job.toml", "--output", f"{seed}.h5", *flags).returncode == 0
    return fgsmpi.load(f"{seed}.h5")


@pytest.mark.filterwarnings("ignore:the grid of")
def test_merge_pools_every_observable(cli):
    write(every_observable({"sampling.batch": 200}))
    parts = [
        seeded(cli, seed, f"sampling.trajectories={count}") for seed, count in ((1, 400), (2, 800), (3, 400))
    ]
    assert cli("merge", "1.h5", "2.h5", "--output", "both.h5").returncode == 0
    pooled = fgsmpi.merge(["both.h5", parts[2]], "all.h5")
    assert_same(fgsmpi.load("all.h5"), fgsmpi.merge(parts[::-1]), 1e-12)
    assert (pooled.trajectories, pooled.complete) == (1600, True)
    for name in pooled:
        mean = sum(share * part[name].value for share, part in zip((0.25, 0.5, 0.25), parts, strict=True))
        linear = name in ("wavefunction", "autocorrelation", "spectrum", "norm")
        assert np.linalg.norm(pooled[name].value - mean) < (
            1e-12 if linear else np.linalg.norm(pooled[name].stderr)
        )
        assert np.linalg.norm(pooled[name].stderr) < np.linalg.norm(parts[0][name].stderr)
    assert len(pooled["spectrum"].peaks["energy"])
    assert cli("job.toml", "--output", "all.h5", "--set", "sampling.trajectories=4000").returncode == 2


def test_merge_refuses_with_the_cause(cli):
    write(small_job())
    for seed, *settings in ((1,), (2,), (3, "system.mass=2"), (4, "sampling.batch=32")):
        seeded(cli, seed, *settings)
    cli("job.toml", "--walltime", "0")
    cli("reference", "job.toml", "--tolerance", "0.01")
    assert cli("merge", "1.h5", "2.h5", "--output", "both.h5").returncode == 0
    for files, output, message in [
        ("1.h5 1.h5", "out.h5", "the seed 1 is in both"),
        ("both.h5 2.h5", "out.h5", "the seed 2 is in both both.h5 and 2.h5"),
        ("1.h5 3.h5", "out.h5", "system.mass: was 1.7, is 2.0"),
        ("1.h5 4.h5", "out.h5", "sampling.batch"),
        ("1.h5 job.h5", "out.h5", "job.h5 is unfinished"),
        ("1.h5 job-reference.h5", "out.h5", "reference solution"),
        ("1.h5", "out.h5", "two results or more"),
        ("1.h5 2.h5", "2.h5", "2.h5 exists"),
    ]:
        done = cli("merge", *files.split(), "--output", output)
        assert (done.returncode, message in done.stderr, Path("out.h5").exists()) == (2, True, False), (
            done.stderr
        )


def test_a_result_of_format_1_is_merged_by_its_values_and_is_not_added_to(cli):
    shutil.copytree(ROOT / "tests/fixtures/format-1", ".", dirs_exist_ok=True)
    old, new = fgsmpi.load("finished.h5"), seeded(cli, 5, "sampling.trajectories=384")
    with pytest.warns(UserWarning) as caught:
        pooled = fgsmpi.merge([old, new])
    assert any("'spectrum' lists no peaks" in str(warning.message) for warning in caught)
    for name in old:
        np.testing.assert_allclose(
            pooled[name].value, (old[name].value + 3 * new[name].value) / 4, atol=1e-14
        )
        np.testing.assert_allclose(
            pooled[name].stderr, np.hypot(old[name].stderr, 3 * new[name].stderr) / 4, atol=1e-14
        )
    done = cli("job.toml", "--output", "finished.h5", "--set", "sampling.trajectories=256")
    assert (done.returncode, "format 1 kept no sums" in done.stderr) == (0, True), done.stderr
    assert fgsmpi.load("finished.h5").trajectories == 256


@pytest.mark.parametrize(("finished_first", "count"), [(True, 640), (True, 448), (False, 384), (False, 1024)])
def test_a_stopped_run_goes_on_to_any_other_count(cli, drawn, monkeypatch, finished_first, count):
    job = small_job({"sampling.batch": 128, "time.step": 0.5})
    write(job)
    if finished_first:
        cli("job.toml")
    stop_within_the_round_after(cli, monkeypatch, 384)
    drawn.clear()
    done = cli("job.toml", "--set", f"sampling.trajectories={count}")
    assert (done.returncode, min(drawn, default=384) >= 384) == (0, True), done.stderr
    assert_same(fgsmpi.load("job.h5"), run(job, {"sampling.trajectories": count}), 1e-12)
    assert not Path("job.h5.checkpoint").exists()


def stop_within_the_round_after(cli, monkeypatch, count):
    whole_run = Simulation.run

    def stopping(simulation):
        for signalled, _, *others in whole_run(simulation):
            yield signalled, simulation.count == count and simulation.round_run is not None, *others

    with monkeypatch.context() as patch:
        patch.setattr(planning, "ROUND_BYTES", 1)
        patch.setattr(Simulation, "run", stopping)
        assert cli("job.toml", "--set", "sampling.trajectories=1e6").returncode == 75


def test_asking_for_fewer_than_a_stopped_run_has_throws_nothing_away(cli, monkeypatch):
    write(small_job({"sampling.batch": 128, "time.step": 0.5}))
    stop_within_the_round_after(cli, monkeypatch, 384)
    assert "Ask for 384 or more" in cli("job.toml").stderr
    cli("job.toml", "--output", "finished.h5")
    Path("finished.h5").replace("job.h5")
    assert "going on from the 256" in cli("job.toml", "--set", "sampling.trajectories=320").stderr
    assert "resuming from t = 0, after 384" in cli("job.toml", "--set", "sampling.trajectories=512").stderr


def test_merge_takes_no_number_from_a_file_that_has_changed(cli):
    field = "Modes: 2\n0 1000.0 4\n1 1600.0 4\nForce_constants: 1\n3 0 1 1 50.0\n"
    Path("field.inp").write_text(field)
    write({"potential": {"kind": "force-field", "file": "field.inp"}, "levels": {}})
    parts = [seeded(cli, seed) for seed in (1, 2)]
    assert fgsmpi.merge(parts).sums
    Path("field.inp").write_text(field.replace("1600", "1700"))
    assert cli("merge", "1.h5", "2.h5", "--output", "both.h5").returncode == 0
    mean = (parts[0]["levels"].value + parts[1]["levels"].value) / 2
    np.testing.assert_allclose(fgsmpi.load("both.h5")["levels"].value, mean)


def test_merge_takes_no_number_from_a_plugin_object_that_has_changed():
    class Plugin(fgsmpi.SeriesObservable):
        scale = 1

        def values(self, packets):
            return packets.position[:, 0] + 0j

        def transform(self, times, series):
            return self.scale * series.mean(axis=1)

        @fgsmpi.hookimpl
        def fgsmpi_observables(self):
            return {"scaled": Keys}

    class Keys(fgsmpi.ObservableOptions):
        def build(self, setup):
            return Plugin()

    job = small_job({"observe": [{"kind": "scaled"}]})
    parts = [run(job, {"sampling.seed": seed}, [Plugin()]) for seed in (1, 2)]
    Plugin.scale = 2
    mean = (parts[0]["scaled"].value + parts[1]["scaled"].value) / 2
    np.testing.assert_allclose(fgsmpi.merge(parts, plugins=[Plugin()])["scaled"].value, mean)


def test_a_folder_and_a_job_whose_names_are_not_utf_8(cli, monkeypatch, stop_after):
    folder = Path(name := os.fsdecode(b"caf\xe9"))
    folder.mkdir()
    monkeypatch.chdir(folder)
    Path("field.inp").write_text("Modes: 1\n0 1000.0 4\nForce_constants: 1\n3 0 0 0 50.0\n")
    job = {"potential": {"kind": "force-field", "file": "field.inp"}, "levels": {}}
    write(job | {"sweep": {"sampling.seed": [1, 2]}}, f"{name}.toml")
    stop_after(1)
    assert [cli(f"{name}.toml").returncode for _ in range(2)] == [75, 0]
    assert fgsmpi.merge(Path().glob("*.h5")).sums, "the job could be built again"
    assert cli("show", f"{name}-0000.h5").returncode == 0


def test_a_merge_removes_what_a_killed_one_has_left(cli, monkeypatch):
    write(small_job())
    for seed in (1, 2):
        seeded(cli, seed)
    Path(".both.h5.0123abcd.partial").touch()
    monkeypatch.setattr(os, "fsync", lambda descriptor: signal.raise_signal(signal.SIGTERM))
    assert cli("merge", "1.h5", "2.h5", "--output", "both.h5").returncode == 1
    assert not list(Path().glob("*both*"))
