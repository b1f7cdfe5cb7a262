"""The two exact solvers, against each other and a closed form."""

import numpy as np
import pytest

from driving import exact, example
from fgsmpi import JobError
from support import every_observable, small_job


def test_split_step_and_hagedorn_agree_on_every_observable():
    settings = {"potential.formula": "0.6*x^2 + 0.9*y^2 + 0.3*x*y + 0.2*x*sin(2*t)", "time.step": 0.1}
    job = every_observable(settings | {"initial.exponent": [[1.4, 0.3], [0.3, 0.9]]})
    grid, packet = exact(job, "split-step", 1e-5), exact(job)
    assert packet.solver == "hagedorn"
    for name in packet:
        scale = np.abs(packet[name].value).max()
        np.testing.assert_allclose(grid[name].value, packet[name].value, atol=5e-5 * scale, err_msg=name)


@pytest.mark.parametrize("solver", ["split-step", "hagedorn"])
def test_a_free_packet_spreads_as_in_the_textbook(solver):
    job = small_job({"potential.formula": "0", "observe": [{"kind": "wavefunction", "grid": [[-1, 2, 301]]}]})
    y, spread = np.linspace(-1, 2, 301) - 0.6, 1 + 1.4j / 1.7
    exponent = -1.4 * (y + 0.3 / 1.7) ** 2 / (2 * spread) - 0.3j * y - 0.09j / (2 * 1.7)
    expected = (1.4 / (np.pi * 0.02)) ** 0.25 / np.sqrt(spread) * np.exp(exponent / 0.02)
    np.testing.assert_allclose(exact(job, solver)["wavefunction"].value[0], expected, atol=1e-4)


@pytest.mark.parametrize(
    ("job", "solver", "message"),
    [
        (example("chain"), None, "up to 3 dimensions"),
        (small_job(), "hagedorn", "quadratic"),
        (
            small_job({"system.dimension": 3, "system.epsilon": 1e-6, "potential": {"kind": "morse"}}),
            None,
            "not fit",
        ),
    ],
)
def test_what_will_not_fit_is_refused(job, solver, message):
    with pytest.raises(JobError, match=message):
        exact(job, solver)
