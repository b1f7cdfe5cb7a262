"""A team on an MPI communicator, which no failure leaves hanging.

Every exchange starts with a roll call. A rank that has failed answers the others' next roll call
with its failure, so all learn of it at the same point and no rank waits in some other operation.
"""

import contextlib
import functools
import math
import os
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from mpi4py import MPI

from fgsmpi.errors import JobError, RunError, report

from .team import MOST_VOTES, AbortStatus, Team, Value, Visit

_LARGEST_MESSAGE = 2**24


class _PeerFailedError(Exception):
    pass


class MpiTeam(Team):
    def __init__(self, communicator: Any, abort_status: AbortStatus | None = None) -> None:
        """Without `abort_status`, a failed rank waits for the others however long they take."""
        self._communicator = communicator.Dup()
        self._abort_status = abort_status
        self.rank, self.size = communicator.rank, communicator.size
        node = self._communicator.Split_type(MPI.COMM_TYPE_SHARED)
        self.ranks_on_node, self.leads_node = node.size, node.rank == 0
        node.Free()

    def close(self) -> None:
        self._communicator.Free()

    def _first_failed_rank(self, error: BaseException | None = None, votes: Any = None) -> int:
        """The roll call. It also takes the largest `votes`, in place. Returns `size` if all is well."""
        votes = np.full(MOST_VOTES + 1, -np.inf) if votes is None else votes
        votes[-1] = -self.size if error is None else -self.rank
        request = self._communicator.Iallreduce(MPI.IN_PLACE, votes, MPI.MAX)
        start = time.monotonic()
        while not request.Test():
            waited = time.monotonic() - start
            if error is not None and self._abort_status:
                # Staggered, so that the first to give up is most likely the only one to report.
                status = self._abort_status(error, waited - 0.25 * math.log2(1 + self.rank))
                if status is not None:
                    time.sleep(0.2)  # for the launcher to forward the report
                    self._communicator.Abort(status)
            if waited > 0.02:
                time.sleep(2e-4)
            else:
                os.sched_yield()
        return int(-votes[-1])

    def _roll_call(self, votes: Any = None) -> None:
        failed = self._first_failed_rank(None, votes)
        if failed < self.size:
            raise _PeerFailedError(failed)

    def vote(self, numbers: Sequence[float]) -> list[float]:
        votes = np.full(MOST_VOTES + 1, -np.inf)
        votes[:MOST_VOTES][: len(numbers)] = numbers
        self._roll_call(votes)
        return list(votes[: len(numbers)].tolist())

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        try:
            yield
            self._roll_call()
        except _PeerFailedError as peer:
            # Only some ranks have failed, so it matters which: one node may lack a file, for example.
            wrong_job, text, label = self._communicator.bcast(None, root=peer.args[0])
            raise (JobError if wrong_job else RunError)(f"on {label}: {text}") from None
        except BaseException as error:
            failed = self._first_failed_rank(error)
            wrong_job, text, label = self._communicator.bcast(
                (isinstance(error, JobError), report(error), self.label), root=failed
            )
            if wrong_job and self.ranks_on_node < self.size:
                raise JobError(f"on {label}: {text}") from error
            if wrong_job != isinstance(error, JobError):
                raise (JobError if wrong_job else RunError)(text) from error
            raise

    def _reduce(self, array: Any, operation: Any, to_all: bool = True) -> Any:
        own = np.ascontiguousarray(array).reshape(-1)
        total = np.empty_like(own) if to_all or self.leads else own[:0]
        most, least = self.vote([own.nbytes, -own.nbytes])
        if most != -least:
            raise RunError(f"the ranks' sums differ in size, from {-least:.0f} to {most:.0f} bytes.")
        for start in range(0, len(own), _LARGEST_MESSAGE):
            part = slice(start, start + _LARGEST_MESSAGE)
            if to_all:
                _finish([self._communicator.Iallreduce(own[part], total[part], operation)])
            else:
                _finish(
                    [self._communicator.Ireduce(own[part], total[part] if self.leads else None, operation)]
                )
        return total.reshape(array.shape) if to_all or self.leads else None

    def sum(self, array: Any) -> Any:
        return self._reduce(array, MPI.SUM)

    def max(self, array: Any) -> Any:
        return self._reduce(array, MPI.MAX)

    def collect(self, array: Any) -> Any:
        return self._reduce(array, MPI.SUM, to_all=False)

    def from_leader(self, compute: Callable[[], Value]) -> Value:
        from mpi4py.util.pkl5 import Intracomm  # passes objects of more than 2 GB

        outcome = compute() if self.leads else None
        self._roll_call()
        return Intracomm(self._communicator).bcast(outcome)

    def first(self, message: str | None) -> str | None:
        rank = -int(self.vote([-self.size if message is None else -self.rank])[0])
        return None if rank == self.size else self._communicator.bcast(message, root=rank)

    def ring(self, buffer: Any, group: range, visit: Visit) -> None:
        incoming, place, failure = np.empty_like(buffer), group.index(self.rank), None
        self._roll_call()
        for hops_left in reversed(range(len(group))):
            requests = []
            if hops_left:
                requests.append(self._communicator.Irecv(incoming, group[place - 1]))
                requests.append(self._communicator.Isend(buffer, group[(place + 1) % len(group)]))
            try:
                if failure is None:
                    visit(buffer, not hops_left, functools.partial(MPI.Request.Testall, requests))
            except BaseException as error:
                failure = error  # The others still need their buffers passed on.
            _finish(requests)
            buffer, incoming = incoming, buffer
        if failure is not None:
            raise failure


def _finish(requests: list[Any]) -> None:
    # MPI's own wait spins, which starves the other ranks when there are more than cores.
    while not MPI.Request.Testall(requests):
        os.sched_yield()
