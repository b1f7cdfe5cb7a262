"""A Gaussian's `quanta`."""

import math

import numpy as np
import pytest
from scipy.special import eval_hermite

import fgsmpi
from driving import distances, exact, run
from support import small_job


def excited(dimension, frozen_exponent, power=1.0, **keys):
    setup = fgsmpi.Setup(dimension, 0.03, frozen_exponent=frozen_exponent, power=power)
    table = {"kind": "gaussian", "position": 0.4, "momentum": -0.7, "exponent": 1.9} | keys
    return setup.build_initial(table), setup


@pytest.mark.parametrize(("quanta", "frozen_exponent"), [(1, 1.9), (2, 0.4), (5, 7.0), (40, 1.3)])
def test_the_overlap_is_that_of_a_hermite_function(quanta, frozen_exponent):
    state, setup = excited(1, frozen_exponent, quanta=quanta)
    x, step = np.linspace(-3, 4, 4001, retstep=True)
    y = (x - 0.4) * math.sqrt(1.9 / 0.03)
    psi = eval_hermite(quanta, y) * np.exp(-(y**2) / 2 - 0.7j * (x - 0.4) / 0.03)
    psi /= np.linalg.norm(psi) * math.sqrt(step)
    q, p, _, probability = state.draw(setup.uniforms(2048, 2))
    packets = np.exp((1j * p[:50] * (x - q[:50]) - frozen_exponent * (x - q[:50]) ** 2 / 2) / 0.03)
    overlap = packets.conj() @ psi * step * (frozen_exponent / (math.pi * 0.03)) ** 0.25
    np.testing.assert_allclose(np.exp(state.log_overlap(q[:50], p[:50])), overlap, atol=1e-10)
    np.testing.assert_allclose(state.wavefunction(x[:, None]), psi, atol=1e-10)
    assert probability.mean() == pytest.approx(1, abs=0.02)
    assert state.exact_gaussian is None


def test_excited_and_unexcited_axes_together():
    fgsmpi.check_sampler(*excited(2, [1.2, 2.6], quanta=[0, 2], exponent=[1.9, 1.4]))
    state, setup = excited(200, 1.9, power=2, quanta=[3, 0] * 100)
    np.testing.assert_allclose(state.draw(setup.uniforms(64, 400))[3], 1, atol=0.25)


def test_an_excited_state_moves_as_on_a_grid():
    observe = [{"kind": "wavefunction", "grid": [[-1, 1.6, 256]]}]
    job = small_job({"initial.quanta": 2, "sampling.trajectories": 8192, "observe": observe})
    assert distances(run(job), exact(job, tolerance=1e-3))[0] < 0.01


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"initial.quanta": 1.5}, "whole numbers"),
        ({"initial.quanta": -1}, "whole numbers"),
        ({"initial.quanta": [1, 0], "initial.exponent": [[2, 1], [1, 2]]}, "normal coordinates"),
    ],
)
def test_bad_quanta_are_refused(keys, message):
    with pytest.raises(fgsmpi.JobError, match=message):
        run(small_job(keys))


def test_the_wigner_function_has_the_variances_of_an_eigenstate():
    state, setup = excited(2, 0.7, quanta=[2, 0], exponent=[1.9, 1.4])
    q, p, weight = state.source.wigner_points(setup.uniforms(2**14, 4))
    exponent, action = np.array([1.9, 1.4]), 0.03 * np.array([2.5, 0.5])
    np.testing.assert_allclose(weight @ (q - 0.4) ** 2 / len(q), action / exponent, rtol=0.02)
    np.testing.assert_allclose(weight @ (p + 0.7) ** 2 / len(p), action * exponent, rtol=0.02)
