"""Estimates and standard errors from R independent replicas, along the first dimension."""

from typing import Any

import numpy as np

from .arrays import Complexes, Floats


def mean_and_error(replicas: Complexes) -> tuple[Complexes, Floats]:
    """For complex values, the error is that of the modulus of the difference."""
    mean, count = replicas.mean(axis=0), len(replicas)
    return mean, np.sqrt(sum(np.abs(replica - mean) ** 2 for replica in replicas) / (count * (count - 1)))


def pair_means(cross: Floats, own: Floats | None) -> tuple[Floats, Floats]:
    """The mean of O_rs over pairs of replicas, and the same with each replica left out in turn.

    cross[r] is the sum of O_rs + O_sr over s ≠ r. With own[r] = O_rr the diagonal is kept.
    """
    count, total = len(cross), cross.sum(axis=0) / 2
    if own is None:
        return total / (count * (count - 1)), (total - cross) / ((count - 1) * (count - 2))
    total = total + own.sum(axis=0)
    return total / count**2, (total - cross - own) / (count - 1) ** 2


def jackknife_error(left_out: Floats) -> Floats:
    return np.sqrt((len(left_out) - 1) * left_out.var(axis=0))


def sum_by_replica(terms: Any, first: int, replicas: int) -> Any:
    """(replica, …), from the terms (n, …) of the trajectories numbered first, first + 1, …"""
    whole = len(terms) // replicas * replicas
    sums = terms[:whole].reshape(-1, replicas, *terms.shape[1:]).sum(axis=0)
    sums[: len(terms) - whole] += terms[whole:]
    return np.roll(sums, first % replicas, axis=0)
