"""The solver of the blind problems, against the closed forms of a forced oscillator."""

import numpy as np
from blind_solver import solve
from numpy.testing import assert_allclose
from scipy.special import erfc

EPSILON, MASS, OMEGA, KT = 0.1, 2, 1.5, 0.12
TIMES = np.array([0.7, 1.9, 3.2])


def solved(formula, position, observe):
    tables = {
        "system": {"epsilon": EPSILON, "mass": MASS},
        "potential": {"kind": "formula", "formula": formula},
        "initial": {"kind": "gaussian", "position": position, "exponent": MASS * OMEGA, "temperature": KT},
        "observe": [{**item, "times": TIMES} for item in observe],
    }
    return solve(tables, [(-3, 3, 128)], 0.05)


def test_a_warm_forced_oscillator_keeps_its_shape_about_the_classical_path():
    beyond = {"kind": "expectation", "formula": "heaviside(x - 0.1)"}
    found = solved("2.25*x^2 - 0.6*x*cos(t)", 0.5, [{"kind": "position"}, beyond])
    forced = 0.6 / MASS / (OMEGA**2 - 1)
    centre = (0.5 - forced) * np.cos(OMEGA * TIMES) + forced * np.cos(TIMES)
    variance = EPSILON / (2 * MASS * OMEGA) / np.tanh(EPSILON * OMEGA / (2 * KT))
    assert_allclose(found["position"][:, 0], centre, atol=1e-6)
    assert_allclose(found["expectation"], erfc((0.1 - centre) / np.sqrt(2 * variance)) / 2, atol=1e-6)


def test_a_displaced_oscillator_has_the_known_thermal_autocorrelation():
    found = solved("2.25*x^2", 0.3, [{"kind": "autocorrelation"}])
    huang_rhys, quanta = MASS * OMEGA * 0.3**2 / (2 * EPSILON), 1 / np.expm1(EPSILON * OMEGA / KT)
    turn = np.exp(-1j * OMEGA * TIMES)
    exponent = huang_rhys * ((quanta + 1) * (turn - 1) + quanta * (1 / turn - 1)) - 0.5j * OMEGA * TIMES
    assert_allclose(found["autocorrelation"], np.exp(exponent), atol=1e-6)
