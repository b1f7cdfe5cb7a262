"""Run a command line's job, or its sweep, and say how it went."""

import argparse
import time

import numpy as np

from fgsmpi.campaign.existing import check_destination
from fgsmpi.campaign.progress import Listener
from fgsmpi.campaign.runner import Outcome, Runner
from fgsmpi.campaign.stopping import STOPPED, StopRequest
from fgsmpi.errors import JobError
from fgsmpi.job.tables import seconds
from fgsmpi.parallel.team import Team

from . import status
from .console import Console
from .jobs import Point, Request
from .summary import summarise
from .text import closing_table, diagnostics_line, duration_text


class Session:
    def __init__(self, options: argparse.Namespace, team: Team, stop: StopRequest) -> None:
        try:
            stop.walltime = None if options.walltime is None else seconds(options.walltime)
        except ValueError as error:
            raise JobError(f"--walltime: {error}") from None
        self._options, self._team, self._stop = options, team, stop
        self._request = Request(options, team)
        self._base = self._request.output(options.output)
        team.from_leader(lambda: check_destination(self._request.points[0].output(self._base)))
        self._prints = team.leads and not options.quiet

    def run(self) -> int:
        if self._request.sweep:
            return self._run_sweep()
        outcome = self._run_point(self._request.points[0])
        if outcome.result is not None and self._prints:
            print(closing_table(outcome.result))
        return STOPPED if outcome.state == "stopped" else status.DONE

    def _run_point(self, point: Point) -> Outcome:
        options, start, output = self._options, time.monotonic(), point.output(self._base)
        listener = Console(options.quiet) if self._team.leads else Listener()
        # A requeued sweep repeats its command line, and must not repeat its finished points.
        runner = Runner(
            self._team, listener, self._stop, options.overwrite, options.overwrite and point.index is None
        )
        with self._team.together():
            job = self._request.job(point)
        if point.index is not None:
            listener.note(point.label)
        try:
            outcome = runner.run(job, output)
        finally:
            listener.end_progress()
        if outcome.state == "already done":
            listener.note(f"already done: {output}")
        if outcome.result is not None:
            for warning in outcome.result.warnings:
                listener.warn(warning)
            listener.note(diagnostics_line(outcome.result))
            listener.note(f"wrote {output} in {duration_text(time.monotonic() - start)}")
        return outcome

    def _run_sweep(self) -> int:
        failures: dict[int | None, int] = {}
        stopped = worked = False
        for point in self._request.points:
            with self._team.together():
                votes = np.array([self._stop.signal, self._stop.out_of_time(0)], dtype=float)
                stopped = worked and bool(self._team.max(votes).any())
            if stopped:
                if self._prints:
                    Console(quiet=False).note(f"stopped before {point.label}. The same command goes on.")
                break
            try:
                state = self._run_point(point).state
            except Exception as error:
                failures[point.index] = status.status_of(error)
                if self._team.leads:
                    status.report_failure(error, f"{self._options.job}, {point.label}")
                continue
            worked |= state != "already done"
            if stopped := state == "stopped":
                break
        refused = not worked and set(failures.values()) == {status.WRONG_JOB}
        with self._team.together():
            if self._team.leads and not refused:
                path, text = summarise(self._request, self._base, failures)
                if self._prints:
                    print(f"{text}\nsummary: {path}" if self._options.index is None else f"summary: {path}")
        if stopped:
            return STOPPED
        return status.WRONG_JOB if refused else status.FAILED if failures else status.DONE
