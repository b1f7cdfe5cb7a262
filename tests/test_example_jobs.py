"""Each job in jobs/, as it is, against an independent value, and with no warning."""

import re

import numpy as np
import pytest

import fgsmpi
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
TESTED_ELSEWHERE = {
    "formaldehyde-levels": "methods/test_levels.py",
    "classical-chain": "methods/test_classical.py",
    "chain": "test_example_jobs.py",
    "hcl-stretch": "job/test_dataset_units.py",
}


@pytest.mark.parametrize("path", sorted(JOBS.glob("*.toml")), ids=lambda path: path.stem)
def test_each_job_says_how_to_run_it_and_has_a_test(path):
    assert re.search(rf"fgs-mpi jobs/{path.name} +\(about [\d.]+ (s|min)\)", path.read_text(encoding="utf-8"))
    if path.stem not in DISTANCES:
        assert path.stem in (JOBS.parent / "tests" / TESTED_ELSEWHERE[path.stem]).read_text(encoding="utf-8")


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


@pytest.mark.trial
def test_the_chain_has_its_mean_energy():
    """No grid holds ten dimensions. But ∫ E I(E) dE is ⟨H⟩, which for this Gaussian has a closed form."""
    result, epsilon, shift = fgsmpi.run(example("chain")), 0.1, 0.35
    energy, spectrum = result["spectrum"].axes["energy"], result["spectrum"].value
    mean = 10 * (shift**2 + epsilon) / 2 + 9 * 0.111803 * 2 * shift**3 / 3
    assert np.trapezoid(spectrum, energy) == pytest.approx(1, abs=0.01)
    assert np.trapezoid(energy * spectrum, energy) == pytest.approx(mean, rel=0.01)
    assert result.warnings == ()
