"""Run each job file on the first 2, 3 and 5 ranks, through the Python interface."""

import sys
from pathlib import Path

from mpi4py import MPI

import fgsmpi

world = MPI.COMM_WORLD
for size in (2, 3, 5):
    group = world.Split(0 if world.rank < size else MPI.UNDEFINED)
    for job in sys.argv[1:] if group else ():
        result = fgsmpi.run(job, group, output=f"{Path(job).stem}-{size}.h5")
        assert result.ranks == size

try:
    fgsmpi.run(sys.argv[1], world, overrides={"time.stop": -1})
except fgsmpi.JobError:
    Path(f"survived-{world.rank}").write_text(str(world.allreduce(1)))
