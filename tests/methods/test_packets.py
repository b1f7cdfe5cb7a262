"""The observable `packets`, and ψ from it."""

import numpy as np
import pytest

import fgsmpi
from driving import run
from fgsmpi.engine import plan as planning
from support import PROGRAM, assert_same, every_observable, launch, small_job, write

GRID = [[-1, 1.2, 9], [-1.1, 0.6, 7]]
POINTS = np.stack(np.meshgrid(*(np.linspace(*span) for span in GRID), indexing="ij"), -1).reshape(-1, 2)


def job_with(settings=None):
    observe = [{"kind": "packets", "every": 0.5}, {"kind": "wavefunction", "grid": GRID, "every": 0.5}]
    common = {"observe": [*observe, {"kind": "norm"}], "sampling.batch": 160, "time.step": 0.25}
    return every_observable(common | (settings or {}))


def assert_gives_the_grids_psi(result):
    packets, grid = result["packets"], result["wavefunction"]
    for time, psi in zip([0, 0.5, None], grid.value, strict=True):
        np.testing.assert_allclose(packets.wavefunction(POINTS, time), psi.ravel(), atol=1e-11)
    assert packets.position.shape == packets.momentum.shape == (3, result.trajectories, 2)
    np.testing.assert_array_equal(packets.replica, np.arange(result.trajectories) % 8)


@pytest.mark.parametrize("order", [1, 2])
def test_a_loaded_file_gives_psi_and_every_command_takes_it(cli, order):
    assert cli(write(job_with({"sampling.order": order}))).returncode == 0
    result = fgsmpi.load("job.h5")
    assert_gives_the_grids_psi(result)
    assert result["packets"].to_xarray()["position"].dims == ("time", "trajectory", "axis")
    assert "mean |w|" in cli("show", "job.h5").stdout
    assert "packets is not compared" in cli("compare", "job.h5", "job.h5").stdout
    last = cli("show", "job.h5", "--csv", "packets").stdout.splitlines()[-1].split(",")
    assert (last[:3], float(last[-1])) == (["1.0", "367", "7"], result["packets"].momentum[-1, -1, 1])
    assert order == 2 or cli("plot", "job.h5").returncode == 0


def test_stops_rounds_ranks_and_going_on_change_nothing(cli, stop_after, monkeypatch):
    fresh = run(job_with({"sampling.trajectories": 600}))
    monkeypatch.setattr(planning, "ROUND_BYTES", 1)
    statuses = []
    while 0 not in statuses:
        stop_after(3)
        statuses.append(cli(write(job_with())).returncode)
    assert statuses.count(75) == len(statuses) - 1 > 3
    stop_after(2)
    assert cli(write(job_with({"sampling.trajectories": 600}))).returncode == 75
    assert launch(3, PROGRAM, "job.toml").returncode == 0
    result = fgsmpi.load("job.h5")
    assert_same(result, fresh, 1e-12)
    assert_gives_the_grids_psi(result)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kept_bytes", [10**8, 0], ids=["by sums", "by values"])
def test_merging_joins_the_lists(monkeypatch, kept_bytes):
    monkeypatch.setattr(planning, "KEPT_BYTES", kept_bytes)
    parts = [run(job_with({"sampling.seed": s, "sampling.trajectories": n})) for s, n in ((7, 64), (2, 200))]
    both = fgsmpi.merge(parts)
    assert any("values were pooled" in note for note in both.notes) == (kept_bytes == 0)
    assert_gives_the_grids_psi(both)


def test_mistakes_are_named(cli):
    too_many = cli("check", write(job_with({"sampling.trajectories": 10**7})))
    assert (too_many.returncode, "1.44 GB" in too_many.stderr) == (2, True)
    for settings, text in [
        ({"observe[1].tolerance": 0.1}, "no error bar"),
        ({"sampling.estimator": "classical"}, "phase of ψ"),
    ]:
        with pytest.raises(fgsmpi.JobError, match=text):
            run(small_job({"observe": [{"kind": "packets"}]}), settings)
    result = run(job_with())
    for name, arguments, text in [
        ("packets", (POINTS, 0.4), "nearest is 0.5"),
        ("packets", (POINTS.T,), r"expected \(n, 2\)"),
        ("norm", (POINTS,), "holds no packets"),
    ]:
        with pytest.raises(fgsmpi.JobError, match=text):
            result[name].wavefunction(*arguments)
