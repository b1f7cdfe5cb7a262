"""WKB data and mixtures."""

import re

import numpy as np
import pytest

import fgsmpi
from driving import distances, exact, example, plan, run
from support import every_observable, small_job

BUMP = "(50/pi)^(1/4) * exp(-25*(x - 0.5)^2)"


def wkb(amplitude, phase, **keys):
    return {"kind": "wkb", "amplitude": amplitude, "phase": phase, **keys}


def at_the_start(initial, grid, count=16384, **system):
    observe = [{"kind": "wavefunction", "grid": grid}]
    job = {"initial": initial, "time.stop": 0, "sampling.trajectories": count, "observe": observe}
    return small_job(job | {f"system.{key}": value for key, value in system.items()})


def test_wkb_and_mixture_agree_on_multivalued_data_and_list_its_branches():
    job = example("branches", {"sampling.trajectories": 1024})
    mixture, plain = run(job), run(job, {"initial.kind": "wkb"})
    assert distances(mixture, plain) == [0]
    branches = [re.search(r"from (\S+) to (\S+)\): share (\S+)", note) for note in mixture.notes]
    low, _, shares = np.array([match.groups() for match in branches if match], dtype=float).T
    assert shares.sum() == pytest.approx(1, abs=1e-3)
    np.testing.assert_allclose(np.cos(10 * low[1:]), 0, atol=0.02)


@pytest.mark.parametrize(
    ("amplitude", "phase", "expected"),
    [
        ("3*exp(-8*x^2)", "0.7*x", lambda x: 3 * np.exp(-8 * x**2 + 35j * x)),
        ("x*exp(-6*x^4)", "x^3/6", lambda x: x * np.exp(-6 * x**4 + 50j * x**3 / 6)),
        ("sech(9*x)", "0", lambda x: 1 / np.cosh(9 * x)),
        (
            "exp(-40*(x - 1)^2) - 0.5*exp(-30*(x + 1)^2)",
            "-0.2*x^2",
            lambda x: (np.exp(-40 * (x - 1) ** 2) - 0.5 * np.exp(-30 * (x + 1) ** 2)) * np.exp(-10j * x**2),
        ),
    ],
)
def test_any_amplitude_is_used_as_given(amplitude, phase, expected):
    job = at_the_start(wkb(amplitude, phase), [[-2, 2, 801]])
    found, psi = (
        run(job, {"sampling.frozen_exponent": 1.6})["wavefunction"].value[0],
        expected(np.linspace(-2, 2, 801)),
    )
    assert np.linalg.norm(found - psi) < 0.015 * np.linalg.norm(psi)


def test_the_three_overlaps():
    job = example(
        "example3", {"time.stop": 0, "observe": [{"kind": "wavefunction", "grid": [[-0.3, 1.3, 2048]]}]}
    )
    reference, errors = exact(job), {}
    for overlap in ("quadrature", "local", "stationary-phase"):
        result = run(job, {"initial.overlap": overlap})
        errors[overlap] = distances(result, reference)[0]
        assert bool(result.warnings) == (overlap != "quadrature")
    assert errors["quadrature"] < 0.01 < errors["local"] < 0.04 < errors["stationary-phase"] < 0.15


def test_a_saddle_in_two_dimensions_converges():
    initial = wkb("2*exp(-6*x^2 - 8*y^2 - 3*x*y) * (1 + x*y)", "0.3*x*y + 0.1*sin(x + 2*y)")
    settings = {"initial": initial, "observe": [{"kind": "wavefunction", "grid": [[-1.6, 1.6, 96]] * 2}]}
    job = every_observable(settings | {"time.stop": 0.4, "system.epsilon": 0.02})
    reference = exact(job, tolerance=1e-3)
    errors = [distances(run(job, {"sampling.trajectories": count}), reference)[0] for count in (2**11, 2**16)]
    assert errors[1] < min(errors[0] / 5, 0.04)


def test_six_dimensions_against_the_closed_form():
    centre, slope, bend = np.linspace(-0.3, 0.4, 6), np.linspace(0.5, -0.2, 6), np.linspace(-0.4, 0.5, 6)
    amplitude = "exp(-sum(10*(x[i] - c[i])^2, i, 1, m) - 3*(x1 - c[1])*(x2 - c[2]))"
    phase = "sum(s[i]*x[i] + b[i]*x[i]^2/2, i, 1, m) + 0.2*x2*x3"
    initial = wkb(amplitude, phase, parameters={"c": centre, "s": slope, "b": bend})
    settings = {
        "initial": initial,
        "potential": {"kind": "harmonic", "frequency": 1.3},
        "system.epsilon": 0.05,
    }
    observe = [{"kind": "position"}, {"kind": "momentum"}]
    result = run(small_job(settings | {"observe": observe, "sampling.trajectories": 16384}))
    momentum = slope + bend * centre + 0.2 * np.array([0, centre[2], centre[1], 0, 0, 0])
    turned = (centre + 1j * momentum / (1.7 * 1.3)) * np.exp(-1.3j)
    assert result.warnings == ()
    for name, expected in (("position", turned.real), ("momentum", 1.7 * 1.3 * turned.imag)):
        assert np.all(np.abs(result[name].value - expected) < 3.5 * result[name].stderr)
        assert result[name].stderr.max() < 0.03


def test_auto_says_when_no_exact_overlap_is_affordable():
    job = at_the_start(wkb("exp(-8*(x^2 + y^2 + z^2))", "x*y*z"), [[-1, 1, 64], 0, 0], count=64)
    assert any("O(ε) error" in text for text in run(job).warnings)


def test_a_step_in_the_phase_is_not_taken_for_a_quadratic():
    job = at_the_start(wkb("exp(-4*x^2)", "epsilon*heaviside(x)"), [[-2, 2, 401]], 4096, epsilon=0.01)
    result = run(job, {"observe": [{"kind": "autocorrelation"}]})
    assert result["autocorrelation"].value[0] == pytest.approx(np.sqrt(np.pi / 8), abs=0.01)
    assert "Smooth its kinks and steps" in result.warnings[0]


def test_a_step_across_two_axes_couples_them():
    setup = fgsmpi.Setup(2, 0.3)
    state = setup.build_initial(wkb("exp(-4*x^2 - 4*y^2)", "epsilon*heaviside(x + y - 0.1)"))
    x = np.array([[0.3, 0.3], [0.08, 0.08], [-0.4, 0.2]])
    expected = np.exp(-4 * (x**2).sum(axis=1) + 1j * np.array([1, 1, 0]))
    np.testing.assert_allclose(state.wavefunction(x), expected)


def test_a_poor_local_expansion_is_measured_and_narrower_packets_mend_it():
    turned = ["(x1+x2+x3+x4)/2", "(x1-x2+x3-x4)/2", "(x1+x2-x3-x4)/2", "(x1-x2-x3+x4)/2"]
    exponent = "+".join(f"4*({y})^2 + 3*({y})^4" for y in turned)
    initial = wkb(f"exp(-({exponent}))", "0")
    y = np.linspace(-2, 2, 401)
    norm, excesses = np.trapezoid(np.exp(-8 * y**2 - 6 * y**4), y) ** 4, []
    for frozen_exponent in (1, 9):
        setup = fgsmpi.Setup(4, 0.08, frozen_exponent=frozen_exponent)
        probabilities = setup.build_initial(initial).draw(setup.uniforms(2**13, 8))[3]
        excesses.append(probabilities.mean() / norm - 1)
        (warning,) = setup.warnings
        assert "raise sampling.frozen_exponent" in warning
        stated = re.search(r"off by about (\S+) %", warning)
        assert (int(stated[1]) / 100 if stated else 0) == pytest.approx(excesses[-1], abs=0.08)
    assert excesses[0] > 0.2 > 0.04 > abs(excesses[1])


MIXED = {
    "kind": "mixture",
    "components": [
        {"kind": "gaussian", "position": -0.4, "exponent": 2.2, "coefficient": [0.3, -0.5]},
        wkb(BUMP, "0.2*x^3", coefficient=-0.9),
    ],
}


@pytest.mark.parametrize("initial", [wkb(BUMP, "0.2*x^3"), MIXED], ids=["wkb", "mixture"])
def test_every_observable_works_with_every_sampler(initial):
    observe = [
        table
        | ({"grid": [[-2, 2, 200]]} if "grid" in table else {"formula": "x*p"} if "formula" in table else {})
        for table in every_observable()["observe"]
    ]
    job = small_job({"initial": initial, "observe": observe, "sampling.trajectories": 4096})
    result, reference = run(job), exact(job)
    for name, observation in result.items():
        assert np.linalg.norm(observation.value - reference[name].value) < 0.04 * np.linalg.norm(
            observation.value
        )
    setup = plan(job).model.setup
    fgsmpi.check_sampler(setup.initial.source, setup)


@pytest.mark.parametrize(
    ("initial", "message"),
    [
        (wkb("1", "x"), "does not decay.*support"),
        (wkb("exp(x)", "x"), "does not decay.*support"),
        (wkb("cos(x)", "x", support=[[-1, 1]]), "does not decay.*Widen support"),
        (wkb("exp(-x^2)/x", "x"), "not finite"),
        (wkb("exp(-x^2)*sqrt(x)", "x"), "amplitude is not finite.*support"),
        (wkb("exp(-x^2)", "log(x)"), "phase is not finite.*support"),
        (wkb("0", "x"), "zero"),
        (wkb(BUMP, "x", overlap="stationary-phase"), "divides by det"),
        ({"kind": "mixture", "components": [{"kind": "gaussian"}]}, r"components\[1\].position is required"),
        ({"kind": "gaussian", "position": 0, "exponent": [[1, 2], [2, 1]]}, "positive definite"),
    ],
)
def test_bad_data_is_refused_with_its_cause(initial, message):
    with pytest.raises(fgsmpi.JobError, match=message):
        run(small_job({"initial": initial}))
