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
from .text import closing_table, duration_text, notable_diagnostics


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
        return STOPPED if self.run_point(self.request.points[0]).state == "stopped" else status.DONE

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
        if (result := outcome.result) is not None:
            reporter.note(f"wrote {output} in {duration_text(time.monotonic() - start)}")
            if self.prints and not in_sweep:
                write_line(closing_table(in_output_units(result)), sys.stdout)
                sys.stdout.flush()
                # A launcher forwards the two streams apart, and would let the remarks overtake the table.
                time.sleep(0.02 * (self.team.size > 1))
            for note in (*outcome.closing_notes, *notable_diagnostics(result)):
                reporter.note(note)
            for warning in result.warnings:
                reporter.warn(warning)
        return outcome
