"""Joining the ranks of a launcher."""

import shutil

import pytest

from support import BIN, OPEN_MPI_LIBRARY, PROGRAM, launch, small_job, write


@pytest.mark.mpi
@pytest.mark.skipif(not shutil.which("mpirun.openmpi"), reason="needs Open MPI beside the mpich wheel")
def test_a_launcher_of_another_library_is_reported_once():
    done = launch(2, PROGRAM, write(small_job()), launcher=[BIN / "mpirun"], environment=OPEN_MPI_LIBRARY)
    assert (done.stderr.count("the launcher started"), done.stderr.count("suspicious")) == (1, 0)
    assert done.returncode == 2
