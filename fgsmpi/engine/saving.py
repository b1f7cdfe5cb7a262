"""Bring the sums of a round to rank 0."""

from collections.abc import Sequence

import numpy as np

from fgsmpi.parallel.team import Team

from .measurement import Measurement, Sums

_SMALL_BYTES = 2**18


def saved_sums(measurements: Sequence[Measurement], team: Team) -> dict[str, Sums]:
    """By measurement. All ranks call this, and only rank 0's answer counts."""
    rest = {m.name: m.save(team) for m in measurements}
    parts = {(m.name, key): array for m in measurements for key, array in m.parts().items()}
    # On many ranks each exchange is dear, so the small arrays travel as one.
    small = {name: part for name, part in parts.items() if part.dtype == float and part.nbytes < _SMALL_BYTES}
    totals = {name: team.collect(part) for name, part in parts.items() if name not in small}
    parcel = team.collect(np.concatenate([np.zeros(0), *(part.ravel() for part in small.values())]))
    if not team.leads:
        return rest
    pieces = np.split(parcel, np.cumsum([part.size for part in small.values()], dtype=int))
    totals |= {name: piece.reshape(small[name].shape) for name, piece in zip(small, pieces, strict=False)}
    return {m.name: {key: totals[m.name, key] for key in m.parts()} | rest[m.name] for m in measurements}
