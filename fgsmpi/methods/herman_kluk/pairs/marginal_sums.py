"""A marginal density with its fringes, from the same pairs as an expectation value."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fgsmpi import Packets
from fgsmpi.diagnostics import noise
from fgsmpi.engine import Ensemble, Findings, Schedule, Sums
from fgsmpi.model.checked_observable import CheckedObservable
from fgsmpi.result import cell

from .marginal_tiles import MarginalTiles
from .ordering import NormalOrder
from .pair_sums import PairSums

_MISSED_LIMIT = 0.01


class MarginalSums(PairSums):
    def __init__(
        self, observable: CheckedObservable, ensemble: Ensemble, schedule: Schedule, plain: bool
    ) -> None:
        super().__init__([observable], ensemble, schedule, plain)
        self.name, self._observable = f"observable {observable.name}", observable

    def _tiles_of(self, observables: Sequence[Any], order: NormalOrder, probe: Packets) -> Any:
        return MarginalTiles(self._observable, order, probe)

    def finish(self, sums: Sums, findings: Findings) -> None:
        super().finish(sums, findings)
        found = findings.observations[self._observable.name]
        # The probability on the grid has an error bar of its own, since the cells' errors are correlated.
        totals = np.add.reduceat(sums["sums"], [0, 1], axis=-1) * [1, cell(found)]
        totals[..., 1] = totals[..., 0] - totals[..., 1]
        indices = np.searchsorted(self.pauses, self._steps[self._observable][: len(found.time)])
        missed, error = self._estimate(sums | {"sums": totals}, indices, slice(1, 2), normalised=True)
        noise.check_missed(found, missed, _MISSED_LIMIT + 3 * error, findings)
        if "norm" not in findings.warnings:
            noise.check_noise(self._observable, found.time, found.value, found.stderr, findings)
