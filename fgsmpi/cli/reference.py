"""fgs-mpi reference JOB"""

import argparse
import contextlib
import dataclasses

from fgsmpi import JobError
from fgsmpi.campaign.existing import claim
from fgsmpi.campaign.preparation import prepare
from fgsmpi.errors import suggestion
from fgsmpi.parallel.team import Team
from fgsmpi.store.results import deliver_result
from fgsmpi.units.display import in_output_units

from .console import Console
from .jobs import Request
from .text import closing_table, duration_text


def main(options: argparse.Namespace) -> int:
    if options.tolerance is not None and not 1e-10 <= options.tolerance <= 0.01:
        raise JobError("--tolerance must lie between 1e-10 and 0.01.")
    request = Request(options, Team())
    for point in request.points:
        output = point.output(request.output(options.output, "-reference"))
        with contextlib.ExitStack() as held:
            earlier, unwritable = claim(output, held)
            job, fingerprint = prepare(request.job(point), Team(), earlier, options.overwrite)
            if options.solver not in (None, *job.method.solvers):
                advice = suggestion(options.solver, job.method.solvers)
                raise JobError(f"--solver {options.solver} is not one for this job's method. {advice}")
            console = Console(options.quiet, job.output.units)
            fingerprint |= {
                "solver": f"reference ({options.solver or 'auto'}, {options.tolerance or 'default'})"
            }
            if not options.overwrite:
                if earlier.is_done(fingerprint):
                    console.note(f"already done: {output}")
                    continue
                earlier.refuse_another_job(fingerprint)
            if unwritable:
                raise JobError(f"cannot write {output}: {unwritable}.")
            result = job.method.for_job(job).solve_exactly(options.solver, options.tolerance)
            deliver_result(earlier.output, dataclasses.replace(result, fingerprint=fingerprint))
        for warning in result.warnings:
            console.warn(warning)
        for note in (
            *result.notes,
            f"wrote {output} by {result.solver} in {duration_text(result.timings['solve'])}",
        ):
            console.note(note)
        if not options.quiet:
            print(closing_table(in_output_units(result)))
    return 0
