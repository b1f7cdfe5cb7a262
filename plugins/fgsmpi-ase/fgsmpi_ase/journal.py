"""The calculator's answers for a force field, kept beside the result so that none is asked for twice."""

import hashlib
import json
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from fgsmpi import SharedWork

Calculate = Callable[[np.ndarray], np.ndarray]
"""A method of the options: points q (n, m) to rows of the total energy and its gradient, in cm⁻¹, and
the dipole."""

_SECONDS_BETWEEN_SAVES = 5.0
_LEAST_POINTS_A_CALL = 8


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()


class Journal:
    def __init__(self, work: SharedWork, name: str) -> None:
        self._work, self._name = work, name
        self.minimum: dict[str, Any] = {}
        """The keys equilibrium, vectors and wavenumbers, to which the answers belong."""
        self._answers: dict[str, list[list[float]]] = {}
        try:
            saved = json.loads(work.load(name) or "")
            if saved["checksum"] == _digest([saved["minimum"], saved["answers"]]):
                self.minimum, self._answers = saved["minimum"], saved["answers"]
        except (ValueError, KeyError, TypeError):
            pass  # There is none, or it is damaged.

    def start(self, minimum: dict[str, Any], calculate: Calculate) -> None:
        self.minimum, self._answers = minimum, {}
        self._answers["probe"] = self._probe(calculate).tolist()
        self._save()

    def is_current(self, calculate: Calculate) -> bool:
        """The job's keys do not show a new program, or a changed file of its parameters. One call does."""
        length = 1 + len(self.minimum["wavenumbers"])
        then, now = np.array(self._answers["probe"][0]), self._probe(calculate)[0]
        misses = now[: len(then)] - then
        same_gradient = np.linalg.norm(misses[1:length]) < 3e-4 * np.linalg.norm(then[1:length])
        other_dipole = np.any(np.abs(misses[length:]) > 2e-5)
        return bool(same_gradient and abs(misses[0]) < 0.5 and not other_dipole)

    def _probe(self, calculate: Calculate) -> np.ndarray:
        return calculate(np.linspace(0.4, 0.8, len(self.minimum["wavenumbers"]))[None])

    def ask(self, calculate: Calculate, points: np.ndarray) -> np.ndarray:
        """`calculate(points)`, shared among the ranks. A run that is killed keeps what it has finished."""
        # The parts do not depend on the ranks, so neither do the guesses that an SCF starts from.
        size = max(_LEAST_POINTS_A_CALL, points.shape[1])
        parts = [points[start : start + size] for start in range(0, len(points), size)]
        names = [_digest(part.round(8).tolist())[:16] for part in parts]
        answers, saved = dict(self._answers), time.monotonic()
        missing = {name: part for name, part in zip(names, parts, strict=True) if name not in answers}
        for name, answer in zip(missing, self._work.map(calculate, missing.values()), strict=True):
            answers[name] = answer.tolist()
            # A failure may pass, so the next run tries again.
            if np.array_equal(np.isnan(answer[:, 0]), np.isnan(missing[name][:, 0])):
                self._answers[name] = answers[name]
            if time.monotonic() - saved > _SECONDS_BETWEEN_SAVES:
                self._save()
                saved = time.monotonic()
        self._save()
        # An earlier version saved no dipoles.
        length = 4 + points.shape[1]
        return np.array([(row + [np.nan] * 3)[:length] for name in names for row in answers[name]])

    def _save(self) -> None:
        checksum = _digest([self.minimum, self._answers])
        self._work.save(
            self._name, json.dumps({"checksum": checksum, "minimum": self.minimum, "answers": self._answers})
        )
