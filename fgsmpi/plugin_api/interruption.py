"""Leave a piece of work between two calls of an expensive potential, when the run has to stop."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

from fgsmpi.common.arrays import Floats
from fgsmpi.plugin_api.checked import CheckedPotential


class InterruptedWorkError(Exception):
    """The run has to stop now. The work in hand is dropped, and done again when the run resumes."""


class InterruptiblePotential(CheckedPotential):
    must_stop: Callable[[], bool] | None = None
    _may_stop = False

    @contextlib.contextmanager
    def stoppable(self) -> Iterator[None]:
        """In this block, any call may raise InterruptedWorkError. So it must change nothing that is kept."""
        self._may_stop = True
        try:
            yield
        finally:
            self._may_stop = False

    def _ask(self, method: str, x: Floats, t: float) -> Any:
        if self._may_stop and self.must_stop and self.must_stop():
            raise InterruptedWorkError
        return super()._ask(method, x, t)
