"""Run the points of a sweep, or the one that an array task has, and write the summary."""

import sys
import time
from functools import partial

from fgsmpi.campaign.stopping import STOPPED
from fgsmpi.errors import report
from fgsmpi.parallel.launch import write_line

from . import status
from .aborting import AbortRule
from .jobs import Point, free_memory
from .session import Session
from .summary import Summary

_LEAST_PATIENCE = 600.0
"""Seconds that a failed rank waits for the others, which may be deep in a call of the potential."""
_SECONDS_FOR_A_HURRIED_SUMMARY = 0.3
_SUMMARY_SECONDS_A_POINT = 5e-5


class Sweep:
    def __init__(self, session: Session, abort_rule: AbortRule) -> None:
        self._abort_rule = abort_rule
        self._session, self._team = session, session.team
        self._summary = Summary(session.request, session.output)
        self._failures: list[int] = []
        """The exit status of each."""
        self._worked = self._stopped = False

    def run(self) -> int:
        """Returns the exit status."""
        next_summary, stop = time.monotonic() + 1, self._session.stop
        with self._team.together():
            done = self._team.from_leader(self._summary.seem_done)
        stop.reserve = _SUMMARY_SECONDS_A_POINT * len(self._session.request.sweep)
        # Confirming thousands of finished points first could take a requeued sweep's whole wall time.
        for point in sorted(self._session.request.points, key=lambda point: point.index in done):
            if self._stops_before(point, point.index in done):
                break
            self._run_point(point)
            if self._stopped:
                break
            # A sweep that is killed should have a summary too, at no more than a twentieth of its time.
            is_due = (now := time.monotonic()) > next_summary and not stop.out_of_time(stop.reserve)
            if self._team.leads and not self._all_refused and is_due:
                self._write_summary(final=False)
                next_summary = now + max(1, 20 * (time.monotonic() - now))
        if self._all_refused:
            return status.WRONG_JOB
        with self._team.together():
            written = self._team.from_leader(self._write_summary)
        if self._stopped:
            return STOPPED
        return status.FAILED if self._failures or (self._worked and not written) else status.DONE

    @property
    def _all_refused(self) -> bool:
        """Then nothing is written."""
        return not self._worked and set(self._failures) == {status.WRONG_JOB}

    def _time_is_up(self) -> bool:
        return bool(self._session.stop.signal or self._session.stop.out_of_time(0))

    def _stops_before(self, point: Point, seems_done: bool) -> bool:
        """Never before some work is done, or a requeued sweep might make no headway."""
        with self._team.together():
            time_is_up = bool(self._team.vote([self._time_is_up()])[0])
        if seems_done:
            return time_is_up
        self._stopped = self._worked and time_is_up
        if self._stopped and self._session.prints:
            write_line(f"stopped before {point.label}. The same command goes on.", sys.stderr)
        return self._stopped

    def _run_point(self, point: Point) -> None:
        self._abort_rule.instead = partial(self._abort_status, point, time.monotonic())
        try:
            state = self._session.run_point(point).state
        except Exception as error:
            self._failures.append(status.status_of(error))
            if self._team.leads:
                self._note_failure(point, error)
            return
        finally:
            free_memory()
        self._worked |= not state.startswith("already")
        self._stopped = state == "stopped"
        if self._team.leads:
            self._summary.note_run(point, None if state.endswith("effort") else not self._stopped)

    def _abort_status(self, point: Point, start: float, error: BaseException, waited: float) -> int | None:
        """The other points depend on waiting, so only ranks that seem to hang, or the wall time, end it."""
        time_is_up = self._session.stop.is_urgent(0)
        if not time_is_up and waited < max(_LEAST_PATIENCE, 10 * (time.monotonic() - start - waited)):
            return None
        self._note_failure(point, error)
        self._write_summary(final=False)
        return STOPPED if time_is_up and point is not self._session.request.points[-1] else status.FAILED

    def _note_failure(self, point: Point, error: BaseException) -> None:
        status.report_failure(error, f"{self._session.options.job}, {point.label}")
        self._summary.note_failure(point, report(error))

    def _write_summary(self, final: bool = True) -> bool:
        """Returns whether it could be written."""
        deadline = time.monotonic() + _SECONDS_FOR_A_HURRIED_SUMMARY

        def may_read() -> bool:
            return final and (time.monotonic() < deadline or not (self._stopped or self._time_is_up()))

        problem = None
        try:
            self._summary.write(may_read)
        except OSError as error:
            problem = f"warning: cannot write {self._summary.path}: {error.strerror}."
        if final and self._session.prints and self._session.options.index is None:
            write_line(self._summary.text(), sys.stdout)
        if final and problem:
            write_line(problem, sys.stderr)
        elif final and self._session.prints:
            write_line(f"summary: {self._summary.path}", sys.stdout)
        return problem is None
