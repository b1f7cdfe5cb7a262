"""Run each job file on 2 and 3 ranks side by side and then on all 5, through the Python interface."""

import sys
from pathlib import Path

from mpi4py import MPI

import fgsmpi

world = MPI.COMM_WORLD
for group in (world.Split(world.rank < 2), world):
    for job in sys.argv[1:]:
        result = fgsmpi.run(job, group, output=f"{Path(job).stem}-{group.size}.h5")
        assert result.ranks == group.size

try:
    fgsmpi.run(sys.argv[1], world, overrides={"time.stop": -1})
except fgsmpi.JobError:
    Path(f"survived-{world.rank}").write_text(str(world.allreduce(1)))
