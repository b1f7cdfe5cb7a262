"""Sobol and random points."""

import numpy as np
import pytest
from scipy.stats import qmc

from fgsmpi.kernels.streams import Streams, sobol_directions
from fgsmpi.kernels.uniforms import DIGITS


def test_sobol_directions_give_the_points_of_scipy():
    directions, indices = sobol_directions(40), np.arange(1024)
    gray = indices ^ (indices >> 1)
    used = (gray[:, None] >> np.arange(DIGITS) & 1).astype(np.uint64)
    points = np.bitwise_xor.reduce(used[:, None, :] * directions, axis=2) / 2.0**DIGITS
    np.testing.assert_array_equal(points, qmc.Sobol(40, scramble=False).random(1024))


def test_scrambled_points_stay_a_net():
    points = Streams(5, 4, 12).points(np.full(256, 2), np.arange(256))
    np.testing.assert_array_equal(np.sort(np.floor(points * 256), axis=0).T, [np.arange(256)] * 12)
    assert len(np.unique(np.floor(points[:, :2] * 16), axis=0)) == 256


@pytest.mark.parametrize("sobol", [True, False])
def test_seeds_and_replicas_share_nothing(sobol):
    replicas, indices = np.divmod(np.arange(4 * 512), 512)
    points = np.array([Streams(seed, 4, 3, sobol).points(replicas, indices) for seed in (1, 2)])
    assert len(np.unique(points)) == points.size
    assert abs(points.mean() - 0.5) < 0.01
    np.testing.assert_array_equal(
        Streams(1, 9, 3, sobol).points(replicas[5::7], indices[5::7]), points[0, 5::7]
    )
