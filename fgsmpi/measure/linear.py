"""Linear observables: a sum for each replica, over many times, and then one allreduce."""

from collections.abc import Sequence

import numpy as np

from fgsmpi.common.arrays import Indices
from fgsmpi.extension.guards import call, finite, shaped
from fgsmpi.extension.observables import LinearObservable, SeriesObservable
from fgsmpi.extension.protocols import Packets
from fgsmpi.parallel.team import Team
from fgsmpi.sampling.shard import Batch, Ensemble, pieces

from .statistics import mean_and_error
from .tracks import Track

_VALUES_AT_ONCE = 2**20


class LinearSums:
    """For the observations that are due up to the step `last`."""

    def __init__(self, tracks: Sequence[Track], ensemble: Ensemble, last: int) -> None:
        self._ensemble = ensemble
        self._due = []
        for track in tracks:
            steps = track.steps[track.count : np.searchsorted(track.steps, last, side="right")]
            if isinstance(track.observable, LinearObservable) and len(steps):
                slots = {step: slot for slot, step in enumerate(steps.tolist())}
                self._due.append(
                    (track, slots, np.zeros((ensemble.replicas, len(steps), *track.shape), complex))
                )
        self.steps: Indices = np.array(
            sorted({step for _, slots, _ in self._due for step in slots}), dtype=int
        )

    def add(self, step: int, batch: Batch) -> None:
        for track, slots, sums in self._due:
            if step not in slots:
                continue
            for rows in pieces(slice(0, len(batch.weight)), max(_VALUES_AT_ONCE // sums[0, 0].size, 1)):
                packets = Packets(
                    batch.packets.position[rows], batch.packets.momentum[rows], batch.packets.time
                )
                values = call(track.label, track.observable.values, packets)
                values = shaped(track.label, values, (len(packets), *track.shape))
                finite(track.label, values, packets.position, packets.time)
                replica = batch.replica[rows]
                starts = np.flatnonzero(np.diff(replica, prepend=-1))
                terms = (values.T * batch.weight[rows]).T
                sums[replica[starts], slots[step]] += np.add.reduceat(terms, starts)

    def finish(self, team: Team) -> None:
        for track, _, sums in self._due:
            replicas = team.sum(sums) / self._ensemble.replica_size
            value, stderr = mean_and_error(replicas)
            series = isinstance(track.observable, SeriesObservable)
            track.append(replicas.swapaxes(0, 1) if series else value, stderr, keep=team.leads)
