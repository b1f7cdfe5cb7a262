"""Each job in jobs/, as it is, against an independent value, and with no warning."""

import re
import runpy
from pathlib import Path

import pytest

from driving import JOBS, distances, exact, example, run
from fgsmpi.job.overrides import at_point, sweep_points

DISTANCES = {
    "quickstart": {"wavefunction": 3e-3, "position": 1e-4},
    "example1-harmonic": {"wavefunction": 3e-3},
    "example1-torsion": {"wavefunction": 3e-3},
    "example2-low": {"density": 0.1},
    "example2-high": {"density": 0.1},
    "example3": {"wavefunction": 0.01, "current": 0.01},
    "example4-free": {"wavefunction": 0.01},
    "example4-harmonic": {"wavefunction": 0.01},
    "example5": {"position": 4e-3, "momentum": 4e-3},
    "branches": {"wavefunction": 0.01},
    "superposition": {"wavefunction": 0.01},
    "epsilon-sweep": {"position": 0.01, "x2": 0.01},
    "morse-spectrum": {"autocorrelation": 0.06},
}
"""The most that each observable may be from `fgs-mpi reference` at any time: in L², on a grid."""
SLOW = ("example2-low", "example2-high", "epsilon-sweep", "morse-spectrum")
OWN_TESTS = Path(__file__).with_name("examples")
"""For a job that no grid holds: a file of its name, whose `check(job, cli)` runs it."""


@pytest.mark.parametrize("path", sorted(JOBS.glob("*.toml")), ids=lambda path: path.stem)
def test_each_job_says_how_to_run_it_and_has_a_check(path):
    assert re.search(rf"fgs-mpi jobs/{path.name} +\(about [\d.]+ (s|min)\)", path.read_text(encoding="utf-8"))
    assert path.stem in DISTANCES or (OWN_TESTS / f"{path.stem}.py").exists()


def own_tests():
    for path in sorted(OWN_TESTS.glob("*.py")):
        module = runpy.run_path(str(path))
        yield pytest.param(path.stem, module["check"], id=path.stem, marks=module.get("MARKS", ()))


@pytest.mark.parametrize(("name", "check"), list(own_tests()))
def test_against_a_value_of_its_own(cli, name, check):
    check(JOBS / f"{name}.toml", cli)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.trial] * (name in SLOW)) for name in DISTANCES]
)
def test_against_the_reference(name):
    for point in sweep_points(example(name)) or [{}]:
        job = at_point(example(name), point)
        result, reference = run(job), exact(job, tolerance=1e-3)
        assert result.warnings == ()
        for observable, bound in DISTANCES[name].items():
            assert max(distances(result, reference, observable)) < bound, observable
