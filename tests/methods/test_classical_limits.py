"""Where classical transport could go wrong unseen: rare events, high powers and fine structure."""

import math

import numpy as np
import pytest

from driving import run
from fgsmpi.engine.plan import Plan
from support import write

EPSILON = 0.01
GROUND_STATE = {"kind": "wkb", "amplitude": "exp(-sum(x[i]^2, i, 1, m)/(2*epsilon))", "phase": "0"}


def job(formula, tolerance=None, **tables):
    observable = {"kind": "expectation", "formula": formula} | ({"tolerance": tolerance} if tolerance else {})
    return {
        "system": {"epsilon": EPSILON},
        "potential": {"kind": "harmonic"},
        "initial": {"kind": "gaussian", "position": 0},
        "sampling": {"estimator": "classical"},
        "time": {"stop": 0},
        "observe": [observable],
    } | tables


def dissociation():
    initial = {"kind": "gaussian", "position": 0, "momentum": 0.75}
    potential = {"kind": "morse", "depth": 0.5}
    return job("x^2", 0.03, potential=potential, initial=initial, time={"stop": 200, "step": 0.25})


def silent_misses(document, expected, seeds):
    results = [run(document, {"sampling.seed": seed}) for seed in range(seeds)]
    far = 3 * document["observe"][0]["tolerance"]
    return sum(abs(r["expectation"].value.item() - expected) > far and not r.warnings for r in results)


@pytest.mark.parametrize(
    ("formula", "tolerance", "expected"),
    [
        ("heaviside(x - 0.3)", 3e-6, math.erfc(3) / 2),
        ("exp(70*x^2)", 0.1, 0.3**-0.5),
        ("abs(x)^-0.7", 3, EPSILON**-0.35 * math.gamma(0.15) / math.sqrt(math.pi)),
    ],
)
@pytest.mark.parametrize("seeds", [1, pytest.param(5, marks=pytest.mark.trial)])
def test_a_tolerance_waits_for_rare_events_and_heavy_tails(formula, tolerance, expected, seeds):
    assert silent_misses(job(formula, tolerance), expected, seeds) == 0


@pytest.mark.trial
def test_a_tolerance_waits_for_the_few_trajectories_that_dissociate():
    assert silent_misses(dissociation(), 1.40, 3) == 0  # from 2^19 trajectories and no tolerance


def test_a_light_tail_costs_no_trajectories_and_a_heavy_one_is_named():
    assert run(job("x^2", 1e-5)).trajectories == 32768
    (warning,) = run(job("exp(90*x^2)", 0.1), {"sampling.trajectories": 2048}).warnings
    assert "rare trajectories matter" in warning


def test_a_run_that_stopped_at_an_earlier_first_check_is_done(cli, monkeypatch):
    with monkeypatch.context() as then:
        then.setattr(Plan, "checks", lambda plan: [1024])
        assert "met with 1024" in cli(write(job("x^2", 1e-3))).stderr
    assert "already done" in cli("job.toml").stderr


@pytest.mark.parametrize(
    ("formula", "dimension", "expected"), [("x^4", 1, 0.75), ("x^2*p^2", 1, 0.25), ("x1^2*p2^2", 2, 0.25)]
)
def test_fourth_moments_of_a_state_that_is_one_packet_wide(formula, dimension, expected):
    document = job(formula, initial=GROUND_STATE, time={"stop": 1})
    result = run(document, {"system.dimension": dimension})
    assert result["expectation"].value.item() == pytest.approx(expected * EPSILON**2, rel=0.08)
    assert result.warnings == ()


def test_the_fourth_moment_of_an_excited_state_from_a_file():
    x = np.linspace(-1, 1, 256)
    np.savez("psi.npz", x1=x, psi=x * np.exp(-(x**2) / (2 * EPSILON)))
    result = run(job("x^4", initial={"kind": "file", "file": "psi.npz"}))
    assert result["expectation"].value.item() == pytest.approx(3.75 * EPSILON**2, rel=0.03)


@pytest.mark.parametrize(("formula", "dimension"), [("x^6", 1), ("x1^4", 5)])
def test_a_moment_that_the_corrections_miss_is_named(formula, dimension):
    result = run(
        job(formula, initial=GROUND_STATE), {"system.dimension": dimension, "sampling.trajectories": 4096}
    )
    assert any("finer than a packet" in text for text in result.warnings)


@pytest.mark.parametrize(
    ("formula", "settings", "warned"),
    [
        ("0.1*cos(2*x/epsilon)", {}, True),
        ("0.8*exp(-(x/0.005)^2)", {}, True),
        ("0.8*exp(-(x1/0.005)^2) + sum(x[i]^4, i, 2, m)", {"system.dimension": 20}, True),
        ("0.8*exp(-(x/0.3)^2)", {}, False),
        ("0.8*exp(-(x/0.3)^2)", {"initial.exponent": 0.01}, False),
        ("0.8*exp(-((x - 3)/0.005)^2)", {}, False),
    ],
)
def test_structure_that_is_finer_than_the_packets_is_named(formula, settings, warned):
    initial = {"kind": "gaussian", "position": -0.5, "momentum": 1}
    document = job("x1", potential={"kind": "formula", "formula": formula}, initial=initial, time={"stop": 1})
    result = run(document, {"sampling.trajectories": 256, "time.step": 0.002} | settings)
    assert any("structure along x1" in text for text in result.warnings) == warned
