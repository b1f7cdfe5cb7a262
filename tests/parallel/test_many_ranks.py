"""Far more ranks than cores."""

import pytest

import fgsmpi
from driving import run
from support import LIBRARY, PROGRAM, assert_same, finish, launch, small_job, start, write


@pytest.mark.trial
@pytest.mark.mpi
def test_64_ranks_fill_a_cold_cache_and_5_resume_their_run(tmp_path):
    job, cold = small_job({"sampling.trajectories": 4096}), LIBRARY | {"FGSMPI_CACHE_DIR": str(tmp_path)}
    stopped = finish(start(64, PROGRAM, write(job), "--walltime", "0", environment=cold), timeout=600)
    assert stopped.returncode == 75, stopped.stderr
    resumed = launch(5, PROGRAM, "job.toml", environment=cold)
    assert (resumed.returncode, "resuming" in resumed.stderr) == (0, True), resumed.stderr
    assert_same(fgsmpi.load("job.h5"), run(job), 1e-10)
