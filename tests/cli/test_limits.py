"""Commands that meet a limit: of memory, of disk, of wall time or of patience."""

import re
import resource
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest

from fgsmpi.cli import check
from fgsmpi.common import memory
from fgsmpi.propagation.stepper import Stepper
from support import every_observable, small_job, write


def test_a_job_that_passes_ulimit_is_refused(cli, monkeypatch):
    limit, unlimited = psutil.Process().memory_info().vms + 10**8, resource.RLIM_INFINITY
    monkeypatch.setattr(
        resource, "getrlimit", lambda kind: [limit if kind == resource.RLIMIT_AS else unlimited]
    )
    assert cli(write(small_job())).returncode == 0
    done = cli(write(small_job({"observe": [{"kind": "density", "grid": [[-2, 2, 2**20]]}]}), "large.toml"))
    assert (done.returncode, "`ulimit -v`" in done.stderr) == (2, True), done.stderr


def test_a_marginal_or_a_table_that_is_too_large_is_refused_with_its_need(cli, monkeypatch):
    grid = [[-2, 2, 3000]] * 2
    job = every_observable({"observe": [{"kind": "marginal", "axes": [1, 2], "grid": grid, "every": 0.001}]})
    for command in (["check"], []):
        done = cli(*command, write(job))
        assert (done.returncode, bool(re.search(r"needs [\d.]+ TB", done.stderr))) == (2, True), done.stderr

    x = np.linspace(-3, 3, 100)
    np.savez("v.npz", x1=x, x2=x, x3=x, V=x[:, None, None] ** 2 + x[:, None] ** 2 + x**2)
    monkeypatch.setattr(memory, "node_memory", lambda: memory.bytes_in_use() + 2 * 10**7)
    done = cli(write(small_job({"potential": {"kind": "table", "file": "v.npz"}})))
    assert (done.returncode, "the spline through v.npz: the job needs" in done.stderr) == (2, True)


def test_a_set_up_that_runs_out_of_memory_is_refused_in_plain_words(cli, monkeypatch):
    monkeypatch.setattr("fgsmpi.engine.plan.Plan._choose_step", lambda plan: np.empty(10**15))
    done = cli(write(small_job()))
    assert (done.returncode, "at least 8 PB more memory" in done.stderr) == (2, True), done.stderr


@pytest.mark.parametrize(
    ("group", "root", "kind", "file"),
    [
        ("0::/slurm/job/step", "/", "cgroup2", "slurm/job/memory.max"),
        ("4:memory:/docker/abc/job", "/docker/abc", "cgroup", "job/memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_a_control_group_is_found_where_it_is_mounted(tmp_path, group, root, kind, file):
    Path("cgroup").write_text(f"1:cpu:/\n{group}\n")
    Path("mountinfo").write_text(f"40 36 0:36 {root} {tmp_path}/mount rw shared:1 - {kind} none rw\n")
    Path("mount", file).parent.mkdir(parents=True)
    Path("mount", file).write_text("123456\n")
    Path("mount/memory.max").write_text("max\n")
    assert list(memory._group_limits(tmp_path)) == [123456]


def test_a_full_disk_under_standard_output_is_named(cli, monkeypatch):
    cli(write(small_job()))
    with open("/dev/full", "w") as full, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", full)
        done = cli("show", "job.h5")
    assert (done.returncode, "No space left" in done.stderr, "Traceback" in done.stderr) == (1, True, False)


def test_a_checkpoint_that_leaves_no_time_to_work_is_not_written(cli, monkeypatch):
    monkeypatch.setattr("fgsmpi.engine.footprint.checkpoint_bytes", lambda plan, ranks: 1e11)
    done = cli(write(small_job()), "--walltime", "10m")
    assert (done.returncode, "Allow a --walltime of 4000 s" in done.stderr) == (75, True), done.stderr
    assert not list(Path().glob("job.h5*"))


def test_check_says_what_takes_long_and_times_few_slow_steps(cli, monkeypatch):
    steps, advance = [], Stepper.advance

    def slow(self, state, times, *others, **named):
        steps.append(len(state) * (len(times) - 1))
        time.sleep(0.002 * steps[-1])
        return advance(self, state, times, *others, **named)

    monkeypatch.setattr(Stepper, "advance", slow)
    monkeypatch.setattr(check, "_SILENCE", 0.01)
    monkeypatch.setattr(check, "_PATIENCE", 0)
    done = cli("check", write(small_job({"time.step": 0.5, "sampling.trajectories": 4096})))
    assert "still trying the potential" in done.stderr
    assert sum(steps) < 200
