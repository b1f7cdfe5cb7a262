"""What the rare trajectories that a sample lacks may add to a mean.

An error bar knows only the values that were drawn. Each replica's most extreme one tells of the rest: if
P(|f| > y) falls as y^(−1/ξ), their logarithms spread by about ξ. The values beyond the largest then add
about ξ/(1 − ξ) times that one, over M. For a normal distribution, ξ is near zero.
"""

import numpy as np

from fgsmpi.common.arrays import Floats

_LIGHT, _MOST_LARGEST = 0.2, 10
"""The spread of an exponential tail. The factor rises steeply past it, since ξ is known only roughly, and a
run ends at the first check that happens to look good. But it has a bound, so that a run does end."""
_UNSEEN_EVENTS = 3
"""So many may be expected where none was drawn."""


def extremes_by_replica(values: Floats, first: int, replicas: int) -> Floats:
    """The largest f and −f, (time, replica, value, 2), from f, (time, value, n).

    `first` is the number of the first trajectory.
    """
    parts = (values[..., (replica - first) % replicas :: replicas] for replica in range(replicas))
    pairs = [(part.max(-1, initial=-np.inf), -part.min(-1, initial=np.inf)) for part in parts]
    return np.transpose(pairs, (2, 0, 3, 1))


def hidden_errors(extremes: Floats, mean: Floats, stderr: Floats, count: int, may_jump: bool) -> Floats:
    """(time, value). A function that `may_jump` is taken to do so by 1, where the sample says too little."""
    distances = np.max(extremes - np.stack([mean, -mean], axis=-1)[:, None], axis=-1)
    with np.errstate(all="ignore"):
        # Replicas that agree exactly have seen no event, or by chance the same number of them.
        spread = np.where(stderr > 1e-14 * np.abs(mean), np.log(distances).std(axis=1, ddof=1), np.inf)
        factor = np.fmin((spread / _LIGHT) ** 3, _MOST_LARGEST)
        return np.fmax(factor * distances.max(axis=1), _UNSEEN_EVENTS * may_jump * ~(spread < 1)) / count
