import numpy as np
import pytest

import fgsmpi

MARKS = pytest.mark.trial


def check(job, cli):
    """No grid holds ten dimensions. But ∫ E I(E) dE is ⟨H⟩, which for this Gaussian has a closed form."""
    result, epsilon, shift = fgsmpi.run(job), 0.1, 0.35
    energy, spectrum = result["spectrum"].axes["energy"], result["spectrum"].value
    mean = 10 * (shift**2 + epsilon) / 2 + 9 * 0.111803 * 2 * shift**3 / 3
    assert np.trapezoid(spectrum, energy) == pytest.approx(1, abs=0.01)
    assert np.trapezoid(energy * spectrum, energy) == pytest.approx(mean, rel=0.01)
    assert result.warnings == ()
