"""A thermal state ρ has no ψ, but it has an autocorrelation, which needs no second set of axes:

    C(t) = Tr[ρ exp(iH₀t/ε) exp(−iHt/ε)] = ∫ R exp(iS/ε) ⟨g(0)|ρ exp(iH₀t/ε)|g(t)⟩ dz/(2πε)^m.

The state gives the matrix element. Each trajectory keeps its starting point for that.
"""

import numpy as np

from fgsmpi.common.arrays import Complexes, Floats
from fgsmpi.common.statistics import sum_by_replica
from fgsmpi.engine.ensemble import Ensemble
from fgsmpi.engine.shard import Chunk
from fgsmpi.errors import JobError
from fgsmpi.problem.tracks import Track


def require_defined(key: str, track: Track) -> None:
    initial = track.setup.initial
    if not initial.is_mixed:
        return
    if not getattr(track.observable, "is_autocorrelation", False):
        raise JobError(
            f"{key}: {track.label} needs ψ, and a state with a temperature is mixed, so it has none. Observe "
            'an autocorrelation, a spectrum or a band; for mean values, use sampling.estimator = "classical".'
        )
    if not hasattr(initial.source, "correlations"):
        raise JobError(
            f"{key}: a state with both quanta and a temperature has no thermal autocorrelation. "
            "Leave one of them out."
        )


def thermal_sums(ensemble: Ensemble, chunk: Chunk, record: Floats, times: Floats) -> Complexes:
    """(time, replica). `record` is (time, row, trajectory), with the rows Q, P, Re factor and Im factor."""
    m = ensemble.setup.dimension
    with np.errstate(all="ignore"):
        terms = ensemble.setup.initial.source.correlations(chunk.kept.T, record[:, : 2 * m], times)
        terms *= (record[:, 2 * m] + 1j * record[:, 2 * m + 1]) * chunk.origin["weight"]
    # A lost trajectory counts zero.
    return sum_by_replica(np.where(np.isfinite(terms), terms, 0).T, chunk.numbers.start, ensemble.replicas).T
