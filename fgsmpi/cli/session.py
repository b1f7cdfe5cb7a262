"""Run one job of a command line, and say how it went."""

import argparse
import sys
import time

from fgsmpi import JobError
from fgsmpi.campaign.existing import check_destination
from fgsmpi.campaign.progress import Reporter
from fgsmpi.campaign.runner import Outcome, Runner
from fgsmpi.campaign.stopping import STOPPED, StopRequest
from fgsmpi.job.tables import seconds
from fgsmpi.parallel.launch import write_line
from fgsmpi.parallel.team import Team
from fgsmpi.units.display import in_output_units

from . import status
from .console import Console
from .jobs import Point, Request
from .text import closing_table, diagnostics_line, duration_text


class Session:
    def __init__(self, options: argparse.Namespace, team: Team, stop: StopRequest) -> None:
        try:
            stop.walltime = None if options.walltime is None else seconds(options.walltime)
        except ValueError as error:
            raise JobError(f"--walltime: {error}") from None
        self.options, self.team, self.stop = options, team, stop
        self.request = Request(options, team, stop.is_pressed)
        self.output = self.request.output(options.output)
        """A sweep's files are named after this."""
        team.from_leader(lambda: check_destination(self.request.points[0].output(self.output)))
        self.prints = team.leads and not options.quiet

    def run_single_job(self) -> int:
        """Returns the exit status."""
        outcome = self.run_point(self.request.points[0])
        if outcome.result is not None and self.prints:
            write_line(closing_table(in_output_units(outcome.result)), sys.stdout)
        return STOPPED if outcome.state == "stopped" else status.DONE

    def run_point(self, point: Point) -> Outcome:
        options, start, output = self.options, time.monotonic(), point.output(self.output)
        with self.team.together():
            job = self.request.job(point, self.team)
        reporter = Console(options.quiet, job.output.units) if self.team.leads else Reporter()
        # A requeued sweep repeats its command line, and must not repeat its finished points.
        in_sweep = point.index is not None
        repeats = options.overwrite and not in_sweep
        runner = Runner(self.team, reporter, self.stop, options.overwrite, repeats, accepts_more=in_sweep)
        if in_sweep:
            reporter.note(point.label)
        try:
            outcome = runner.run(job, output)
        finally:
            reporter.end_progress()
        if outcome.state.startswith("already"):
            reporter.note(f"{outcome.state}: {output}")
        if outcome.result is not None:
            for warning in outcome.result.warnings:
                reporter.warn(warning)
            if line := diagnostics_line(outcome.result):
                reporter.note(line)
            reporter.note(f"wrote {output} in {duration_text(time.monotonic() - start)}")
        return outcome
