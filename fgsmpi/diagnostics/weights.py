"""Signs that a result is not to be trusted: the drift of the energy, and uneven or discarded weights."""

import math

import numpy as np

from fgsmpi.common.arrays import Indices
from fgsmpi.engine import Chunk, Ensemble, Findings, Measurement, Schedule, Sums
from fgsmpi.engine.measurement import count_through, position_in

from .noise import first_time, noise_advice

_DIAGNOSED_TIMES = 9


def some_steps(steps: Indices) -> Indices:
    """A few of an observable's steps, for one that needs no pause of its own."""
    return steps[:: -(-len(steps) // _DIAGNOSED_TIMES)]


class Diagnostics(Measurement):
    """At each pause, `sums` has the probability, its product with the squared drift, |w|², the influence,
    the discarded trajectories and their probability. `largest` has the influence and |R|."""

    harmless_loss = 0.001
    """The share of the probability that may be discarded with a note, and no warning."""

    def __init__(
        self,
        pauses: Indices,
        ensemble: Ensemble,
        schedule: Schedule,
        conserves_energy: bool,
        overlaps_only: bool,
    ) -> None:
        super().__init__("diagnostics", ensemble, schedule)
        self.pauses, self._conserves_energy = pauses, conserves_energy
        # In an overlap with ψ₀, a far trajectory's large weight meets its small overlap again.
        self._overlaps_only = overlaps_only

    def zeros(self) -> Sums:
        count = len(self.pauses)
        return {
            "sums": np.zeros((count, 6)),
            "largest": np.zeros((count, 2)),
            "squared probability": np.zeros(1),
        }

    def add(self, chunk: Chunk) -> None:
        if (index := position_in(self.pauses, chunk.step)) is None:
            return
        stepper, probability, energy = self.ensemble.stepper, chunk.probability, chunk.origin["energy"]
        prefactor = np.abs(stepper.factor(chunk.state))
        live = np.isfinite(prefactor)
        prefactor = np.where(live, prefactor, 0)
        drift = np.where(live, stepper.energy(chunk.state) - energy, 0)
        weight = np.abs(chunk.origin["weight"]) * prefactor
        influence = probability * prefactor if self._overlaps_only else weight
        sums, largest = self.sums["sums"][index], self.sums["largest"][index]
        with np.errstate(over="ignore", invalid="ignore"):
            sums[:4] += probability.sum(), probability @ drift**2, weight @ weight, influence.sum()
        sums[4:] += np.count_nonzero(~live), probability @ ~live
        np.maximum(largest, [influence.max(), prefactor.max()], out=largest)
        if chunk.step == 0:
            self.sums["squared probability"] += probability @ probability

    def finish(self, sums: Sums, findings: Findings) -> None:
        done, size = count_through(self.pauses, findings.step), findings.count
        times = self.schedule.times(self.pauses[:done])
        total, drift, squares, influence, discarded, lost = sums["sums"][:done].T
        largest_influence, largest_prefactor = sums["largest"][:done].T
        with np.errstate(all="ignore"):
            share, variance = largest_influence / influence, squares / total - 1
            findings.diagnostics |= {
                "time": times,
                "energy_drift": np.sqrt(drift / total) * (1 if self._conserves_energy else math.nan),
                "weight_variance": variance,
                "largest_share": share,
                "largest_prefactor": largest_prefactor,
                "discarded": discarded,
            }
        if not done:
            return
        spread = math.sqrt(max(sums["squared probability"][0] - total[0] ** 2 / size, 0))
        findings.initial_norm = total[0] / size, spread / size
        findings.weight_noise = math.sqrt(np.fmax.reduce(variance, initial=0) / size)
        dominated = share > max(0.02, 20 / size)
        if (time := first_time(times, dominated)) is not None:
            advice = noise_advice(time, findings) + " Or set sampling.max_prefactor." * (time > 0)
            findings.warn(
                "weights",
                "a few weights dominate from t = {time:.4g time}: one trajectory has {share:.0%} "
                "of the total, so even the error bars are unreliable. {advice}",
                time=time,
                share=share[dominated][0],
                advice=advice,
            )
        if discarded[-1]:
            is_harmless = lost[-1] < self.harmless_loss * total[-1]
            (findings.note if is_harmless else findings.warn)(
                "discarded",
                "{count:.0f} of {size} trajectories, with {share:.2%} of the probability, were discarded by "
                "t = {time:.4g time}. No error bar includes this bias: vary sampling.max_prefactor to see "
                "it.",
                count=discarded[-1],
                size=size,
                share=lost[-1] / total[-1],
                time=times[-1],
            )
