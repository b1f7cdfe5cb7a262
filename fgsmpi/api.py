"""Run a job from Python."""

import os
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from fgsmpi.campaign.progress import Listener
from fgsmpi.campaign.runner import Runner
from fgsmpi.campaign.stopping import StopRequest
from fgsmpi.errors import JobError
from fgsmpi.extension.key_types import path_in_job
from fgsmpi.job.overrides import sweep_axes, with_values
from fgsmpi.job.reader import read_job
from fgsmpi.job.source import read_document
from fgsmpi.parallel import threads
from fgsmpi.parallel.launch import team_on
from fgsmpi.result import Result
from fgsmpi.store.results import load

PathLike = str | os.PathLike[str]


def run(
    job: PathLike | Mapping[str, Any],
    comm: Any = None,
    *,
    plugins: Iterable[Any] = (),
    overrides: Mapping[str, Any] | None = None,
    output: PathLike | None = None,
    overwrite: bool = False,
) -> Result:
    """Run a job file, or a dict of the same tables, and return the result on every rank.

    comm: an mpi4py communicator, all of whose ranks make this call. None runs on this process alone.
    plugins: modules or objects with hooks, for this run only.
    overrides: values by dotted key, as for `--set`.
    output: a file to write, with checkpoints, as the command does. By default `output.file`, else none.

    Raises JobError or RunError, or a plugin's own exception. The run's warnings become UserWarnings.
    """
    team, listener = team_on(comm), Listener()
    try:
        with team.together():
            directory = Path.cwd() if isinstance(job, Mapping) else Path(job).parent
            document = (
                dict(job) if isinstance(job, Mapping) else team.from_leader(lambda: read_document(Path(job)))
            )
            document = with_values(document, overrides or {})
            if sweep_axes(document):
                raise JobError("sweep: run takes one point. Give every swept key a value in overrides.")
            validated = read_job(document, directory, plugins)
        named = validated.output.file
        path = Path(output) if output is not None else path_in_job(named, directory) if named else None
        with threadpool_limits(None if threads.chosen_by_user() else 1):
            outcome = Runner(team, listener, StopRequest(), overwrite, repeat_finished=overwrite).run(
                validated, path
            )
        with team.together():
            result = team.from_leader(
                lambda: load(path) if outcome.result is None and path else outcome.result
            )
    finally:
        team.close()
    assert result is not None
    for text in dict.fromkeys([*listener.warnings, *result.warnings]) if team.leads else ():
        warnings.warn(text, stacklevel=2)
    return result
