"""Under a real launcher."""

import os
import shutil
import signal
import sys
from pathlib import Path

import pytest

import fgsmpi
import support
from driving import run
from support import (
    PROGRAM,
    ROOT,
    assert_same,
    every_observable,
    finish,
    launch,
    small_job,
    start,
    wait_for,
    write,
)

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize(
    "chosen", ["usual groups tiny", pytest.param("plain batched", marks=pytest.mark.trial)]
)
def test_any_number_of_ranks_gives_the_same_result(chosen):
    mixture = {
        "kind": "mixture",
        "components": [
            {"kind": "gaussian", "position": [0.5, 0], "coefficient": [0, 1]},
            {"kind": "wkb", "amplitude": "exp(-9*x^2 - 7*y^4)", "phase": "0.1*x^3"},
        ],
    }
    jobs = {
        "usual": every_observable(),
        "plain": every_observable(
            {"sampling.estimator": "plain", "sampling.sequence": "random", "initial": mixture}
        ),
        "batched": every_observable({"sampling.batch": 48, "sampling.trajectories": 416, "time.step": 0.25}),
        "groups": every_observable({"sampling.batch": 160, "observe[5].tolerance": 1e-9, "time.step": 0.25}),
        "tiny": every_observable({"sampling.trajectories": 4, "sampling.replicas": 4}),
    }
    jobs = {name: jobs[name] for name in chosen.split()}
    files = [write(job, f"{name}.toml") for name, job in jobs.items()]
    done = launch(5, sys.executable, ROOT / "tests/on_communicators.py", *files)
    assert done.returncode == 0, done.stderr
    for name, job in jobs.items():
        alone = run(job)
        for ranks in (2, 3, 5):
            assert_same(fgsmpi.load(f"{name}-{ranks}.h5"), alone, 1e-11)
    assert [path.read_text() for path in Path().glob("survived-*")] == ["5"] * 5


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"sampling.trajectorys": 5}, "Did you mean trajectories?"),
        ({"system.epsilon": -1}, "system.epsilon: must be positive"),
        ({"potential.kind": "mores"}, "not a known kind"),
        ({"potential.formula": "k*x"}, "k is not defined"),
        ({"initial.position": [1, 2], "initial.momentum": [1, 2, 3]}, "has a length of 3"),
        ({"sampling.trajectories": 10**11, "sampling.batch": "all"}, "memory"),
    ],
)
def test_a_wrong_job_gives_one_message_and_no_file(settings, message):
    done = launch(2, PROGRAM, write(small_job(settings)))
    assert (done.returncode, len(done.stderr.splitlines()), message in done.stderr) == (2, 1, True), (
        done.stderr
    )
    assert os.listdir() == ["job.toml"]


def faulty_job(settings=None):
    job = {
        "plugins": [str(ROOT / "tests/faulty.py")],
        "potential": {"kind": "well"},
        "observe": [{"kind": "one"}],
    }
    return write(small_job(job | {"sampling.trajectories": 512} | (settings or {})))


@pytest.mark.parametrize(
    ("phase", "others"),
    [("sampling", ""), ("stepping", ""), ("ring", ""), ("writing", ""), ("stepping", "stepping")],
)
def test_an_exception_on_one_rank_ends_all(phase, others):
    environment = support.LIBRARY | {"FAIL_IN": phase, "SLEEP_IN": others}
    done = launch(2, PROGRAM, faulty_job({"output.checkpoint_every": "0s"}), environment=environment)
    assert done.returncode == 1
    assert done.stderr.count(f"ArithmeticError: planned failure in {phase}") == 1, done.stderr


@pytest.mark.parametrize(
    "number", [signal.SIGTERM, signal.SIGUSR1, signal.SIGINT], ids=lambda number: number.name
)
def test_a_signal_to_one_rank_stops_all_between_distant_observations(number, cli):
    process = start(2, PROGRAM, faulty_job({"potential.pause": 0.002, "time.stop": 1e4}))
    wait_for(Path("reached-stepping").exists, process)
    support.ranks_of(process)[-1].send_signal(number)
    done = finish(process)
    assert (done.returncode, f"stopped on {number.name}" in done.stderr) == (75, True), done.stderr
    assert "UNFINISHED" in cli("show", "job.h5").stdout


def test_a_signal_ends_a_long_set_up():
    process = start(2, PROGRAM, faulty_job({"potential.set_up": 1000}))
    wait_for(Path("reached-set-up").exists, process)
    for rank in support.ranks_of(process):
        rank.send_signal(signal.SIGUSR1)
    done = finish(process)
    assert (done.returncode, "stopped while setting up" in done.stderr) == (75, True), done.stderr


def test_a_killed_rank_ends_the_run_and_the_checkpoint_stays(cli):
    job = every_observable({"output.checkpoint_every": "0s"})
    process = start(2, PROGRAM, write(job))
    wait_for(Path("job.h5").exists, process)
    support.ranks_of(process)[-1].kill()
    assert finish(process).returncode not in (0, 75)
    assert "resuming" in cli("job.toml").stderr
    assert_same(fgsmpi.load("job.h5"), run(job), 1e-10)


def test_a_rank_that_cannot_see_the_output_folder_is_refused_at_the_start():
    job = Path(write(small_job())).absolute()
    for folder in "ab":
        Path(folder).mkdir()
    done = launch(1, "-wdir", "a", PROGRAM, job, ":", "-n", 1, "-wdir", "b", PROGRAM, job)
    assert (done.returncode, "rank 1 (" in done.stderr) == (2, True), done.stderr
    assert os.listdir("a") == os.listdir("b") == []


def test_the_wall_time_ends_a_long_set_up():
    done = launch(2, PROGRAM, faulty_job({"potential.set_up": 1000}), "--walltime", "1s")
    assert (done.returncode, "stopped while setting up" in done.stderr) == (75, True), done.stderr


def test_two_live_runs_on_one_output():
    job = every_observable({"output.checkpoint_every": "0s"})
    outcomes = list(map(finish, [start(1, PROGRAM, write(job)), start(None, PROGRAM, "job.toml")]))
    assert sorted(done.returncode for done in outcomes) in ([0, 0], [0, 2])
    assert_same(fgsmpi.load("job.h5"), run(job), 1e-10)


@pytest.mark.skipif(not shutil.which("mpirun.openmpi"), reason="needs Open MPI beside the mpich wheel")
@pytest.mark.parametrize(
    ("launcher", "library"), [(support.OPEN_MPI, {}), ([support.BIN / "mpirun"], support.OPEN_MPI_LIBRARY)]
)
def test_a_launcher_of_another_mpi_is_refused(launcher, library):
    done = launch(2, PROGRAM, write(small_job()), launcher=launcher, environment=library)
    assert (done.returncode, done.stderr.count("each would run the whole job")) == (2, 1), done.stderr
    assert os.listdir() == ["job.toml"]


def test_a_serial_run_in_an_allocation_needs_no_mpi_library():
    environment = {"SLURM_NTASKS": "64", "SLURM_PROCID": "0", "SLURM_JOB_ID": "1", "MPI4PY_LIBMPI": "none.so"}
    environment["PYTHONIOENCODING"] = "ascii"
    done = launch(None, PROGRAM, write(small_job()), environment=environment)
    assert (done.returncode, "on 1 rank" in done.stderr, "+/-" in done.stdout) == (0, True, True), done
