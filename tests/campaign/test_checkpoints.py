"""Checkpoints and existing outputs, on one process."""

import contextlib
import errno
import fcntl
import resource
import shutil
from pathlib import Path

import h5py
import pytest

import fgsmpi
from benchmarks.driving import run
from fgsmpi.measure import ring
from fgsmpi.store import lock
from support import ROOT, assert_same, every_observable, small_job, write

CHECKPOINTS = Path("job.h5.checkpoint")


def generations():
    return sorted(CHECKPOINTS.glob("0*"))


def test_a_run_stopped_at_every_chance_ends_as_the_unbroken_one(cli, stop_after, monkeypatch):
    job = every_observable({"sampling.replicas": 4, "sampling.trajectories": 400, "time.step": 0.25})
    unbroken = run(job)
    monkeypatch.setattr(ring, "_PAIRS_PER_TURN", 40_000)
    statuses = []
    while 0 not in statuses and len(statuses) < 100:
        stop_after(0)
        done = cli(write(job))
        assert ("resuming" in done.stderr) == bool(statuses)
        statuses.append(done.returncode)
    assert statuses == [75] * (len(statuses) - 1) + [0]
    assert len(statuses) > 20
    assert_same(fgsmpi.load("job.h5"), unbroken, 1e-12)
    assert sorted(path.name for path in Path().iterdir()) == ["job.h5", "job.toml"]


def test_an_unfinished_run_can_be_shown_and_plotted(cli):
    assert cli(write(every_observable()), "--walltime", "0s").returncode == 75
    assert not fgsmpi.load("job.h5").complete
    assert "UNFINISHED" in cli("show", "job.h5").stdout
    assert cli("plot", "job.h5").returncode == 0


def test_a_finished_job_is_already_done_and_another_is_refused(cli):
    assert cli(write(small_job())).returncode == 0
    before = Path("job.h5").read_bytes()
    again, other = (
        cli("job.toml", "--set", "output.checkpoint_every=1h"),
        cli("job.toml", "--set", "time.stop=2"),
    )
    assert (again.returncode, "already done" in again.stderr) == (0, True)
    assert (other.returncode, "time.stop: was 1.0, is 2.0" in other.stderr) == (2, True)
    assert Path("job.h5").read_bytes() == before


def test_the_old_result_stays_until_the_new_one_is_whole(cli, stop_after):
    cli(write(small_job()))
    before, command = Path("job.h5").read_bytes(), ("job.toml", "--set", "time.stop=2", "--overwrite")
    stop_after(3)
    assert cli(*command).returncode == 75
    assert Path("job.h5").read_bytes() == before
    assert not fgsmpi.load(CHECKPOINTS / "unfinished.h5").complete
    assert "resuming" in cli(*command).stderr
    assert fgsmpi.load("job.h5")["position"].time[-1] == 2


def test_a_foreign_file_and_another_jobs_checkpoint_are_left_alone(cli):
    Path("job.h5").write_text("notes")
    assert cli(write(small_job())).returncode == 2
    assert Path("job.h5").read_text() == "notes"
    Path("job.h5").unlink()
    assert cli("job.toml", "--walltime", "0").returncode == 75
    Path("job.h5").unlink()
    assert "sampling.seed: was 0, is 1" in cli("job.toml", "--set", "sampling.seed=1").stderr


def test_a_changed_plugin_file_makes_another_job(cli):
    Path("my_constants.py").write_text("DEPTH = 1")
    code = "import fgsmpi, my_constants\n@fgsmpi.hookimpl\ndef fgsmpi_potentials():\n    return {}\n"
    Path("mine.py").write_text(code)
    assert cli(write(small_job({"plugins": ["mine.py"]}))).returncode == 0
    Path("my_constants.py").write_text("DEPTH = 2")
    assert "my_constants.py: the code has changed" in cli("job.toml").stderr
    Path("mine.py").write_text(code + "CHANGED = True\n")
    assert "plugins.mine.py: the code has changed" in cli("job.toml").stderr


def truncate(path):
    path.write_bytes(path.read_bytes()[:3000])


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[1000] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        ("trajectories-0.bin", truncate),
        ("run.h5", truncate),
        ("trajectories-0.bin", flip_a_bit),
        ("trajectories-0.bin", Path.unlink),
    ],
)
def test_a_damaged_checkpoint_falls_back_to_the_one_before(cli, stop_after, name, damage):
    job = small_job({"output.checkpoint_every": "0s", "sampling.replicas": 4})
    stop_after(3)
    assert cli(write(job)).returncode == 75
    older, newer = generations()
    damage(newer / name)
    done = cli("job.toml")
    assert f"{newer} is damaged" in done.stderr
    assert f"({older})" in done.stderr
    assert_same(fgsmpi.load("job.h5"), run(job), 1e-12)


def test_a_kill_while_checkpoints_are_removed_leaves_no_damaged_one(cli, stop_after, monkeypatch):
    def remove_a_part(folder, ignore_errors):
        (folder / "run.h5").unlink(missing_ok=True)

    stop_after(4)
    with monkeypatch.context() as patch:
        patch.setattr(shutil, "rmtree", remove_a_part)
        assert cli(write(small_job({"output.checkpoint_every": "0s"}))).returncode == 75
    done = cli("job.toml", "--set", "output.checkpoint_every=1h")
    assert (done.returncode, "damaged" in done.stderr, CHECKPOINTS.exists()) == (0, False, False)


def test_already_done_clears_its_own_checkpoints_and_no_others(cli):
    cli(write(small_job()))
    for settings, kept in (([], False), (["--set", "time.stop=2"], True)):
        assert cli("job.toml", "--overwrite", "--walltime", "0", *settings).returncode == 75
        assert "already done" in cli("job.toml").stderr
        assert CHECKPOINTS.exists() == kept


@contextlib.contextmanager
def no_room_for_more_than(size):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def test_a_full_disk_loses_nothing(cli, stop_after):
    job = small_job({"output.checkpoint_every": "0s", "sampling.replicas": 4})
    unbroken = run(job)
    stop_after(3)
    cli(write(job))
    before = {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}
    with no_room_for_more_than(4000):
        done = cli("job.toml")
    assert done.returncode == 1
    assert "cannot write a checkpoint" in done.stderr
    assert "cannot write job.h5: File too large. Earlier files are intact" in done.stderr
    assert {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()} == before
    assert "resuming" in cli("job.toml").stderr
    assert_same(fgsmpi.load("job.h5"), unbroken, 1e-12)


def test_a_second_live_run_is_turned_away(cli, monkeypatch):
    monkeypatch.setattr(lock, "_PATIENCE", 0.1)
    with lock.hold(Path("job.h5")):
        done = cli(write(small_job()))
    assert (done.returncode, "another run is writing" in done.stderr) == (2, True)


def test_a_file_system_without_locks(cli, monkeypatch):
    def refuse(*arguments):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", refuse)
    assert cli(write(small_job()), "--walltime", "0").returncode == 75
    assert cli("job.toml").returncode == 0


def test_format_1_opens_and_resumes(cli):
    """The fixtures stay as written: the result by 1 rank, the checkpoint by 3, within a pair sum."""
    shutil.copytree(ROOT / "tests/fixtures/format-1", ".", dirs_exist_ok=True)
    finished = fgsmpi.load("finished.h5")
    assert finished.complete
    assert "already done" in cli("job.toml", "--output", "finished.h5").stderr
    assert "resuming from t = 0.5" in cli("job.toml").stderr
    assert_same(fgsmpi.load("job.h5"), finished, 1e-10)


def test_a_newer_format_is_refused_by_name(cli):
    cli(write(small_job()), "--walltime", "0")
    for path in (generations()[0] / "run.h5", Path("job.h5")):
        with h5py.File(path, "r+") as file:
            file.attrs["format_version"] = 3
        done = cli("job.toml")
        assert (done.returncode, "has format 3" in done.stderr) == (2, True)
    with pytest.raises(fgsmpi.JobError, match=r"has format 3.*Upgrade"):
        fgsmpi.load("job.h5")
