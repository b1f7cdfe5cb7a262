"""Numbers that would be wrong without a word."""

import re
import tomllib

import numpy as np
import pytest

import fgsmpi
from driving import exact, run
from problems import MANY_MORSE_MODES
from support import small_job


def said(result, pattern):
    return [match for text in result.warnings if (match := re.search(pattern, text))]


def observable(built, calls=None):
    class Keys(fgsmpi.ObservableOptions):
        def build(self, setup):
            (calls if calls is not None else []).append(setup.dimension)
            return built

    class Hooks:
        @fgsmpi.hookimpl
        def fgsmpi_observables(self):
            return {"mine": Keys}

    return [Hooks()]


class AtTwoPoints(fgsmpi.LinearObservable):
    """ψ at 0 and 0.25 on the first axis, and 0 on the others, for γ = 1 and ε = `epsilon`."""

    def __init__(self, epsilon):
        self.epsilon = epsilon

    def values(self, packets):
        offset = np.outer([0, 0.25], np.eye(packets.position.shape[1])[0]) - packets.position[:, None]
        factors = np.exp((-(offset**2) / 2 + 1j * packets.momentum[:, None] * offset) / self.epsilon)
        return np.prod(factors * (np.pi * self.epsilon) ** -0.25, axis=2)


def test_whatever_is_lost_in_noise_says_so_and_from_when():
    grid = [[-3, 3, 31], *[0] * 11]
    observe = [{"kind": "autocorrelation", "every": 18}, {"kind": "spectrum"}]
    overlaps = run(MANY_MORSE_MODES | {"observe": observe})
    found = overlaps["autocorrelation"]
    assert np.abs(found.value).max() > 1
    (match,) = said(overlaps, r"'autocorrelation' is lost in noise from t = (\S+)\.")
    assert float(match[1]) == found.time[np.argmax(found.stderr > 0.2)] > 0
    assert said(overlaps, "'spectrum'.* lost in noise from t = ")
    observe = [
        {"kind": "mine"},
        {"kind": "position"},
        *({"kind": kind, "grid": grid} for kind in ("density", "wavefunction")),
    ]
    others = run(MANY_MORSE_MODES | {"observe": observe}, plugins=observable(AtTwoPoints(1)))
    assert all(said(others, f"'{name}'.* lost in noise|lost in noise.*'{name}'") for name in others)


def test_a_value_that_is_zero_by_symmetry_is_not_lost_in_noise():
    observe = [{"kind": "current", "grid": [[-1, 2, 200]], "times": [0]}, {"kind": "momentum", "times": [0]}]
    assert run(small_job({"observe": observe, "initial.momentum": 0})).warnings == ()


def kinked(formula, observe=None):
    settings = {"system.epsilon": 0.004, "potential.formula": formula, "time": {"stop": 2.5, "step": 0.01}}
    settings |= {"observe": observe or [{"kind": "wavefunction", "grid": [[-2.5, 1, 2048]]}]}
    return run(small_job(settings | {"initial.momentum": 0, "sampling.trajectories": 8192}))


def test_crossing_a_kink_is_named_with_its_time_and_shows_in_the_norm_on_a_grid():
    result = kinked("abs(x)")
    (match,) = said(result, r"cross a kink.* from t = (\S+),")
    assert float(match[1]) == pytest.approx(np.sqrt(2 * 1.7 * 0.6), abs=0.3)
    (match,) = said(result, r"the norm is (\S+) ±")
    on_grid = np.sum(np.abs(result["wavefunction"].value) ** 2) * 3.5 / 2047
    assert float(match[1]) == pytest.approx(on_grid, abs=0.03)
    assert said(kinked("x^2 + max(0, -x)^2", [{"kind": "autocorrelation"}]), "cross a kink")


@pytest.mark.parametrize("formula", ["abs(x + 5)/4", "abs(x)^3"])
def test_a_kink_that_is_out_of_reach_or_smooth_is_no_trouble(formula):
    assert kinked(formula).warnings == ()


def test_an_autocorrelation_beyond_its_bound_is_named():
    settings = {"potential.formula": "x^2/2 + x^4", "initial.position": 0, "initial.momentum": 0}
    settings |= {
        "time": {"stop": 20, "step": 0.05},
        "sampling.trajectories": 8192,
        "sampling.frozen_exponent": 0.1,
    }
    result = run(small_job(settings | {"observe": [{"kind": "autocorrelation"}]}))
    assert np.abs(result["autocorrelation"].value).max() > 1.1
    assert said(result, "'autocorrelation' is beyond its bound from t = ")


def test_a_search_for_a_step_that_gives_up_says_so():
    job = small_job({"potential.formula": "abs(x)", "time": {"stop": 2.5}, "system.epsilon": 0.001})
    assert said(run(job, {"sampling.trajectories": 16}), "search for a time step gave up")


@pytest.mark.parametrize(
    ("potential", "momentum", "observed", "warned"),
    [
        ({"kind": "torsion"}, 5, "autocorrelation", True),
        ({"kind": "formula", "formula": "0.3*cos(3*x)"}, -5, "spectrum", True),
        ({"kind": "formula", "formula": "0.3*cos(2*pi*x/1.7)"}, 1.6, "autocorrelation", True),
        ({"kind": "formula", "formula": "cos(x/2) + 0.4*cos(1.5*x + 1)"}, -8, "autocorrelation", True),
        ({"kind": "formula", "formula": "0.1*cos(x/2)"}, 3, "autocorrelation", False),
        ({"kind": "formula", "formula": "0.3*cos(3*x)"}, 1.5, "autocorrelation", False),
        ({"kind": "formula", "formula": "0.3*cos(3*x) + 0.01*x"}, 5, "autocorrelation", False),
        ({"kind": "torsion"}, 1.5, "autocorrelation", False),
        ({"kind": "torsion"}, 5, "position", False),
        ({"kind": "free"}, 5, "autocorrelation", False),
    ],
)
def test_an_overlap_after_a_full_turn(potential, momentum, observed, warned):
    settings = {"potential": potential, "initial.momentum": momentum, "time": {"stop": 4, "step": 0.05}}
    assert bool(said(run(small_job(settings | {"observe": [{"kind": observed}]})), "gone round x1")) == warned


def test_the_default_times_are_even_beside_another_observable():
    job = small_job(
        {"observe[1].every": 0.35, "time": {"stop": 1, "step": 0.15}, "sampling.trajectories": 4096}
    )
    result = run(job)
    np.testing.assert_allclose(result["autocorrelation"].time, np.linspace(0, 1, 8), atol=1e-14)
    assert result["position"].time.tolist() == [0, 0.35, 0.7]
    np.testing.assert_allclose(
        result["autocorrelation"].value, exact(job)["autocorrelation"].value, atol=0.01
    )


def test_a_linear_observable_is_not_taken_for_an_overlap_and_is_built_once():
    settings = {"observe": [{"kind": "mine"}], "time.stop": 0, "sampling.trajectories": 4096}
    job, calls = small_job(settings | {"initial": {"kind": "gaussian", "position": 0}}), []
    result = run(job, plugins=observable(AtTwoPoints(0.02), calls))
    expected = (np.pi * 0.02) ** -0.25 * np.exp(-(np.array([0, 0.25]) ** 2) / 0.04)
    np.testing.assert_allclose(result["mine"].value[0], expected, atol=4e-3)
    assert (tomllib.loads(result.job)["sampling"]["power"], calls) == (1, [1])


class MeanOverTime(AtTwoPoints, fgsmpi.SeriesObservable):
    def transform(self, times, series):
        return series.mean(axis=1)


def test_a_series_is_observed_at_every_step_unless_told_otherwise():
    job = small_job({"observe": [{"kind": "mine"}], "sampling.frozen_exponent": 1})
    history = run(job, {"observe[1].every": 0.1}, observable(AtTwoPoints(0.02)))["mine"].value
    np.testing.assert_allclose(
        run(job, plugins=observable(MeanOverTime(0.02)))["mine"].value, history.mean(axis=0)
    )
    with pytest.raises(fgsmpi.JobError, match="needs at least two times"):
        run(job, {"observe[1].times": [1]}, observable(MeanOverTime(0.02)))


def test_trouble_at_the_start_is_not_blamed_on_the_stop():
    observe = [{"kind": "autocorrelation"}, {"kind": "wavefunction", "grid": [[0, 1, 9], *[0.6] * 11]}]
    settings = {"system.dimension": 12, "time.stop": 0, "sampling.frozen_exponent": 30, "observe": observe}
    noisy = run(small_job(settings))
    assert said(noisy, "lost in noise from t = 0.*frozen_exponent")
    initial = {"kind": "wkb", "amplitude": "exp(-4*x^2 - 30*x^4)", "phase": "0", "overlap": "local"}
    settings = {"system.epsilon": 0.15, "initial": initial, "time.stop": 0, "observe": [{"kind": "norm"}]}
    rough = run(small_job(settings | {"sampling": {"trajectories": 4096, "frozen_exponent": 1}}))
    assert said(rough, "the norm is .* at t = 0.* Raise sampling.frozen_exponent")
    assert not said(noisy, "earlier") + said(rough, "earlier")
