"""Its first periods, against the exact solution in 20 oscillators with the same spectral density."""

import numpy as np
import pytest
from baths import TIMES, ohmic_modes, ohmic_moments

import fgsmpi

MARKS = pytest.mark.trial


def check(job, cli):
    result = fgsmpi.run(job, overrides={"time.stop": 30, "sampling.trajectories": 4096})
    expected = ohmic_moments(*ohmic_modes(20, 0.002), quanta=3, times=TIMES[:21])[0]
    np.testing.assert_allclose(result["position"].value[:, 0], expected, atol=0.12)
    assert result.warnings == ()
