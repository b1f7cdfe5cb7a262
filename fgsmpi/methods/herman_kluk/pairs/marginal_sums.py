"""A marginal density with its fringes, from the same pairs as an expectation value."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fgsmpi.diagnostics import noise
from fgsmpi.engine.ensemble import Ensemble
from fgsmpi.engine.measurement import Findings, Sums
from fgsmpi.model.observed import MarginalTrack
from fgsmpi.plugin_api.protocols import Packets
from fgsmpi.propagation.schedule import Schedule
from fgsmpi.result import cell

from .marginal_tiles import MarginalTiles
from .ordering import NormalOrder
from .pair_sums import PairSums

_MISSED_LIMIT = 0.01


class MarginalSums(PairSums):
    def __init__(self, track: MarginalTrack, ensemble: Ensemble, schedule: Schedule, plain: bool) -> None:
        super().__init__([track], ensemble, schedule, plain)
        self.name, self._track = f"observable {track.name}", track

    def _tiles_of(self, tracks: Sequence[Any], order: NormalOrder, probe: Packets) -> Any:
        return MarginalTiles(self._track, order, probe)

    def finish(self, sums: Sums, findings: Findings) -> None:
        super().finish(sums, findings)
        found = findings.observations[self._track.name]
        # The probability on the grid has an error bar of its own, since the cells' errors are correlated.
        totals = np.add.reduceat(sums["sums"], [0, 1], axis=-1) * [1, cell(found)]
        totals[..., 1] = totals[..., 0] - totals[..., 1]
        indices = np.searchsorted(self.pauses, self._steps[self._track][: len(found.time)])
        missed, error = self._estimate(sums | {"sums": totals}, indices, slice(1, 2), normalised=True)
        noise.check_missed(found, missed, _MISSED_LIMIT + 3 * error, findings)
        if "norm" not in findings.warnings:
            noise.check_noise(self._track, found.time, found.value, found.stderr, findings)
