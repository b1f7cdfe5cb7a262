"""The harmonic tori on which the trajectories of each vibrational state start.

In dimensionless normal coordinates, with α = (q + ip)/√2, the state of quanta n starts at |αₖ|² = nₖ + ½.
"""

from dataclasses import dataclass

import numpy as np

from fgsmpi.common.arrays import Complexes, Floats, Indices
from fgsmpi.propagation.named_columns import Record

_ESCAPED = 10
"""A trajectory has left the well once its harmonic energy is this many times that of its torus."""


@dataclass(frozen=True)
class Tori:
    """For coordinates whose axes are the normal modes."""

    quanta: Indices
    """(state, mode). The ground state comes first."""
    frequencies: Floats
    centre: Floats
    mass: Floats
    epsilon: float
    floor: float
    """V at the centre."""

    @property
    def widths(self) -> Floats:
        return np.sqrt(self.epsilon / (self.mass * self.frequencies))

    @property
    def harmonic_energies(self) -> Floats:
        """Above the floor."""
        return self.epsilon * (self.quanta + 0.5) @ self.frequencies

    def points(self, states: Indices, uniforms: Floats) -> tuple[Floats, Floats]:
        """Positions and momenta, with an angle for each uniform number."""
        radii, angles = np.sqrt(2 * self.quanta[states] + 1), 2 * np.pi * uniforms
        q, p = radii * np.cos(angles), radii * np.sin(angles)
        return self.centre + q * self.widths, p * self.epsilon / self.widths

    def dimensionless(self, record: Record) -> tuple[Floats, Floats]:
        """q and p, as (trajectory, time, mode), from a record of steps."""
        q, p = (record[name].transpose(2, 0, 1) for name in ("position", "momentum"))
        return (q - self.centre) / self.widths, p * (self.widths / self.epsilon)

    def signal(self, states: Indices, times: Floats, record: Record) -> Complexes:
        """f(t) = exp(−|α|²/2 − i q·p/2) Π αⁿ exp(iS/ε + i arg R), as (trajectory, time); NaN once escaped.

        It is divided by its value in the harmonic well, so that only the anharmonic shift is left to turn it.
        """
        (q, p) = self.dimensionless(record)
        quanta = self.quanta[states]
        energies = self.harmonic_energies[states, None]
        actions = (q * q + p * p) / 2
        phase = np.arctan2(record["factor"][:, 1], record["factor"][:, 0]).T - np.sum(q * p, axis=-1) / 2
        phase += (self.floor + energies) * times / self.epsilon
        logarithm = 1j * phase - (actions.sum(axis=-1) - (quanta + 0.5).sum(axis=1, keepdims=True)) / 2
        excited, modes = np.nonzero(quanta)
        counts = quanta[excited, modes, None]
        alpha = (q[excited, :, modes] + 1j * p[excited, :, modes]) / np.sqrt(2 * counts + 1)
        np.add.at(logarithm, excited, counts * np.log(alpha))
        within = self.epsilon * actions @ self.frequencies < _ESCAPED * energies
        return np.where(within, np.exp(logarithm), np.nan)
