"""The system of a job with baths: its own axes, and then their oscillators."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fgsmpi.common.arrays import Complexes, Floats
from fgsmpi.errors import JobError
from fgsmpi.formula.oscillators import Oscillators
from fgsmpi.plugin_api.setup import Setup


class SetupWithBaths(Setup):
    def __init__(self, own: Setup, baths: Sequence[Oscillators]) -> None:
        """`own` has the job's own axes, with their potential."""
        self.frequencies = np.concatenate([bath.frequencies for bath in baths])
        self.temperatures = np.concatenate(
            [np.full(len(bath.frequencies), bath.temperature) for bath in baths]
        )
        mass, exponent = (
            np.append(own.mass, self.frequencies**0),
            np.append(own.frozen_exponent, self.frequencies),
        )
        super().__init__(len(mass), own.epsilon, mass, exponent, own.power, own.stop)
        self.own, self.notes, self.warnings = own, own.notes, own.warnings
        self.potential = own.potential.with_baths(baths, self.width)
        for index, bath in enumerate(baths, 1):
            if own._is_atomic and bath.temperature >= 1:
                self.warnings.append(
                    f"bath[{index}].temperature is kT = {bath.temperature:g} hartree. Kelvins need their "
                    'unit, as in "300 K".'
                )

    def build_initial(self, state: Any) -> Any:
        """The state of the job's own axes, or None if it has none, beside the baths' thermal one."""
        self.own.power = self.power
        if state is not None:
            self.own.initial = self.own.build_initial(state)
        return _StateInBaths(self)

    def with_bath_points(self, q: Floats, p: Floats, uniforms: Floats) -> tuple[Floats, Floats]:
        """Append points of the baths' Wigner function, from the last of the uniform numbers."""
        from scipy.special import ndtri

        with np.errstate(divide="ignore"):
            quanta = self.epsilon * self.frequencies
            spread = np.sqrt(quanta / 2 / np.tanh(quanta / 2 / self.temperatures))
        normal = ndtri(uniforms[:, -2 * len(quanta) :])
        return np.hstack([q, normal[:, ::2] * spread / self.frequencies]), np.hstack(
            [p, normal[:, 1::2] * spread]
        )


class _StateInBaths:
    """The part of a CheckedSampler that draws points. Those of the baths are of their Wigner function."""

    source, exact_gaussian, is_mixed = None, None, False

    def __init__(self, setup: SetupWithBaths) -> None:
        self._setup, self._own = setup, getattr(setup.own, "initial", None)
        self._split = self._own.uniforms if self._own else 0
        self.uniforms = self._split + 2 * len(setup.frequencies)

    def draw(self, u: Floats) -> tuple[Floats, Floats, Complexes, Floats]:
        own, ones = u[:, : self._split], np.ones(len(u))
        q, p, weight, probability = self._own.draw(own) if self._own else (own, own, ones + 0j, ones)
        return *self._setup.with_bath_points(q, p, u), weight, probability

    def _refuse(self, *arguments: Any) -> Any:
        raise JobError("a job with a [[bath]] has no wavefunction, which this needs.")

    wavefunction = log_overlap = _refuse
