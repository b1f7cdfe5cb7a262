"""Bands by sums over states, which share nothing with the program."""

import numpy as np


def levels_on_grid(potential, x, mass, epsilon):
    """Colbert and Miller's sinc basis."""
    apart = np.subtract.outer(np.arange(len(x)), np.arange(len(x)))
    kinetic = np.where(apart, 2.0 * (-1.0) ** apart / np.maximum(apart**2, 1), np.pi**2 / 3)
    return np.linalg.eigh(epsilon**2 / (2 * mass * (x[1] - x[0]) ** 2) * kinetic + np.diag(potential))


def band_of_lines(energy, lines, strengths, width):
    sigma, strong = width / np.sqrt(8 * np.log(2)), strengths > 1e-10
    shapes = np.exp(-(((energy[:, None] - lines[strong]) / sigma) ** 2) / 2)
    return shapes @ strengths[strong] / (sigma * np.sqrt(2 * np.pi))


def distance(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def thermal_autocorrelation(first, final, temperature, times, epsilon):
    """Tr[ρ exp(i(H₀ − E₀)t/ε) exp(−iHt/ε)], from the levels and the states of H₀ and H on one grid."""
    (before, starts), (after, ends) = first, final
    shares = np.exp(-(before - before[0]) / temperature)
    strengths = np.abs(starts.conj().T @ ends) ** 2 * (shares / shares.sum())[:, None]
    turns = (np.exp(1j / epsilon * np.outer(times, levels)) for levels in (before - before[0], -after))
    return np.sum(next(turns) @ strengths * next(turns), axis=1)
