"""Signs that a result is not to be trusted, and what to do about each."""

import math

import numpy as np

from fgsmpi.extension.observables import GridObservable, is_quadratic
from fgsmpi.parallel.team import Team
from fgsmpi.sampling.shard import Shard

from .tracks import Track

QUANTITIES = (
    "energy_drift",
    "step_error",
    "weight_variance",
    "largest_share",
    "largest_prefactor",
    "discarded",
)
STEP_ERROR_LIMIT = 1e-3
_NOISE_LIMIT = 0.2
_MISSED_LIMIT = 0.01


def step_warning(error: float, step: float, order: int) -> str | None:
    if not error > STEP_ERROR_LIMIT:
        return None
    shorter = step * min((STEP_ERROR_LIMIT / 10 / error) ** (1 / order), 0.5)
    return (
        f"the time step {step:.3g} is too long: halving it shows an error of {error:.1g}, which no error "
        f"bar includes. Try time.step = {shorter:.1g}. If that does not help, the motion is chaotic."
    )


class Diagnostics:
    """The rows so far, and a warning for each kind of trouble, from when it first showed."""

    def __init__(self, conserves_energy: bool, overlaps_only: bool) -> None:
        self.rows: list[list[float]] = []
        self.warnings: dict[str, str] = {}
        self.initial_norm = (math.nan, math.nan)
        self.largest_step_error = 0.0
        self._conserves_energy = conserves_energy
        # In an overlap with ψ₀, a far trajectory's large weight meets its small overlap again.
        self._overlaps_only = overlaps_only

    def warn(self, topic: str, text: str) -> None:
        self.warnings.setdefault(topic, text)

    def check_step(self, step: float, order: int) -> None:
        """The warning follows the largest error so far."""
        if text := step_warning(self.largest_step_error, step, order):
            self.warnings["step"] = text

    def record(self, shard: Shard, time: float, step_error: float, team: Team) -> None:
        stepper, size = shard.ensemble.stepper, shard.ensemble.size
        sums, largest = np.zeros(7), np.zeros(2)
        for rows in shard.chunks():
            state, (real, imag, probability, energy) = shard.state[rows], shard.origin[rows].T
            prefactor = np.abs(stepper.factor(state))
            live = np.isfinite(prefactor)
            prefactor, drift = np.where(live, prefactor, 0), np.where(live, stepper.energy(state) - energy, 0)
            weight = np.hypot(real, imag) * prefactor
            influence = probability * prefactor if self._overlaps_only else weight
            with np.errstate(over="ignore", invalid="ignore"):
                sums[:4] += probability.sum(), probability @ drift**2, weight @ weight, influence.sum()
            sums[4:] += np.count_nonzero(~live), probability @ ~live, probability @ probability
            largest = np.maximum(largest, [influence.max(), prefactor.max()])
        total, drift, squares, influence, discarded, lost, total_squares = team.sum(sums)
        largest_influence, largest_prefactor = team.max(largest)
        total = total or math.nan
        self.initial_norm = total / size, math.sqrt(max(total_squares - total**2 / size, 0)) / size
        share = largest_influence / (influence or math.nan)
        energy_drift = math.sqrt(drift / total) if self._conserves_energy else math.nan
        self.largest_step_error = float(np.fmax(self.largest_step_error, step_error))
        self.rows.append([energy_drift, step_error, squares / total - 1, share, largest_prefactor, discarded])
        if share > max(0.02, 20 / size):
            self.warn(
                "weights",
                f"a few weights dominate from t = {time:.4g}: "
                f"one trajectory has {share:.0%} of the total, so even "
                "the error bars are unreliable. Use more trajectories, "
                "an earlier time.stop or sampling.max_prefactor.",
            )
        if discarded:
            self.warnings["discarded"] = (
                f"{discarded:.0f} of {size} trajectories, with {lost / total:.2%} of the probability, "
                "were discarded by "
                f"t = {time:.4g}. No error bar includes this bias: vary sampling.max_prefactor to see it."
            )

    def check_norm(self, norm: float, error: float, time: float, plain: bool) -> None:
        start, start_error = self.initial_norm
        if not error < _NOISE_LIMIT * norm:
            self.warn(
                "norm",
                f"the norm is lost in noise from t = {time:.4g} ({norm:.3g} ± {error:.2g}), "
                "and the pair observables "
                "with it. Use more trajectories, or a sampling.frozen_exponent nearer to the state's own.",
            )
        elif abs(norm - start) > 0.1 * start + 4 * math.hypot(error, start_error):
            remedy = (
                'That is the bias of estimator = "plain".'
                if plain
                else "The method's own error is large there: try an earlier time.stop."
            )
            self.warn(
                "unitarity",
                f"the norm is {norm:.3g} ± {error:.2g} at t = {time:.4g}, but began as {start:.3g}. {remedy}",
            )

    def check_grid(self, track: Track, shard: Shard, time: float, team: Team) -> None:
        """Judged by where the trajectories carry the probability, which no grid can hide."""
        observable: GridObservable = track.observable
        setup = shard.ensemble.stepper.setup
        low, high, points = (np.array(column) for column in zip(*observable.grid.spans, strict=True))
        spacing, sliced = (high - low) / np.maximum(points - 1, 1), points == 1
        margin = np.where(sliced, 3 * setup.width, 0)
        sums = np.zeros(4)
        for rows in shard.chunks():
            batch = shard.batch(rows, time)
            q, probability = batch.packets.position, shard.origin[rows, 2] * (batch.weight != 0)
            outside = (q < low - margin) | (q > high + margin)
            aliased = (np.abs(batch.packets.momentum) * spacing > math.pi * setup.epsilon).any(axis=1)
            sums += probability @ np.column_stack(
                [q[:, 0] * 0 + 1, outside[:, ~sliced].any(1), outside[:, sliced].any(1), aliased]
            )
        _, missed, off_slice, aliased = team.sum(sums) / (sums[0] or 1)
        where = f"the grid of '{track.name}'"
        if missed > _MISSED_LIMIT:
            self.warn(
                f"missed {track.name}",
                f"{where} misses about {missed:.0%} of the packet at t = {time:.4g}. Widen or move it.",
            )
        elif off_slice > 1 - 1e-3:
            self.warn(
                f"missed {track.name}",
                f"{where} is a slice that misses the packet at t = {time:.4g}. Move it.",
            )
        if (spacing > 1.5 * setup.width).any() or (aliased > _MISSED_LIMIT and not is_quadratic(observable)):
            self.warn(
                f"coarse {track.name}",
                f"{where} is too coarse at t = {time:.4g}: its values are right, "
                "but it does not resolve ψ between "
                "them. Use more points, or a narrower range.",
            )
        if team.leads and not is_quadratic(observable):
            value, stderr = (np.linalg.norm(part[-1]) for part in track.measured())
            if stderr > 2.5 * _NOISE_LIMIT * value:
                self.warn(
                    f"noise {track.name}",
                    f"'{track.name}' is lost in noise from t = {time:.4g}. Use more trajectories.",
                )
