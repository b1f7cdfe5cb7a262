"""The messages and bytes that rank 0 really handles, against the model behind `fgs-mpi check --ranks`.

Counts do not depend on how many cores the ranks share, but for the votes of ranks that have to wait.
"""

import collections
import json
import math
import pickle
import subprocess
import sys
from pathlib import Path
from typing import Any
from unittest import mock

from fgsmpi.campaign.preparation import prepare
from fgsmpi.campaign.progress import Reporter
from fgsmpi.campaign.runner import Runner
from fgsmpi.campaign.stopping import StopRequest
from fgsmpi.engine import cost
from fgsmpi.engine.plan import Plan
from fgsmpi.job.definition import Job
from fgsmpi.job.overrides import with_values
from fgsmpi.job.reader import read_job
from fgsmpi.parallel.team import Team
from tests.driving import JOBS, example

from .timing import print_table

_SETTINGS = {"sampling.trajectories": 2**16}


def _job() -> Job:
    return read_job(with_values(example("example5"), _SETTINGS), JOBS)


def count() -> None:
    """On every rank."""
    from mpi4py import MPI

    from fgsmpi.parallel.mpi import MpiTeam

    counts: collections.Counter[str] = collections.Counter()
    set_up: dict[str, int] = {}

    class Counting(MpiTeam):
        def _first_failed_rank(self, *arguments: Any) -> int:
            counts.update(collectives=1, bytes=64)
            return super()._first_failed_rank(*arguments)

        def _reduce(self, array: Any, *arguments: Any, **named: Any) -> Any:
            counts.update(collectives=1, bytes=array.nbytes)
            return super()._reduce(array, *arguments, **named)

        def from_leader(self, compute: Any) -> Any:
            outcome = super().from_leader(compute)
            counts.update(collectives=1, bytes=len(pickle.dumps(outcome)))
            return outcome

        def ring(self, buffer: Any, group: range, visit: Any) -> None:
            counts.update(hops=len(group) - 1, bytes=(len(group) - 1) * buffer.nbytes)
            super().ring(buffer, group, visit)

    class AfterSetUp(Reporter):
        def note(self, text: str) -> None:
            if not set_up:
                set_up.update(counts)
                counts.clear()

    team = Counting(MPI.COMM_WORLD)
    Runner(team, AfterSetUp(), StopRequest()).run(_job(), None)
    if team.leads:
        print(json.dumps([set_up, counts]))


def _modelled(ranks: int, latency: float, bandwidth: float) -> float:
    job = prepare(_job(), Team())[0]
    plan = Plan(job.method.for_job(job), Team(), ranks=ranks)
    with mock.patch.multiple(cost, LATENCY=latency, BANDWIDTH=bandwidth):
        return cost.seconds_by_phase(plan, ranks, plan.ensemble.size)["network"]


def main() -> None:
    rows = []
    for ranks in (4, 16, 64):
        model = _modelled(ranks, 1, math.inf), _modelled(ranks, 0, 1) / 1e3
        command = [str(Path(sys.executable).with_name("mpirun")), "-n", str(ranks), sys.executable, "-c"]
        done = subprocess.run(
            [*command, f"from {__name__} import count; count()"], check=True, stdout=subprocess.PIPE
        )
        set_up, run = json.loads(done.stdout)
        messages = run["collectives"] * math.log2(ranks) + run.get("hops", 0)
        measured = set_up["collectives"], run["collectives"], messages, model[0], run["bytes"] / 1e3, model[1]
        rows.append([ranks, *measured])
    header = ["ranks", "collectives, set-up", "collectives, run", "messages", "model", "kB", "model"]
    print_table("What rank 0 handles", header, rows)
