"""[levels] of molecules, from a geometry file."""

from pathlib import Path

import numpy as np
import pytest
from ase import units
from ase.calculators.calculator import Calculator
from fgsmpi_ase import MoleculeOptions

import fgsmpi

JOBS = Path(__file__).parent.parent / "jobs"
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def test_a_direct_step_takes_6_plus_2m_force_calls(calls, monkeypatch):
    # With a costly calculator, the run pauses after every step.
    monkeypatch.setattr("fgsmpi.engine.pacing.LONGEST_LEG", 1)
    steps, trajectories = 45, 2 * 4  # The ground state has its own.
    settings = {"time.step": 40, "time.stop": 40 * steps, "levels.states": [[0, 1, 0]]}
    settings |= {"sampling.trajectories": 4, "sampling.replicas": 4}
    fgsmpi.run(JOBS / "water-direct.toml", overrides=settings)
    # The calls of the set-up are far fewer than one more a step would make.
    assert sum(calls) // (steps * trajectories) == 6 + 2 * 3


def test_a_direct_run_finds_the_fundamental_of_a_morse_bond():
    depth, steepness = 6.0, 2.2

    class Bond(Calculator):
        implemented_properties = ["energy", "forces"]

        def calculate(self, atoms, properties, changes):
            arm = atoms.positions[1] - atoms.positions[0]
            decay = np.exp(-steepness * (np.linalg.norm(arm) - 0.92))
            pull = 2 * depth * steepness * decay * (1 - decay) * arm / np.linalg.norm(arm)
            self.results = {"energy": depth * (1 - decay) ** 2, "forces": np.array([pull, -pull])}

    class Own(MoleculeOptions):
        def make_calculator(self):
            return Bond()

    class Plugin:
        @fgsmpi.hookimpl
        def fgsmpi_potentials(self):
            return {"own": Own}

    job = {
        "potential": {"kind": "own", "geometry": JOBS / "hf.xyz", "masses": [19, 2.014]},
        "levels": {},
        "sampling": {"trajectories": 4, "replicas": 4},
        "time": {"stop": 4000},
    }
    levels = fgsmpi.run(job, plugins=[Plugin()])["levels"]
    mass, well = 19 * 2.014 / 21.014 * 1822.888486, depth / units.Hartree
    omega = steepness * units.Bohr * np.sqrt(2 * well / mass)
    assert levels.harmonic == pytest.approx([omega * 219474.63], abs=0.5)
    exact = (omega - omega**2 / (2 * well)) * 219474.63
    assert levels.value == pytest.approx([exact], abs=3 * levels.stderr[0])
    curve = {"kind": "morse", "depth": well, "steepness": steepness * units.Bohr}
    compiled = fgsmpi.run(job | {"system": {"epsilon": 1, "mass": mass}, "potential": curve})["levels"]
    assert levels.value == pytest.approx(compiled.value * 219474.63, abs=0.2)
