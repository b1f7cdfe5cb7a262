"""An expectation on a grid."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import erfc

import fgsmpi
from driving import exact, example, run
from fgsmpi.common.quadrature import quadrature_weights
from support import small_job


def on_a_grid(formula, grid, changes=None):
    observe = [{"kind": "expectation", "formula": formula, "grid": grid, "every": 0.5}]
    return small_job({"observe": observe, "sampling.trajectories": 4096} | (changes or {}))


@settings(max_examples=12)
@given(st.floats(-2, 2), st.sampled_from([0.0, 1.0, 0.37]))
def test_an_edge_may_lie_anywhere(edge, slant):
    spans = [(-6, 6, 41), (-6, 6.3, 42)]
    x, y = np.meshgrid(*(np.linspace(*span) for span in spans), indexing="ij")
    weights = quadrature_weights(lambda z: np.heaviside(z[..., 0] + slant * z[..., 1] - edge, 0.5), spans)
    found = np.sum(weights * np.exp(-(x**2) - y**2)) / np.pi
    assert found == pytest.approx(erfc(edge / np.hypot(1, slant)) / 2, abs=1e-3 if slant else 1e-5)


def test_a_grid_need_only_cover_the_far_side_of_the_edge():
    job = on_a_grid("heaviside(x - 0.437)*x", [[0.3, 1.3, 30]])
    result = run(job)
    whole_line = job | {
        "sampling": {"estimator": "classical"},
        "observe": [{"kind": "expectation", "formula": "heaviside(x - 0.437)*x", "every": 0.5}],
    }
    found, expected = result["expectation"], exact(whole_line)["expectation"].value
    assert np.all(np.abs(found.value - expected) < 3.5 * found.stderr + 5e-4)
    assert found.stderr.max() < 3e-3
    np.testing.assert_allclose(exact(job)["expectation"].value, expected, atol=2e-5)
    assert result.warnings == ()


@pytest.mark.trial
def test_the_transmission_through_the_papers_barrier():
    grid = [[-2.2, 2.2, 256]] * 2
    observe = [
        {"kind": "expectation", "formula": "heaviside(-x - y)", "grid": grid, "times": [0.8, 0.9, 1.4]}
    ]
    job = example("example2-low", {"observe": observe})
    result, expected = run(job), exact(job, tolerance=3e-3)["expectation"].value
    found = result["expectation"]
    assert expected == pytest.approx([0.11, 0.81, 1], abs=0.01)
    # The method's own error, O(ε), has made the norm 1 + 2.5ε by the end.
    assert np.all(np.abs(found.value - expected) < 3 * found.stderr + 2.5 / 96 * expected)


@pytest.mark.parametrize(
    ("grid", "changes", "message"),
    [
        ([[0.5, 1.3, 30]], {}, "misses a part"),
        ([[-1, 1.5, 12]], {}, "too coarse"),
        (
            [[-2, 2, 99]],
            {"initial": {"kind": "wkb", "amplitude": "exp(-9*x^2)", "phase": "0"}},
            "has the norm 0.4",
        ),
    ],
)
def test_warnings(grid, changes, message):
    (warning,) = run(on_a_grid("cos(x)", grid, changes)).warnings
    assert message in warning


@pytest.mark.parametrize(
    ("formula", "grid", "message"),
    [
        ("x*p", [[-1, 1, 9]], "x alone"),
        ("log(x)", [[-1, 1, 9]], "not finite"),
        ("x", [[-1, 1, 9], 0], "Slice none"),
    ],
)
def test_refusals(formula, grid, message):
    with pytest.raises(fgsmpi.JobError, match=message):
        run(on_a_grid(formula, grid))
