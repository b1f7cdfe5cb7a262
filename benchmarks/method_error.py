"""What the estimates of the method's error, and the check for fine structure, add to each job of jobs/.

A short run comes first, so that compiling is left out.
"""

import functools
import inspect
import time
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

from fgsmpi.diagnostics.fine_structure import FineStructure
from fgsmpi.diagnostics.probes import ErrorProbes
from fgsmpi.methods.herman_kluk.second_order_probes import SecondOrderProbes
from tests.driving import JOBS, example, run

from .timing import print_table

_PARTS = (
    (ErrorProbes, "add"),
    (ErrorProbes, "review"),
    (SecondOrderProbes, "_respond"),
    (FineStructure, "add"),
)


def _timed(method: Callable[..., Any], spent: list[float]) -> Callable[..., Any]:
    @functools.wraps(method)
    def call(*arguments: Any) -> Any:
        start, returned = time.process_time(), method(*arguments)
        returned = list(returned) if inspect.isgenerator(returned) else returned
        spent.append(time.process_time() - start)
        return returned

    return call


def _rows() -> Iterator[list[Any]]:
    for path in sorted(JOBS.glob("*.toml")):
        job, spent = example(path.stem), list[float]()
        if "sweep" in job or "levels" in job:
            continue
        run(job, {"sampling.trajectories": 1024})
        patches = [mock.patch.object(kind, name, _timed(getattr(kind, name), spent)) for kind, name in _PARTS]
        with patches[0], patches[1], patches[2], patches[3]:
            start, result = time.process_time(), run(job)
        rest = time.process_time() - start - sum(spent)
        yield [path.stem, rest, sum(spent), f"{sum(spent) / rest:.0%}", len(result.warnings)]


def main() -> None:
    print_table("The method's error", ["job", "without, s", "added, s", "share", "warnings"], _rows())
