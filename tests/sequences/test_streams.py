"""Sobol and random points."""

import hashlib

import numpy as np
import pytest
from scipy.stats import qmc

from fgsmpi.sequences import directions as direction_numbers
from fgsmpi.sequences.directions import sobol_directions
from fgsmpi.sequences.streams import Streams
from fgsmpi.sequences.uniforms import DIGITS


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


@pytest.mark.parametrize(
    ("dimension", "sobol", "digest"),
    [
        (1, True, "58bdf16a39cbe0a7"),
        (7, True, "279dfd3984c4450a"),
        (600, True, "9f4e93a81cc90924"),
        (7, False, "9d4685b5f28fdf61"),
    ],
)
def test_points_are_those_of_format_1_bit_for_bit(dimension, sobol, digest):
    indices = np.concatenate([np.arange(203) // 5, 3 ** np.arange(23), [2**36 - 1]])
    points = Streams(11, 5, dimension, sobol).points(np.arange(len(indices)) % 5, indices)
    assert hashlib.sha256(points.astype("<f8").tobytes()).hexdigest()[:16] == digest


@pytest.mark.parametrize("dimension", [1, 2, 700])
@pytest.mark.parametrize("table", ["stats/moved.npz", "__init__.py", "special/tests/data/gsl.npz"])
def test_directions_are_the_same_without_the_private_table_of_scipy(monkeypatch, dimension, table):
    expected = sobol_directions(dimension)
    monkeypatch.setattr(direction_numbers, "SCIPY_TABLE", table)
    np.testing.assert_array_equal(sobol_directions.__wrapped__(dimension), expected)


@pytest.mark.parametrize("sobol", [True, False])
def test_no_points(sobol):
    assert Streams(3, 2, 5, sobol).points(np.zeros(0, int), np.zeros(0, int)).shape == (0, 5)
