"""Normal numbers from uniform ones."""

import numpy as np
from scipy.special import ndtri

from fgsmpi.states.normal import normal_quantiles


def test_quantiles_match_scipy_in_any_batch():
    tails = 2.0 ** -np.linspace(1, 53, 5000)
    u = np.concatenate([np.random.default_rng(0).random(20000), tails, 1 - tails]).reshape(-1, 6)
    found = normal_quantiles(u)
    np.testing.assert_allclose(found, ndtri(u), rtol=2e-15, atol=0)
    np.testing.assert_array_equal(normal_quantiles(u[7:18, ::2]), found[7:18, ::2])
    assert normal_quantiles(u[:0]).shape == (0, 6)
