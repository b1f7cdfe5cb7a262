"""The ways to turn trajectories into numbers, a file for each."""

from fgsmpi.engine.method import Estimator
from fgsmpi.job.definition import Job

from .classical import ClassicalTransport
from .herman_kluk import HermanKluk
from .levels import Levels


def estimator_for(job: Job) -> Estimator:
    """`job` has been through `prepare`."""
    if job.levels:
        return Levels(job)
    return ClassicalTransport(job) if job.sampling.estimator == "classical" else HermanKluk(job)
