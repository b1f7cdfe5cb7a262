"""Vibrational levels from time averages on tori.

Each state's spectrum is the mean over its trajectories of |∫ window(t) f(t) exp(iEt/ε) dt|², with the f of
`Tori.signal`, and its level is the highest peak. Chaotic motion makes a line broad and ragged, and its top
a matter of chance. So spectra are also summed for shorter windows, and the longest one counts in which the
ground state's line is still sharp.
"""

import numpy as np

from fgsmpi.common.arrays import Floats
from fgsmpi.dynamics.schedule import Schedule
from fgsmpi.sampling.ensemble import Ensemble
from fgsmpi.sampling.shard import Chunk, pieces
from fgsmpi.sampling.tori import Tori

from . import lines
from .level_list import NAME, Level, LevelList
from .measurement import Findings, Measurement, Sums
from .statistics import jackknife_error

_SHARP = 0.65
_SECOND_PEAK = 0.2
"""The height, beside the level's own, from which another peak counts."""
_PURE = 0.7
"""Of the ground state's purity. Below it, a state's trajectories disagree."""
_SHORTEST_WINDOW = 12
"""Periods of the fastest mode."""
_ENERGY_DRIFT = 1e-3
_FAR_FROM_HARMONIC = 0.2
_VALUES_AT_ONCE = 2**18


class TimeAverages(Measurement):
    """Its sums are by the ensemble's replica, which is one replica of one state."""

    record_doubles = 2**19

    def __init__(
        self, tori: Tori, wanted: LevelList, ensemble: Ensemble, schedule: Schedule, interval: float
    ) -> None:
        """`interval` is the longest time between two samples of f."""
        super().__init__(NAME, ensemble, schedule)
        self._tori, self._wanted = tori, wanted
        self._stride = max(int(interval / schedule.longest_step), 1)
        self._interval = self._stride * schedule.longest_step
        self.recorded = np.arange(0, schedule.steps, self._stride)
        self.kept_columns = 2 * len(self.recorded)
        self._windows = [len(self.recorded)]
        while self._windows[-1] // 4 * self._interval * tori.frequencies.max() > 2 * np.pi * _SHORTEST_WINDOW:
            self._windows.append(self._windows[-1] // 4)

    def zeros(self) -> Sums:
        count = self.ensemble.replicas
        spectra = {f"power {length}": np.zeros((count, 2 * length)) for length in self._windows}
        return spectra | {name: np.zeros(count) for name in ("kept", "escaped", "squared drift")}

    def add(self, chunk: Chunk) -> None:
        replicas = np.array(chunk.numbers) % self.ensemble.replicas
        states, signals = replicas % self.ensemble.states, chunk.kept.view(complex)
        if len(chunk.recorded):
            times = self.schedule.times(chunk.recorded)
            signals[:, chunk.recorded // self._stride] = self._tori.signal(states, times, chunk.record)
        if chunk.step < self.schedule.steps:
            return
        start = chunk.origin[:, 3]
        with np.errstate(all="ignore"):
            drift = (self.ensemble.stepper.energy(chunk.state) - start) / self._tori.harmonic_energies[states]
            kept = np.isfinite(signals).all(axis=1) & np.isfinite(drift)
            for name, terms in {
                "kept": kept,
                "escaped": ~kept,
                "squared drift": np.where(kept, drift**2, 0),
            }.items():
                np.add.at(self.sums[name], replicas, terms)
            for rows in pieces(slice(0, len(signals)), max(_VALUES_AT_ONCE // signals.shape[1], 1)):
                # One that has come back to the well has escaped all the same.
                part = np.where(np.cumsum(np.isnan(signals[rows]), axis=1) > 0, np.nan, signals[rows])
                spectra = [lines.power(np.where(kept[rows, None], part, 0))]
                spectra += [lines.power_of_segments(part, length) for length in self._windows[1:]]
                for length, spectrum in zip(self._windows, spectra, strict=True):
                    np.add.at(self.sums[f"power {length}"], replicas[rows], spectrum)

    def finish(self, sums: Sums, findings: Findings) -> None:
        count = self.ensemble.states
        findings.diagnostics["time"] = np.zeros(0)
        if findings.step < self.schedule.steps:
            findings.observations[NAME] = self._wanted.observation([Level()] * count)
            return
        by_state = {
            name: array.reshape(-1, count, *array.shape[1:]).swapaxes(0, 1) for name, array in sums.items()
        }
        kept, escaped = by_state["kept"], by_state["escaped"].sum(axis=1).astype(int)
        enough = (kept.sum(axis=1) >= escaped) & (np.count_nonzero(kept, axis=1) >= 2)
        enough &= enough[0]
        self._check_step(sums, findings)
        if not enough.all():
            findings.warn("escapes", self._escape_warning(enough, escaped, int(kept[0].sum() + escaped[0])))
        levels, spectra = [Level(escaped=number) for number in escaped], None
        if enough[0]:
            powers = self._sharp_window(by_state)
            ground = self._line(powers[0])
            for state in np.flatnonzero(enough).tolist():
                levels[state] = self._level(state, powers[state], ground, escaped[state])
            spectra = self._spectra(powers.sum(axis=1), ground[1], enough)
            self._check_shifts(levels, findings)
        findings.observations[NAME] = self._wanted.observation(levels, spectra)

    def _sharp_window(self, by_state: Sums) -> Floats:
        """(state, replica, frequency)"""
        candidates = [by_state[f"power {length}"] for length in self._windows]
        sharp = (
            powers for powers in candidates if lines.sharpness(lines.refined(powers[0].sum(axis=0))) > _SHARP
        )
        return next(sharp, candidates[-1])

    @staticmethod
    def _line(replicas: Floats) -> tuple[Floats, float, Floats]:
        """A state's refined spectrum, its highest peak, and that peak with each replica left out."""
        parts = lines.refined(replicas)
        spectrum = parts.sum(axis=0)
        return spectrum, lines.highest(spectrum), np.array([lines.highest(spectrum - part) for part in parts])

    @property
    def _energy_a_turn(self) -> float:
        """The shift of a level that turns f once a sample. Shifts grow as ε², if the run's ε is another."""
        return 2 * np.pi / self._interval * self._wanted.epsilon**2 / self._tori.epsilon

    def _level(
        self, state: int, replicas: Floats, ground: tuple[Floats, float, Floats], escaped: int
    ) -> Level:
        scale, (ground_spectrum, ground_top, ground_tops) = self._energy_a_turn, ground
        if state == 0:
            energy = self._wanted.harmonic_zero_point + scale * ground_top
            return Level(energy, scale * float(jackknife_error(ground_tops)), escaped=escaped)
        spectrum, top, tops = self._line(replicas)
        others = lines.other_peaks(spectrum, _SECOND_PEAK)
        shifts = lines.wrapped(np.append(top, lines.top_near(spectrum, others)) - ground_top)
        energy, *energies = self._wanted.harmonic[state] + scale * shifts
        return Level(
            energy,
            scale * float(jackknife_error(lines.wrapped(tops - ground_tops))),
            mixed=len(others) > 0 or lines.purity(spectrum) < _PURE * lines.purity(ground_spectrum),
            escaped=escaped,
            other_peaks=sorted(zip(energies, spectrum[others] / spectrum.max(), strict=True)),
        )

    def _spectra(self, powers: Floats, ground_top: float, enough: np.ndarray) -> tuple[Floats, Floats]:
        """On one axis of energies above the ground level. A pure line has the height 1."""
        harmonic, scale, points = (
            self._wanted.harmonic,
            self._energy_a_turn,
            powers.shape[1] // 2 * lines.FINE,
        )
        margin = self._wanted.epsilon * self._tori.frequencies.max() / 4
        energies = np.arange(max(harmonic[1:].min() - margin, 0), harmonic.max() + margin, scale / points)
        spectra = np.full((len(powers), len(energies)), np.nan)
        for state in np.flatnonzero(enough):
            spectrum, turns = lines.refined(powers[state]), (energies - harmonic[state]) / scale
            spectrum *= lines.purity(spectrum) / spectrum.max()
            values = np.interp(turns + ground_top, np.arange(points) / points, spectrum, period=1)
            spectra[state] = np.where(np.abs(turns) < 0.5, np.maximum(values, 0), 0)
        return energies, spectra

    def _check_step(self, sums: Sums, findings: Findings) -> None:
        drift = np.sqrt(sums["squared drift"].sum() / sums["kept"].sum()) if sums["kept"].any() else np.nan
        findings.diagnostics |= {
            "time": self.schedule.span(self.schedule.steps, self.schedule.steps),
            "energy_drift": np.array([drift]),
            "discarded": np.array([sums["escaped"].sum()]),
        }
        if drift > _ENERGY_DRIFT:
            step, order = self.schedule.longest_step, self.ensemble.stepper.integrator.order
            findings.warn(
                "step",
                f"the trajectories' energy drifts by {drift:.1g} of itself, which no error bar includes. "
                f"Try time.step = {step * min((_ENERGY_DRIFT / 10 / drift) ** (1 / order), 0.5):.1g}.",
            )

    def _check_shifts(self, levels: list[Level], findings: Findings) -> None:
        harmonic = np.append(self._wanted.harmonic_zero_point, self._wanted.harmonic[1:])
        far = np.abs([level.energy for level in levels] - harmonic) > _FAR_FROM_HARMONIC * harmonic
        if far.any():
            findings.warn(
                "anharmonic",
                f"{self._wanted.names(far)}: more than {_FAR_FROM_HARMONIC:.0%} from the harmonic value. The "
                "method needs a nearly harmonic well, so such a level may be far off, or another state's.",
            )

    def _escape_warning(self, enough: np.ndarray, escaped: np.ndarray, each: int) -> str:
        what = (
            f"no level is given for {self._wanted.names(~enough)}: up to {escaped[~enough].max()} of {each} "
            "trajectories escaped from the well"
            if enough[0]
            else f"no level is given: {escaped[0]} of the ground state's {each} trajectories "
            "escaped from the well"
        )
        if self.schedule.longest_step * self._tori.frequencies.max() > 1:
            return f"{what}. The steps may be too long to follow it: leave time.step out."
        return (
            f"{what}, and a level needs half of them. The potential has a hole or a low "
            "barrier within their reach, as quartic force fields often do. Try levels.action_scale = 0.1, "
            "which keeps them near the minimum and is right to second order."
        )
