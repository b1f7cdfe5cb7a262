"""The defaults that depend on several tables."""

from pathlib import Path

import pytest

import fgsmpi
from fgsmpi.campaign.preparation import prepare
from fgsmpi.job.defaults import complete
from fgsmpi.job.reader import read_job
from fgsmpi.parallel.team import Team
from fgsmpi.plugin_api.options import tolerance_of
from support import small_job


def sampling_of(settings):
    return complete(read_job(small_job(settings), Path())).sampling


@pytest.mark.parametrize(
    ("settings", "batch"),
    [
        ({}, 16384),
        ({"system.dimension": 8}, 65536),
        ({"system.dimension": 300}, 2**50),
        ({"sampling.batch": 100}, 112),
        ({"sampling.replicas": 5}, 16385),
        ({"sampling.batch": "ALL"}, "all"),
        ({"sampling.estimator": "plain"}, "all"),
    ],
)
def test_the_batch(settings, batch):
    job = prepare(read_job(small_job(settings), Path()), Team())[0]
    assert job.sampling.batch == batch


def test_the_plain_estimator_refuses_a_batch():
    with pytest.raises(fgsmpi.JobError, match="sums all pairs"):
        sampling_of({"sampling.estimator": "plain", "sampling.batch": 64})


def test_a_tolerance_lifts_only_the_default_number_of_trajectories():
    assert sampling_of({"observe[1].tolerance": 0.1}).trajectories == 256
    assert sampling_of({"observe[1].tolerance": 0.1, "sampling": {}}).trajectories == 2**30
    assert sampling_of({"sampling": {}}).trajectories == 16384


def test_a_kind_with_a_tolerance_of_its_own_keeps_it():
    class Own(fgsmpi.ObservableOptions):
        tolerance: float = 0.5

    class Heir(Own):
        pass

    class Ordinary(fgsmpi.ObservableOptions):
        pass

    assert [tolerance_of(kind(tolerance=0.1)) for kind in (Own, Heir, Ordinary)] == [None, None, 0.1]


@pytest.mark.parametrize(
    ("name", "older"),
    [
        ("Herman_Kluk", {}),
        ("classical", {"sampling.estimator": "classical"}),
        ("mixed", {"sampling.estimator": "mixed"}),
    ],
)
def test_both_ways_to_name_a_method_are_one_job(name, older):
    common = {"sampling.quantum_axes": [1], "system.dimension": 2} if name == "mixed" else {}
    first, second = (read_job(small_job(common | each), Path()) for each in ({"method": name}, older))
    assert (first.method, first.fingerprint()) == (second.method, second.fingerprint())


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"method": "wigner"}, "method: must be 'herman-kluk', 'classical'"),
        ({"method": "classical", "sampling.estimator": "plain"}, 'no meaning for method = "classical"'),
        ({"method": "classical", "levels": {}}, r"\[levels\] has no meaning"),
        ({"method": "levels"}, "initial has no meaning"),
    ],
)
def test_a_method_that_does_not_fit_is_refused(settings, cause):
    with pytest.raises(fgsmpi.JobError, match=cause):
        read_job(small_job(settings), Path())
