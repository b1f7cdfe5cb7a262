"""Polynomials of degree four or more, for a state that is known by its Husimi density H.

Each correction of H makes two more degrees exact. What the first leaves out is of order ε², and so is all
of ⟨x⁴⟩ for a state that is one packet wide.
"""

from typing import Any

from fgsmpi.engine import Chunk, Ensemble, Schedule
from fgsmpi.model.checked_observable import CheckedObservable

from .averages import PolynomialAverages
from .wigner import CorrectedHusimiPoints

EXACT_DEGREE = 3
"""With one correction."""
_MOST_AXES = 4
"""For a second correction, which takes 8m² overlaps a point."""


class HighPowerAverages(PolynomialAverages):
    """A trajectory keeps its twice corrected weight.

    Where even that is not exact, or is too expensive, the size of the last correction decides on a warning.
    """

    kept_columns = 1

    def __init__(
        self,
        observable: CheckedObservable,
        points: CorrectedHusimiPoints,
        ensemble: Ensemble,
        schedule: Schedule,
    ) -> None:
        super().__init__(observable, ensemble, schedule, checks_blur=True)
        self.name, self._points = f"corrected {observable.name}", points
        self._corrects = ensemble.setup.dimension <= _MOST_AXES
        self._checks_blur = not self._corrects or self.degree > EXACT_DEGREE + 2

    def add(self, chunk: Chunk) -> None:
        if self._corrects and chunk.step == 0:
            stepper = self.ensemble.stepper
            ratio = self._points.twice_corrected(stepper.position(chunk.state), stepper.momentum(chunk.state))
            chunk.kept[:, 0] = chunk.probability * ratio
        super().add(chunk)

    def _weights(self, chunk: Chunk) -> Any:
        if not self._corrects:
            return super()._weights(chunk)
        return chunk.kept[:, 0] + 1j * chunk.origin["weight"].real
