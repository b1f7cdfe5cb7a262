"""Watch for structure in V that is finer than the state's packets, and so diffracts them.

A trajectory takes V(q + y/2) − V(q − y/2) for y·∇V(q), where y is a distance over which ψ is coherent.
Over such a distance, a smooth force has a fourth difference far below its second. One that is as large shows
fine structure, and times y/ε it is the rate at which the phase goes wrong.
"""

import numpy as np

from fgsmpi.common.arrays import Floats
from fgsmpi.engine import Chunk, Ensemble, Findings, Measurement, Schedule, Sums

_MOST_STEPS = 128
_VALUES = 2**18
"""Of the force, at each of the five places across a packet."""
_PLACES = np.array([-0.5, -0.25, 0, 0.25, 0.5])
_DIFFERENCES = np.array([[1, 0, -2, 0, 1], [1, -4, 6, -4, 1]])
_ROUGH = 0.5
"""The fourth difference over the second. A wave has that if its length is 1.25 y."""
_PHASE_LIMIT = 1.0


class FineStructure(Measurement):
    """The sums are the probability that has been watched, and by axis, both differences as phases.

    A few trajectories are followed back over each leg, which spares all the others a record. That calls the
    potential, where a run may be interrupted, so this comes before any measurement that must not add twice.
    """

    def __init__(self, ensemble: Ensemble, schedule: Schedule) -> None:
        super().__init__("fine structure", ensemble, schedule)
        setup, count = ensemble.setup, min(schedule.steps, _MOST_STEPS)
        self._steps = np.linspace(schedule.steps, 0, count, endpoint=False).astype(int)
        affordable = 1024 if ensemble.compiled else max(min(ensemble.size // 256, 64), 4)
        self._watched = min(max(_VALUES // (max(count, 16) * max(setup.dimension, 16)), 4), affordable)
        gaussian = setup.initial.exact_gaussian if hasattr(setup, "initial") else None
        exponent = setup.frozen_exponent if gaussian is None else np.diag(gaussian[2])
        # However wide the state, nothing coarser than √(2εt/μ) has had the time to diffract it.
        self._length = np.sqrt(2 * setup.epsilon * np.minimum(1 / exponent, setup.stop / setup.mass))

    def zeros(self) -> Sums:
        return {"watched": np.zeros(1), "phases": np.zeros((2, self.ensemble.setup.dimension))}

    def add(self, chunk: Chunk) -> None:
        if (count := self._watched - chunk.numbers.start) <= 0:
            return
        probability, back = chunk.probability[:count], np.array(chunk.steps[:0:-1])
        if chunk.step == 0:
            self.sums["watched"] += probability.sum()
        if not (due := np.isin(back, self._steps)).any():
            return
        stepper, phases = self.ensemble.classical_stepper, 0.0
        times, place = chunk.times[::-1], 0
        with self.ensemble.stoppable(), np.errstate(all="ignore"):
            state = stepper.start(
                stepper.position(chunk.state[:count]), stepper.momentum(chunk.state[:count]), True
            )
            for index in np.flatnonzero(due).tolist():
                if index:
                    stepper.advance(state, times[place : index + 1], allow_nan=True)
                place, live = index, np.isfinite(stepper.energy(state))
                # Lengths that vary cannot all be whole periods of a lattice.
                draws = np.random.default_rng(back[index]).uniform(-1, 1, (self._watched, len(self._length)))
                spans = (self._length * (draws + np.sign(draws) / 2))[chunk.numbers.start :][: len(state)]
                if live.any():
                    rates = self._rates(stepper.position(state)[live], spans[live], times[index])
                    phases += probability[live] @ rates
        self.sums["phases"] += phases * self.ensemble.setup.stop / len(self._steps)

    def _rates(self, q: Floats, spans: Floats, time: float) -> Floats:
        """(difference, trajectory, axis)"""
        setup, x = self.ensemble.setup, q + _PLACES[:, None, None] * spans
        forces = self.ensemble.classical_stepper.forces(x.reshape(-1, setup.dimension), time).reshape(x.shape)
        # A fourth difference of unrelated values is about eight times one of them.
        rates = np.abs(np.tensordot(_DIFFERENCES, forces, 1) * spans) / (8 * setup.epsilon)
        return np.where(np.isfinite(rates), rates, 0)

    def finish(self, sums: Sums, findings: Findings) -> None:
        second, fourth = sums["phases"] / (sums["watched"][0] or 1)
        fine = fourth * (fourth > _ROUGH * second)
        if fine.max() > _PHASE_LIMIT:
            axis = int(np.argmax(fine))
            findings.warn(
                "fine structure",
                f"V has structure along x{axis + 1} that is finer than the state's packets, which span about "
                f"{self._length[axis]:.2g}. Trajectories miss the reflection and the tunnelling "
                "there, and no error bar includes that. Smooth V, or in a few dimensions use "
                "`fgs-mpi reference`.",
            )

    def review(self, sums: Sums, findings: Findings) -> None:
        if "kink" in findings.warnings:  # That is fine structure too, and has the better advice.
            findings.warnings.pop("fine structure", None)
