from pathlib import Path

import numpy as np
import pytest
from fgsmpi_example import DetectorOptions, EckartOptions, NumberStateOptions, TransmissionOptions
from scipy.integrate import simpson

import fgsmpi

JOB = Path(__file__).parent.parent / "jobs" / "scattering.toml"


@pytest.fixture
def setup():
    return fgsmpi.Setup(dimension=2, epsilon=0.05, mass=[1.5, 0.7], frozen_exponent=[2.0, 0.6])


def test_the_derivatives_are_those_of_the_value(setup):
    potential = EckartOptions(height=[0.5, 2], width=[0.8, 1.3]).build(setup)
    fgsmpi.check_potential(potential, setup, [[0.3, -0.7], [1.1, 0.2]])
    assert potential.evaluate(np.zeros((1, 2)), 0)[0] == pytest.approx([2.5])


def test_the_sampler_conforms(setup):
    options = NumberStateOptions(quanta=[2, 1], position=[0.3, -1], momentum=[1, 0.4], exponent=[2, 0.6])
    fgsmpi.check_sampler(options.build(setup), setup, count=65536)


def test_the_observables_conform(setup):
    fgsmpi.check_observable(DetectorOptions(place=[0.1, 0]).build(setup), setup)
    fgsmpi.check_observable(TransmissionOptions(edge=0.1, axis=2).build(setup), setup)


def test_a_number_state_is_stationary_in_its_well():
    mass, frequency, epsilon, quanta = 1.7, 0.8, 0.03, 3
    result = fgsmpi.run(
        {
            "system": {"epsilon": epsilon, "mass": mass},
            "potential": {"kind": "harmonic", "frequency": frequency},
            "initial": {"kind": "number-state", "quanta": quanta, "exponent": mass * frequency},
            "time": {"stop": 5},
            "observe": [{"kind": "autocorrelation", "every": 1}],
        }
    )["autocorrelation"]
    np.testing.assert_allclose(
        result.value, np.exp(-1j * (quanta + 0.5) * frequency * result.time), atol=2e-3
    )


def test_the_observables_agree_with_the_grids():
    grid = [[-0.5, 5, 5501]]
    observe = [
        {"kind": "transmission", "edge": -0.5},
        {"kind": "detector", "place": -0.5, "times": [3]},
        {"kind": "density", "grid": grid},
        {"kind": "wavefunction", "grid": grid},
        {"kind": "norm"},
    ]
    with pytest.warns(UserWarning, match="misses"):
        result = fgsmpi.run(
            JOB, overrides={"observe": observe, "sampling.frozen_exponent": 2, "initial.exponent": 2}
        )
    beyond = simpson(result["density"].value[0], dx=0.001) / result["norm"].value[0]
    assert 0.1 < beyond < 0.9
    assert result["transmission"].value[0] == pytest.approx(beyond, abs=1e-5)
    assert result["detector"].value[0] == pytest.approx(result["wavefunction"].value[0, 0], abs=1e-10)
