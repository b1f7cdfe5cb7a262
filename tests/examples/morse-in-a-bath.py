"""Through its revival, against the exact solution in 20 oscillators with the same spectral density."""

import numpy as np
import pytest
from baths import ohmic_modes, ohmic_moments

import fgsmpi

MARKS = pytest.mark.trial


def check(job, cli):
    result = fgsmpi.run(job)
    expected = ohmic_moments(*ohmic_modes(20, 0.002), quanta=3)[0]
    found = result["position"].value[:, 0]
    assert np.sqrt(np.mean((found - expected) ** 2)) < 0.08
    assert np.abs(found[-10:]).max() == pytest.approx(np.abs(expected[-10:]).max(), rel=0.2)
    assert result.warnings == ()
