"""Finite differences of functions of many points at once."""

from collections.abc import Callable

import numpy as np

from fgsmpi.common.arrays import Floats

Function = Callable[[Floats], Floats]


def jacobian(function: Function, x: Floats, steps: Floats) -> Floats:
    """Central differences, along a new last dimension."""
    shifts = np.diag(steps)
    return np.stack([function(x + shift) - function(x - shift) for shift in shifts], axis=-1) / (2 * steps)


def gradient(value: Function, x: Floats, steps: Floats) -> Floats:
    """From values alone, to fourth order."""
    return (4 * jacobian(value, x, steps) - jacobian(value, x, 2 * steps)) / 3


def gradient_and_hessian(value: Function, x: Floats, centre: Floats, steps: Floats) -> tuple[Floats, Floats]:
    """From values alone: the gradient to fourth order, the Hessian to second."""
    shifts = np.diag(steps)
    up, down, far_up, far_down = (
        np.stack([value(x + k * s) for s in shifts], axis=-1) for k in (1, -1, 2, -2)
    )
    gradient = (8 * (up - down) - (far_up - far_down)) / (12 * steps)
    bend = up + down - 2 * centre[:, None]
    hessian = np.empty((*x.shape, len(steps)))
    for i, shift in enumerate(shifts):
        hessian[:, i, i] = bend[:, i] / steps[i] ** 2
        for j in range(i):
            diagonal_bend = value(x + shift + shifts[j]) + value(x - shift - shifts[j]) - 2 * centre
            hessian[:, i, j] = (diagonal_bend - bend[:, i] - bend[:, j]) / (2 * steps[i] * steps[j])
            hessian[:, j, i] = hessian[:, i, j]
    return gradient, hessian


def line_integral(gradient: Function, x: Floats) -> Floats:
    """V(x) − V(0)."""
    nodes, weights = np.polynomial.legendre.leggauss(48)
    slopes = [np.sum(gradient(x * (node + 1) / 2) * x, axis=1) for node in nodes]
    return weights / 2 @ slopes
