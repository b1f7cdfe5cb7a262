"""Slurm's time limits, nodes that die or are cut off, files that one node lacks, and a second MPI."""

import re
import time
from pathlib import Path

import pytest

import fgsmpi
from driving import run
from support import (
    OPEN_MPI_LIBRARY,
    ROOT,
    assert_same,
    every_observable,
    finish,
    kill,
    small_job,
    wait_for,
    write,
)

pytestmark = [pytest.mark.hosts, pytest.mark.trial]

SLOW_PLUGIN = """
import os, time
import fgsmpi

class Slow(fgsmpi.Potential):
    depends_on_time = False
    def evaluate(self, x, t):
        time.sleep(0.1 * (t > 0 and os.path.exists("slow")))
        return 0.6 * x[:, 0] ** 2 + 0.2 * x[:, 0] ** 4, 1.2 * x + 0.8 * x**3, (1.2 + 2.4 * x**2)[:, :, None]

class Options(fgsmpi.Options):
    def build(self, setup):
        return Slow()

@fgsmpi.hookimpl
def fgsmpi_potentials():
    return {"slow": Options}
"""


def slow_job():
    """It takes minutes while there is a file named slow. Returns the result of an unbroken run."""
    Path("slow.py").write_text(SLOW_PLUGIN)
    settings = {"plugins": ["slow.py"], "potential": {"kind": "slow"}, "output.checkpoint_every": "1s"}
    unbroken = fgsmpi.run(write(small_job(settings | {"time": {"stop": 4.0, "step": 0.01}})))
    Path("slow").touch()
    return unbroken


def checkpoints():
    return set(Path().glob("job.h5.checkpoint/[0-9]*"))


def until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, [path.read_text() for path in Path().glob("*.out")]
        time.sleep(0.5)


def test_a_file_that_one_node_lacks_or_has_stale_is_named_with_that_node(hosts):
    write(small_job({"potential": {"kind": "table", "file": "/tmp/v.txt"}}))
    stage = "awk 'BEGIN {{ for (x = -3; x < 3; x += 0.125) print x, {} * x^2 }}' > /tmp/v.txt"
    hosts.do("on", "node1", "bash", "-c", stage.format(0.6))
    for nodes, rank in (("node1,node2", 1), ("node2,node1", 0)):
        missing = finish(hosts.mpich(nodes, "fgs-mpi", "job.toml"))
        assert missing.returncode == 2
        assert re.search(rf"rank {rank} \(node2\).*there is no file /tmp/v.txt", missing.stderr, re.DOTALL)
    hosts.do("on", "node2", "bash", "-c", stage.format(0.5))
    stale = finish(hosts.mpich("node1,node2", "fgs-mpi", "job.toml"))
    assert (stale.returncode, "/tmp/v.txt on rank 1 (node2) differs" in stale.stderr) == (2, True)


def test_the_hosts_work_under_open_mpi(hosts):
    job = every_observable({"sampling.trajectories": 2048, "time.step": 0.25})
    launcher = ["launch", "mpirun.openmpi", "--allow-run-as-root", "--bind-to", "none", "-x", "MPI4PY_LIBMPI"]
    launcher += ["--mca", "plm_rsh_agent", hosts.state / "ssh", "--mca", "plm_rsh_no_tree_spawn", "1"]
    launcher += ["--mca", "btl", "self,tcp", "--host", "node1,node2,node3", "fgs-mpi", write(job)]
    stopped = finish(hosts.start(*launcher, "--walltime", "0", **OPEN_MPI_LIBRARY))
    assert stopped.returncode == 75, stopped.stderr
    resumed = finish(hosts.start(*launcher, **OPEN_MPI_LIBRARY))
    assert (resumed.returncode, "resuming" in resumed.stderr) == (0, True), resumed.stderr
    assert fgsmpi.load("job.h5").ranks == 3
    assert_same(fgsmpi.load("job.h5"), run(job), 1e-9)


def test_a_node_that_is_cut_off_lets_go_soon_after_the_wall_time(hosts):
    unbroken = slow_job()
    process = hosts.mpich("node1,node2", "fgs-mpi", "job.toml", "--walltime", "20s")
    try:
        wait_for(checkpoints, process)
        hosts.do("cut", "node1")
        refused = finish(hosts.start("on", "node3", "fgs-mpi", "job.toml"))
        assert re.search(r"another run is writing job.h5 now: process \d+ on node1", refused.stderr)
        for node in ("node1", "node2"):
            until(lambda node=node: finish(hosts.start("on", node, "pgrep", "-x", "fgs-mpi")).returncode, 45)
    finally:
        kill(process)
        hosts.do("mend", "node1")
    Path("slow").unlink()
    resumed = finish(hosts.start("on", "node3", "fgs-mpi", "job.toml"))
    assert (resumed.returncode, "resuming" in resumed.stderr) == (0, True), resumed.stderr
    assert_same(fgsmpi.load("job.h5"), unbroken, 1e-9)


def test_slurm_requeues_at_its_time_limit_and_when_a_node_dies(hosts):
    unbroken, log = slow_job(), Path("slurm.out")
    log.touch()
    hosts.do("up", script="slurm.sh")
    flags = "--nodes=2", "--time=1", f"--output={log}", "--export=ALL,LAUNCHER=srun --mpi=pmi2"
    hosts.do("run", "sbatch", *flags, ROOT / "jobs/requeue.sbatch", "job.toml", script="slurm.sh")

    until(lambda: "resuming" in log.read_text())
    assert "stopped before the wall time" in log.read_text()
    hosts.do(
        "run", "scontrol", "update", "JobId=1", "TimeLimit=5", script="slurm.sh"
    )  # to notice the loss in
    before = checkpoints()
    until(lambda: checkpoints() - before)
    hosts.do("crash", "node2")
    Path("slow").unlink()
    until(lambda: "down" in hosts.do("run", "sinfo", "--nodes=node2", script="slurm.sh"))
    hosts.do("boot", "node2")
    hosts.do("node", "node2", script="slurm.sh")

    until(lambda: "wrote job.h5" in log.read_text())
    assert log.read_text().count("resuming") == 2
    assert_same(fgsmpi.load("job.h5"), unbroken, 1e-9)
