"""Run a job, or merge results, from Python."""

import contextlib
import os
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from fgsmpi.campaign.existing import claim
from fgsmpi.campaign.merging import merge_results
from fgsmpi.campaign.progress import Reporter
from fgsmpi.campaign.runner import Runner
from fgsmpi.campaign.stopping import StopRequest
from fgsmpi.errors import JobError
from fgsmpi.job.overrides import sweep_axes, with_values
from fgsmpi.job.reader import read_job_together
from fgsmpi.job.source import read_document
from fgsmpi.parallel import threads
from fgsmpi.parallel.launch import team_on
from fgsmpi.plugin_api import functions
from fgsmpi.plugin_api.key_types import path_in_job
from fgsmpi.result import Result
from fgsmpi.store.results import deliver_result, load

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

    job: in a dict, `potential` may be a Potential, or a function V(x) or V(x, t) of points (n, m).
    comm: an mpi4py communicator, all of whose ranks make this call. None runs on this process alone.
    plugins: modules or objects with hooks, for this run only.
    overrides: values by dotted key, as for `--set`.
    output: a file to write, with checkpoints, as the command does. By default `output.file`, else none.

    Raises JobError or RunError, or a plugin's own exception. The run's warnings become UserWarnings.
    """
    team, reporter = team_on(comm), Reporter()
    try:
        with team.together():
            directory = Path.cwd() if isinstance(job, Mapping) else Path(job).parent
            document = (
                dict(job) if isinstance(job, Mapping) else team.from_leader(lambda: read_document(Path(job)))
            )
            overrides = dict(overrides or {})
            holder = overrides if "potential" in overrides else document
            if plugin := functions.as_plugin(holder.get("potential")):
                holder["potential"], plugins = {"kind": functions.KIND}, [*plugins, plugin]
            document = with_values(document, overrides)
            if sweep_axes(document):
                raise JobError("sweep: run takes one point. Give every swept key a value in overrides.")
            validated = read_job_together(team, document, directory, plugins)
        named = validated.output.file
        path = Path(output) if output is not None else path_in_job(named, directory) if named else None
        with threads.limited():
            outcome = Runner(team, reporter, StopRequest(), overwrite, repeat_finished=overwrite).run(
                validated, path
            )
        with team.together():
            result = team.from_leader(
                lambda: load(path) if outcome.result is None and path else outcome.result
            )
    finally:
        team.close()
    assert result is not None
    for text in dict.fromkeys([*reporter.warnings, *result.warnings]) if team.leads else ():
        warnings.warn(text, stacklevel=2)
    return result


def merge(
    results: Iterable[PathLike | Result],
    output: PathLike | None = None,
    *,
    plugins: Iterable[Any] = (),
    overwrite: bool = False,
) -> Result:
    """Pool finished results of one job that differ in seed, and perhaps in their number of trajectories.

    results: paths, or what `run` and `load` return.
    output: a file to write. One that exists is replaced only with `overwrite`.
    plugins: the objects that the job was run with, if any.

    Raises JobError if the results cannot be pooled. The result's warnings become UserWarnings.
    """
    if isinstance(results, str | os.PathLike | Result):
        raise JobError("merge takes a list of results.")
    named = [
        (f"result {index}", entry) if isinstance(entry, Result) else (str(entry), load(entry))
        for index, entry in enumerate(results, 1)
    ]
    result = merge_results(named, plugins)
    if output is not None:
        with contextlib.ExitStack() as held:
            existing, unwritable = claim(Path(output), held)
            if unwritable:
                raise JobError(f"cannot write {output}: {unwritable}.")
            if (existing.records or existing.obstacle) and not overwrite:
                raise JobError(f"{output} exists. Choose another --output, or replace it with --overwrite.")
            deliver_result(existing.output, result)
    for text in result.warnings:
        warnings.warn(text, stacklevel=2)
    return result
