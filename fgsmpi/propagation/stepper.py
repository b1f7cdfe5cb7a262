"""What the engine asks of a method's time step."""

import math
from abc import ABC, abstractmethod

import numpy as np

from fgsmpi.common.arrays import Complexes, Floats
from fgsmpi.plugin_api.setup import Setup
from fgsmpi.sequences.streams import Keys

from .named_columns import Columns

_POWER_ITERATIONS = 8


class Stepper(ABC):
    """Advances states: arrays with a row for each trajectory. A subclass sets the first three attributes."""

    setup: Setup
    columns: Columns
    """Those of `centre.columns`, and then any that the method's trajectories carry."""
    order: int
    """Of the integrator."""
    discards = False
    """Whether a trajectory may be lost, which a factor of NaN marks, without ending the run."""
    compiled = False
    """Whether a step is quick, and never calls into Python."""
    work = 0
    """About the complex products in a stage."""
    workspace_bytes = 0

    @abstractmethod
    def advance(
        self,
        state: Floats,
        times: Floats,
        recorded: Floats | None = None,
        allow_nan: bool = False,
        keys: Keys | None = None,
    ) -> Floats:
        """Step `state` in place through `times`, and leave V in its column "potential", even for no step.

        Returns (record, column, trajectory) for the steps marked in `recorded`. Its columns are the first of
        a state's, so the accessors below work on a transposed record. Random numbers come from `keys`, which
        the engine gives wherever it takes a step.
        """

    def fastest_frequency(self, positions: Floats) -> float:
        """About the largest √|∇²V/μ| at these positions and t = 0, of those that are finite."""
        rates = self._squared_frequencies(positions)
        return math.sqrt(np.max(rates, initial=0, where=np.isfinite(rates)))

    def _squared_frequencies(self, positions: Floats) -> Floats:
        """The largest of each point, by power iteration on differences of the gradient."""
        setup, root_mass = self.setup, np.sqrt(self.setup.mass)
        gradient = setup.potential.value_and_gradient(positions, 0.0)[1]
        direction = np.tile(np.random.default_rng(0).normal(size=setup.dimension), (len(positions), 1))
        largest = np.zeros(len(positions))
        with np.errstate(all="ignore"):
            for _ in range(min(_POWER_ITERATIONS, 2 * setup.dimension - 1)):
                shift = direction / root_mass
                shift *= 0.01 / np.linalg.norm(shift / setup.width, axis=1, keepdims=True)
                shift = np.nan_to_num(shift, posinf=0, neginf=0)
                moved = setup.potential.value_and_gradient(positions + shift, 0.0)[1]
                direction = (moved - gradient) / root_mass
                growth = np.linalg.norm(direction, axis=1) / np.linalg.norm(shift * root_mass, axis=1)
                largest = np.fmax(largest, growth)
        return largest

    def position(self, state: Floats) -> Floats:
        return state[:, self.columns["position"]]

    def momentum(self, state: Floats) -> Floats:
        return state[:, self.columns["momentum"]]

    def column(self, state: Floats, name: str) -> Floats:
        """The first of that name."""
        return state[:, self.columns[name].start]

    def factor(self, state: Floats) -> Complexes:
        """R exp(iS/ε); NaN for a lost trajectory."""
        factor = np.empty(len(state), dtype=complex)
        factor.real, factor.imag = state[:, self.columns["factor"]].T
        return factor

    def energy(self, state: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return self.momentum(state) ** 2 @ (0.5 / self.setup.mass) + self.column(state, "potential")

    def start(self, position: Floats, momentum: Floats, allow_nan: bool = False) -> Floats:
        state = np.tile(self.columns.initial, (len(position), 1))
        self.position(state)[:], self.momentum(state)[:] = position, momentum
        self.advance(state, np.zeros(1), allow_nan=allow_nan)
        self.column(state, "factor")[~np.isfinite(self.energy(state))] = np.nan
        return state
