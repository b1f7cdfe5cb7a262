"""Bands by sums over states, which share nothing with the program; and molecules of springs."""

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


def springs(positions, stiffness):
    """The Hessian of a spring at rest between each pair of atoms."""
    rows = []
    for i, j in zip(*np.triu_indices(len(positions), 1), strict=True):
        rows.append(row := np.zeros(positions.shape))
        row[i] = (positions[i] - positions[j]) / np.linalg.norm(positions[i] - positions[j])
        row[j] = -row[i]
    rows = np.reshape(rows, (len(rows), -1))
    return rows.T * stiffness @ rows


def checkpoint(path, numbers, positions, hessian, energy, fields=None):
    """Writes a Gaussian .fchk, and returns the table of its harmonic surface."""
    lines = ["title", "Freq RHF STO-3G"]
    lines += [f"{key:43}I     {value:12d}" for key, value in (("Charge", 0), ("Multiplicity", 1))]
    lines += [f"{'Total Energy':43}R     {energy:22.15E}", f"{'Atomic numbers':43}I   N={len(numbers):12d}"]
    lines += ["".join(f"{number:12d}" for number in numbers)]
    arrays = {
        "Current cartesian coordinates": positions.ravel(),
        "Cartesian Gradient": np.zeros(positions.size),
        "Cartesian Force Constants": hessian[np.tril_indices(len(hessian))],
    } | (fields or {})
    for key, values in arrays.items():
        lines.append(f"{key:43}R   N={len(values):12d}")
        lines += ["".join(f"{x:16.8E}" for x in values[at : at + 5]) for at in range(0, len(values), 5)]
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")
    return {"kind": "molecule", "geometry": str(path.absolute()), "surface": "harmonic"}
