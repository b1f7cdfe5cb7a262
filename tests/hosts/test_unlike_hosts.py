"""Every job gives one host's numbers on three that differ in BLAS kernel and in compiled code."""

import json
import re
import tomllib
from pathlib import Path

import numpy as np
import pytest

import fgsmpi
from fgsmpi.job.overrides import at_point, sweep_points, with_values
from problems import BAND_WITH_EQUAL_FREQUENCIES
from support import BIN, ROOT, every_observable, finish, write

pytestmark = [pytest.mark.hosts, pytest.mark.trial]

JOBS = {path.stem: path for path in [*ROOT.glob("jobs/*.toml"), *ROOT.glob("plugins/*/jobs/*.toml")]}
OWN = {
    "equal-frequencies": BAND_WITH_EQUAL_FREQUENCIES,
    "hermite-basis": every_observable(
        {"sampling.trajectories": 24000, "sampling.replicas": 12, "observe": [{"kind": "position"}]}
    ),
    "every-observable": every_observable(),
}
SMALLER = {
    "water-b3lyp": {"potential.arguments": {"method": "hf", "basis": "sto-3g"}},
    "hf": {"sampling": {"trajectories": 4, "replicas": 4}, "time.stop": "60 fs"},
    "water-direct": {"sampling": {"trajectories": 4, "replicas": 4}, "time.stop": "60 fs"},
    "example2-high": {"sampling.replicas": 4},
    "example2-low": {"sampling.replicas": 4},
    "exciton-transfer": {"time.stop": "200 fs"},
    "chain": {"time.stop": 10},
}
"""Beyond few trajectories."""
NOISY = ("hf", "water-direct", "formaldehyde-band")
"""The first two call a calculator at each step, whose iterations end elsewhere on another BLAS. The last has
unstable trajectories, which magnify rounding."""


def small(name):
    if name in OWN:
        return OWN[name]
    text = re.sub(r"(?m)^tolerance\b.*|, tolerance = [\d.e-]+", "", JOBS[name].read_text(encoding="utf-8"))
    job = tomllib.loads(text)
    job = at_point(job, (sweep_points(job) or [{}])[0])
    return with_values(job, {"sampling.trajectories": 16 if "levels" in job else 128} | SMALLER.get(name, {}))


@pytest.fixture(scope="module")
def runs(hosts):
    """The folder of all results, and each command's status."""
    folder, statuses = hosts.shared / "jobs", {}
    folder.mkdir()
    for beside in {path.parent for path in JOBS.values()}:
        for path in beside.iterdir():
            if path.is_file() and path.suffix not in (".toml", ".h5"):
                (folder / path.name).write_bytes(path.read_bytes())
    names = [*JOBS, *OWN]
    for name in names:
        write(small(name), folder / f"{name}.toml")

    def begin(stage, where, command):
        listed = folder / f"{stage}.json"
        listed.write_text(json.dumps({name: command(f"{folder}/{name}") for name in names}))
        driver = BIN / "python", Path(__file__).with_name("commands.py"), listed
        return stage, hosts.mpich(where, *driver) if "," in where else hosts.start("on", where, *driver)

    def end(*started):
        for stage, process in started:
            done = finish(process, timeout=900)
            (folder / f"{stage}.log").write_text(done.stderr)
            assert done.returncode == 0, done.stderr
            statuses[stage] = json.loads((folder / f"{stage}.done").read_text())

    def run(output, *more):
        return lambda job: [f"{job}.toml", "--output", f"{job}-{output}.h5", *more]

    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        # Runs that are compared begin on one kind, whose choice of a spectrum's axis the others take over.
        # The first also saves the molecules' force fields, which the others then read.
        end(begin("one", "node1", run("one")))
        end(
            begin("stopped", "node1", run("resumed", "--walltime", "0")),
            begin("seed", "node3", run("seed", "--set", "sampling.seed=11")),
        )
        end(begin("mixed", "node1,node2,node3", run("mixed")))

        def merge(job):
            return ["merge", f"{job}-one.h5", f"{job}-seed.h5", "--output", f"{job}-merged.h5"]

        end(begin("resumed", "node3", run("resumed")), begin("merged", "node2", merge))
    return folder, statuses


def largest_gap(first, second):
    """Relative to each observation's largest value, and in its error bars."""
    relative, in_bars = 0.0, 0.0
    for name, found in first.items():
        gap = np.nanmax(np.abs(found.value - second[name].value))
        np.testing.assert_array_equal(np.isnan(found.value), np.isnan(second[name].value))
        relative = max(relative, gap / max(np.nanmax(np.abs(found.value)), np.nanmax(found.stderr)))
        in_bars = max(in_bars, gap / (np.nanmax(found.stderr) or 1))
    return relative, in_bars


@pytest.mark.parametrize("name", [*JOBS, *OWN])
def test_a_job_mixes_resumes_and_merges_across_kinds(runs, name):
    folder, statuses = runs
    one = fgsmpi.load(folder / f"{name}-one.h5")
    expected = {"one": 0, "stopped": 75, "seed": 0, "mixed": 0, "resumed": 0, "merged": 0}
    assert {stage: status[name] for stage, status in statuses.items()} == expected
    assert f"({folder}/{name}-resumed.h5.checkpoint/" in (folder / "resumed.log").read_text()
    for stage in ("mixed", "resumed"):
        other = fgsmpi.load(folder / f"{name}-{stage}.h5")
        relative, in_bars = largest_gap(one, other)
        print(f"{name}, {stage}: {relative:.1g} of the value, {in_bars:.1g} error bars")
        assert other.ranks == (3 if stage == "mixed" else 1)
        assert in_bars < 0.01 if name in NOISY else relative < 1e-9
    merged = fgsmpi.load(folder / f"{name}-merged.h5")
    assert merged.trajectories == 2 * one.trajectories
