"""fgs-mpi JOB"""

import argparse

from fgsmpi import JobError
from fgsmpi.campaign.stopping import StopRequest
from fgsmpi.parallel.launch import join, launched

from .aborting import AbortRule
from .status import let_rank_zero_speak, report_failure, status_of


def main(options: argparse.Namespace) -> int:
    stop = StopRequest()
    stop.catch_signals()
    abort_rule = AbortRule(options.job)
    try:
        team = join(abort_rule)
    except JobError as error:
        let_rank_zero_speak()
        return status_of(error) if launched()[1] else report_failure(error, None)
    stop.catch_signals()  # again, since some MPI libraries install handlers of their own
    try:
        with team.together():
            # Imported here, so that a rank with a broken installation fails with the others.
            from .session import Session
            from .sweep import Sweep

            session = Session(options, team, stop)
        return Sweep(session, abort_rule).run() if session.request.sweep else session.run_single_job()
    except (Exception, SystemExit) as error:
        return report_failure(error, options.job) if team.leads else status_of(error)
