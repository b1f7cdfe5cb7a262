"""Gather, merge and name the sums of all the measurements of a run."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fgsmpi.parallel.team import Team

from .measurement import Exchanging, Measurement, Sums

_SMALL_BYTES = 2**18
_MAXIMUM = "largest"
_SEPARATOR = "/"
"""Between a measurement's name and an array's. No observable has it in its name."""


def saved_sums(measurements: Sequence[Measurement], team: Team) -> dict[str, Sums]:
    """Of the present round, by measurement. All ranks call this, and only rank 0's answer counts."""
    totals = {m.name: m.save(team) if isinstance(m, Exchanging) else {} for m in measurements}
    small = []
    for m in measurements:
        for key, part in m.sums.items():
            if key != _MAXIMUM and part.dtype == float and part.nbytes < _SMALL_BYTES:
                small.append((m.name, key, part))
            else:
                totals[m.name][key] = team.max(part) if key == _MAXIMUM else team.collect(part)
    # On many ranks each exchange is expensive, so the small arrays travel as one.
    parcel = team.collect(np.concatenate([np.zeros(0), *(part.ravel() for *_, part in small)]))
    for name, key, part in small if team.leads else ():
        totals[name][key], parcel = parcel[: part.size].reshape(part.shape), parcel[part.size :]
    return totals


def restore_sums(measurements: Sequence[Measurement], sums: Mapping[str, Sums], team: Team) -> None:
    """Once a round has started, go on from what was saved of it. Only rank 0 is given that."""
    for measurement in measurements:
        saved = sums.get(measurement.name, {})
        measurement.sums |= {key: saved[key] for key in measurement.sums if key in saved}
        if isinstance(measurement, Exchanging):
            measurement.restore(saved, team)


def merged(first: dict[str, Sums], second: Mapping[str, Sums]) -> dict[str, Sums]:
    """The sums of two sets of trajectories together, in `first`. An array that only one has is kept."""
    for name in first.keys() & second.keys():
        for key, array in second[name].items():
            if key in first[name]:
                (np.maximum if key == _MAXIMUM else np.add)(first[name][key], array, out=first[name][key])
            else:
                first[name][key] = array.copy()
    return first


def flattened(sums: Mapping[str, Sums]) -> Sums:
    """As files hold them."""
    return {
        f"{name}{_SEPARATOR}{key}": array for name, arrays in sums.items() for key, array in arrays.items()
    }


def by_measurement(flat: Mapping[str, Any]) -> dict[str, Sums]:
    sums: dict[str, Sums] = {}
    for name, array in flat.items():
        measurement, _, key = name.partition(_SEPARATOR)
        sums.setdefault(measurement, {})[key] = array
    return sums
