"""Checkpoints and existing outputs, on one process."""

import contextlib
import errno
import fcntl
import io
import itertools
import os
import resource
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import pytest

import fgsmpi
from driving import run
from fgsmpi.campaign import runner
from fgsmpi.campaign.stopping import StopRequest
from fgsmpi.engine import pacing
from fgsmpi.engine import plan as planning
from fgsmpi.methods.herman_kluk.grids import wavefunction
from fgsmpi.methods.herman_kluk.pairs import ring
from fgsmpi.plugin_api.registry import Registry
from fgsmpi.store import checkpoints, files, lock
from support import assert_same, every_observable, small_job, write

CHECKPOINTS = Path("job.h5.checkpoint")


def generations():
    return sorted(CHECKPOINTS.glob("0*"))


@pytest.mark.trial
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


@pytest.mark.parametrize("room", [0, 3000])
def test_hdf5_reads_back_what_a_full_disk_did_not_take(room):
    values, found = np.arange(2.0**15), None
    with no_room_for_more_than(room), pytest.raises(OSError), files.create(Path("full.h5")) as file:
        file["values"] = values
        found = file["values"][()]
    np.testing.assert_array_equal(found, values)
    assert not list(Path().iterdir())


def test_saves_that_fail_at_their_last_step_leave_no_drafts(cli, monkeypatch):
    def fail(*_):
        raise OSError(errno.EIO, os.strerror(errno.EIO))

    monkeypatch.setattr(checkpoints.Checkpoints, "clear", lambda *_, **__: None)
    monkeypatch.setattr(os, "rename", fail)
    assert "Input/output error" in cli(write(small_job({"output.checkpoint_every": "0s"}))).stderr
    assert not generations()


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


def test_a_newer_format_is_refused_by_name(cli):
    cli(write(small_job()), "--walltime", "0")
    for path in (generations()[0] / "run.h5", Path("job.h5")):
        with h5py.File(path, "r+") as file:
            file.attrs["format_version"] = 99
        done = cli("job.toml")
        assert (done.returncode, "has format 99" in done.stderr) == (2, True)
    with pytest.raises(fgsmpi.JobError, match=r"has format 99.*Upgrade"):
        fgsmpi.load("job.h5")


@pytest.fixture
def failing_reads(monkeypatch):
    """failing_reads(name, number, times) makes that many reads of the files of this name fail."""
    monkeypatch.setattr(files, "_PAUSES", (0, 0))
    opened = Path.open

    def arrange(name, number, times):
        failures = itertools.repeat(OSError(number, os.strerror(number)), times)

        class Failing(io.BufferedReader):
            def readinto(self, buffer):
                data = self.read(len(buffer))
                memoryview(buffer).cast("B")[: len(data)] = data
                return len(data)

            def read(self, size):
                if self.tell() and (failure := next(failures, None)):
                    raise failure
                return super().read(size)

        def open_failing(path, mode="r", **options):
            if path.name == name == "trajectories-0.bin" and (failure := next(failures, None)):
                raise failure
            return Failing(io.FileIO(path)) if path.name == name else opened(path, mode, **options)

        monkeypatch.setattr(Path, "open", open_failing)

    return arrange


def contents():
    return {path: np.fromfile(path, np.uint8).tobytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize("number", [errno.ESTALE, errno.EIO], ids=errno.errorcode.get)
@pytest.mark.parametrize("name", ["run.h5", "trajectories-0.bin", "job.h5"])
def test_a_file_that_cannot_be_read_now_is_not_damaged(cli, stop_after, failing_reads, name, number):
    job = small_job({"output.checkpoint_every": "0s", "sampling.replicas": 4})
    stop_after(3)
    cli(write(job))
    before, newest = contents(), generations()[-1]
    failing_reads(name, number, 1000)
    done = cli("job.toml")
    assert (done.returncode, os.strerror(number) in done.stderr, contents()) == (1, True, before), done.stderr
    failing_reads(name, number, 2)
    done = cli("job.toml")
    assert (done.returncode, f"({newest})" in done.stderr, "damaged" in done.stderr) == (0, True, False), (
        done.stderr
    )


def test_an_error_from_a_foreign_file_may_be_kept_until_exit():
    Path("other.h5").write_bytes(b"no result" * 200)
    script = """import ctypes, fgsmpi
try:
    fgsmpi.load("other.h5")
except fgsmpi.JobError as error:
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(error))
    print("refused")"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=60)
    assert (done.returncode, done.stdout) == (0, "refused\n")


def test_a_damaged_checkpoint_is_never_removed(cli, stop_after):
    stop_after(3)
    cli(write(small_job({"output.checkpoint_every": "0s"})))
    older, newer = generations()
    truncate(older / "run.h5")
    flip_a_bit(newer / "trajectories-0.bin")
    assert cli("job.toml").returncode == 0
    assert generations() == [older, newer]


def test_without_locks_a_run_removes_no_checkpoint_of_another(cli, stop_after, monkeypatch):
    def refuse(*arguments):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", refuse)
    stop_after(3)
    cli(write(small_job({"output.checkpoint_every": "0s"})))
    (CHECKPOINTS / "000009-0123abcd.partial").mkdir()
    theirs = set(generations())
    stop_after(4)
    assert cli("job.toml", "--overwrite", "--set", "sampling.seed=1").returncode == 75
    assert len(set(generations()) - theirs) == 2
    assert cli("job.toml", "--overwrite", "--set", "sampling.seed=1").returncode == 0
    assert set(generations()) == theirs


def test_a_full_disk_at_an_early_stop_is_a_warning(cli, stop_after):
    stop_after(1)
    cli(write(small_job()))
    stop_after(1)
    with no_room_for_more_than(4000):
        done = cli("job.toml")
    assert (done.returncode, "warning: cannot write a checkpoint" in done.stderr) == (75, True), done.stderr
    assert f"goes on from {generations()[-1]}" in done.stderr


def test_a_grids_sum_can_be_left_after_any_few_packets(cli, stop_after, monkeypatch):
    observe = [{"kind": "current", "grid": [[-1.5, 1.5, 100]], "times": [0, 0.1]}]
    job = small_job({"observe": observe, "time.stop": 0.1, "sampling": {"trajectories": 2400, "replicas": 4}})
    unbroken, places = run(job), []
    monkeypatch.setattr(pacing, "_SLICE_SECONDS", 0)
    for name, value in (("_TERMS_AT_ONCE", 1), ("_POINTS_A_TASK", 400)):
        monkeypatch.setattr(wavefunction, name, value)
    for keeps in (0, 10**8):
        monkeypatch.setattr(planning.Plan, "_may_keep_sums", lambda self, ranks, keeps=keeps: bool(keeps))
        stop_after(1)
        while cli(write(job), "--overwrite").returncode == 75:
            places.append(checkpoints.read_facts(generations()[-1])["round"][-1])
            stop_after(1)
        assert_same(fgsmpi.load("job.h5"), unbroken, 1e-12)
    assert places.count("observable current") > 16


def test_a_step_is_left_between_two_calls_of_a_slow_potential(cli, monkeypatch):
    code = """
import fgsmpi, numpy as np
class Slow(fgsmpi.Options):
    def build(self, setup): return self
    def value(self, x, t):
        if len(x) > 99:
            with open("calls", "a") as log: log.write("." * bool(t))
        return np.sum(1 - np.cos(x), axis=1)
@fgsmpi.hookimpl
def fgsmpi_potentials(): return {"slow": Slow}
"""
    Path("slow.py").write_text(code)
    Path("calls").touch()
    job = small_job({"plugins": ["slow.py"], "potential": {"kind": "slow"}})
    with monkeypatch.context() as patch:
        patch.setattr(StopRequest, "_seconds_left", lambda self: 1000 * (Path("calls").stat().st_size < 43))
        assert cli(write(job), "--walltime", "1000").returncode == 75
    assert Path("calls").stat().st_size == 43
    assert "resuming from t = 0.1" in cli("job.toml").stderr
    assert_same(fgsmpi.load("job.h5"), run(job), 1e-12)


def test_sums_from_two_versions_of_a_plugin_are_not_mixed(cli, monkeypatch):
    write(small_job({"potential": {"kind": "eckart"}}))
    cli("job.toml", "--walltime", "0")
    cli("job.toml", "--output", "finished.h5")
    monkeypatch.setattr(
        Registry, "used_versions", property(lambda self: {"fgsmpi-example": "9"}, lambda *_: None), False
    )
    for more in ([], ["--output", "finished.h5", "--set", "sampling.trajectories=512"]):
        done = cli("job.toml", *more)
        assert (done.returncode, "fgsmpi-example: was 0.1.0, is 9" in done.stderr) == (2, True), done.stderr
    done = cli("job.toml", "--overwrite")
    assert (done.returncode, "resuming" in done.stderr) == (0, False)


def test_a_long_run_warns_of_its_step_before_it_ends(cli, stop_after, monkeypatch):
    job = small_job({"time": {"stop": 400, "step": 0.5, "integrator": "verlet"}})
    with monkeypatch.context() as patch:
        patch.setattr(runner, "time", SimpleNamespace(monotonic=(3.0**k for k in itertools.count()).__next__))
        stop_after(30)
        done = cli(write(job))
    assert (done.returncode, done.stderr.count("is too long")) == (75, 1), done.stderr


def test_a_declared_numerics_version_stands_for_the_code(cli):
    def plugin(version, comment):
        Path("own.py").write_text(
            f"import fgsmpi  # {comment}\nnumerics_version = {version}\n"
            "@fgsmpi.hookimpl\ndef fgsmpi_potentials(): return {}\n"
        )

    plugin(1, "first")
    assert cli(write(small_job({"plugins": ["own.py"]})), "--walltime", "0").returncode == 75
    plugin(2, "other numbers")
    assert "the code has changed" in cli("job.toml").stderr
    plugin(1, "only reworded")
    assert "resuming" in cli("job.toml").stderr
