"""Vibrational levels from time averages on tori.

Each state's spectrum is the mean over its trajectories of |∫ window(t) f(t) exp(iEt/ε) dt|², with the f of
`Tori.signal`, and its level is the highest peak. A high overtone's torus shows its neighbours as strongly,
so there the VPT2 level picks the peak. Chaotic motion makes a line broad and ragged, and its top a matter of
chance. So spectra are also summed for shorter windows, and the longest one counts in which the ground state's
line is still sharp. Where the motion stays close to its torus, the phase is that of `windings.py` instead.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fgsmpi.common.arrays import Complexes, Floats, Indices
from fgsmpi.common.statistics import jackknife_error
from fgsmpi.engine.ensemble import Ensemble
from fgsmpi.engine.measurement import Findings, Measurement, Sums
from fgsmpi.engine.plan import KEPT_BYTES
from fgsmpi.engine.shard import Chunk, pieces
from fgsmpi.propagation.schedule import Schedule

from . import lines
from .level_list import NAME, Estimate, Level
from .vpt2_checks import degenerate_sets, feels_barrier, neighbour_shifts, vpt2_levels, warn_of_shifts
from .well import Well, sampling_interval
from .windings import Windings

_SHARP = 0.65
_SECOND_PEAK, _DISTANT_PEAK = 0.2, 0.5
"""The heights, beside the level's own, from which another peak counts."""
_NEAR_VPT2 = 0.15
"""Of a quantum: how far from its VPT2 level an overtone's peak is looked for."""
_SAME_SPACING = 0.04
"""Of a quantum: how well VPT2 must give the distance from that peak to the highest."""
_PURE = 0.7
"""Of the ground state's purity. Below it, a state's trajectories disagree."""
_STRAYS = 0.05
"""The share of a state's trajectories that may stray from their torus, if their windings are to count."""
_SHORTEST_WINDOW = 12
"""Periods of the fastest mode."""
_ENERGY_DRIFT = {2: 1e-3, 4: 3e-3}
"""By the integrator's order. At the fourth, such a drift is from a rare sharp turn, and moves no level."""
_ESCAPES = 0.2
"""The share of a state's trajectories that may escape. The survivors are the tamer ones."""
_MOST_SPECTRUM_VALUES = 2**22
_FEWEST_GROUPS = 4
_VALUES_AT_ONCE = 2**18


class TimeAverages(Measurement):
    """Its sums have a row for each state and replica. Where that is too much, replicas share rows."""

    record_doubles = 2**19

    def __init__(self, well: Well, ensemble: Ensemble, schedule: Schedule) -> None:
        super().__init__(NAME, ensemble, schedule)
        self._well, self._tori, self._wanted = well, well.tori, well.wanted
        tori, interval = well.tori, sampling_interval(well.tori.frequencies)
        self._stride = max(int(interval / schedule.longest_step), 1)
        self._interval = self._stride * schedule.longest_step
        self.recorded = np.arange(0, schedule.steps, self._stride)
        self._windings = Windings(tori, self._interval)
        self.kept_columns = 3 * len(self.recorded) + self._windings.columns
        self._windows = [len(self.recorded)]
        while self._windows[-1] // 4 * self._interval * tori.frequencies.max() > 2 * np.pi * _SHORTEST_WINDOW:
            self._windows.append(self._windows[-1] // 4)
        self._rows = ensemble.states * self._groups(ensemble.replicas // ensemble.states)

    def _groups(self, replicas: int) -> int:
        """The most groups of one size whose sums a result would keep."""
        fitting = KEPT_BYTES // (16 * (sum(self._windows) + self._windows[0]) * self.ensemble.states)
        counts = [count for count in range(_FEWEST_GROUPS, replicas) if replicas % count == 0] + [replicas]
        return max(count for count in counts if count <= max(fitting, counts[0]))

    def zeros(self) -> Sums:
        count = self._rows
        spectra = {f"power {length}": np.zeros((count, 2 * length)) for length in self._windows}
        spectra["power by windings"] = np.zeros((count, 2 * self._windows[0]))
        return spectra | {name: np.zeros(count) for name in ("kept", "escaped", "strayed", "squared drift")}

    @np.errstate(all="ignore")
    def add(self, chunk: Chunk) -> None:
        replicas, count = np.array(chunk.numbers) % self._rows, len(self.recorded)
        states, energy = replicas % self.ensemble.states, chunk.origin["energy"]
        parts, phases, carried = np.split(chunk.kept, [2 * count, 3 * count], axis=1)
        signals = parts.view(complex)
        if len((record := chunk.record.at(self.recorded)).steps):
            times, places = self.schedule.times(record.steps), record.steps // self._stride
            signals[:, places], live = np.nan, np.flatnonzero(np.isfinite(record["position"][0, 0]))
            signals[np.ix_(live, places)] = self._tori.signal(states[live], times, record.of(live))
            close = live[~self._windings.strayed(carried[live])]
            phases[np.ix_(close, places)], carried[close] = self._windings.phase(
                states[close], energy[close], times, record.of(close), carried[close]
            )
        if chunk.step < self.schedule.steps:
            return
        drift = (self.ensemble.stepper.energy(chunk.state) - energy) / self._tori.harmonic_energies[states]
        kept = np.isfinite(signals).all(axis=1) & np.isfinite(drift)
        strayed = self._windings.strayed(carried) | ~kept
        counts = {"kept": kept, "escaped": ~kept, "strayed": strayed}
        for name, terms in (counts | {"squared drift": np.where(kept, drift**2, 0)}).items():
            np.add.at(self.sums[name], replicas, terms)
        for rows in pieces(slice(0, len(signals)), max(_VALUES_AT_ONCE // count, 1)):
            for name, spectra in self._powers(signals[rows], phases[rows], kept[rows], strayed[rows]).items():
                np.add.at(self.sums[name], replicas[rows], spectra)

    def _powers(self, signals: Complexes, phases: Floats, kept: np.ndarray, strayed: np.ndarray) -> Sums:
        whole, *shorter = self._windows
        # One that has come back to the well has escaped all the same.
        signals = np.where(np.cumsum(np.isnan(signals), axis=1) > 0, np.nan, signals)
        return {
            f"power {whole}": lines.power(np.where(kept[:, None], signals, 0)),
            **{f"power {length}": lines.power_of_segments(signals, length) for length in shorter},
            "power by windings": lines.power(
                np.where(strayed[:, None], 0, np.abs(signals) * np.exp(1j * phases))
            ),
        }

    def finish(self, sums: Sums, findings: Findings) -> None:
        count = self.ensemble.states
        if findings.step < self.schedule.steps:
            findings.observations[NAME] = self._wanted.observation(Estimate([Level()] * count))
            return
        by_state = {
            name: array.reshape(-1, count, *array.shape[1:]).swapaxes(0, 1) for name, array in sums.items()
        }
        estimate = vpt2_levels(self._well, findings)
        sets = degenerate_sets(self._well, estimate)
        members = [np.flatnonzero(sets == first) for first in sets]
        kept, escaped = by_state["kept"], by_state["escaped"].sum(axis=1).astype(int)
        each = int(kept[0].sum() + escaped[0])
        enough = np.array(
            [escaped[own].mean() <= _ESCAPES * each and kept[own].any(axis=0).sum() > 1 for own in members]
        )
        enough &= enough[0]
        self._check_step(sums, findings)
        if not enough.all():
            findings.warn("escapes", self._escape_warning(enough, escaped, each))
        levels, energies = [Level(escaped=number) for number in escaped], self._energy_axis()
        spectra = np.full((count, len(energies)), np.nan)
        expected, (picked, hidden) = self._expected_turns(estimate), np.zeros((2, count), bool)
        for state, line, ground in self._lines(by_state, members, enough, each, expected):
            if line is None:
                hidden[state] = True
                continue
            level = self._level(state, line, ground, escaped[state], np.nan_to_num(expected[state]))
            picked[state] = not line.is_highest
            levels[state] = levels[state] if level.energy < 0 else level
            turns = (energies - self._wanted.harmonic[state]) / self._energy_a_turn
            spectra[state] = np.where(np.abs(turns) < 0.5, line.at(turns + ground.top), 0)
        if picked.any():
            findings.note(
                "picked",
                f"{self._wanted.names(picked)}: the level is the peak near the perturbative one, and not the "
                "highest, which is taken for a neighbour's",
            )
        if hidden.any():
            findings.warn(
                "hidden",
                f"no level is given for {self._wanted.names(hidden)}: its spectrum shows the neighbouring "
                "levels, and hardly its own. The table has perturbation theory in its place.",
            )
        if (negative := enough & ~hidden & np.isnan([level.energy for level in levels])).any():
            findings.warn(
                "negative",
                f"no level is given for {self._wanted.names(negative)}: its peak lies below the ground "
                "level. The well is too far from harmonic for these trajectories.",
            )
        for state, vpt2 in enumerate(estimate.levels if estimate else ()):
            if np.isnan(levels[state].energy):
                levels[state] = replace(levels[state], resonant=vpt2.resonant, other_peaks=vpt2.other_peaks)
        warn_of_shifts(self._wanted, levels, findings, estimate)
        drawn = (energies, spectra) if len(energies) else None
        findings.observations[NAME] = self._wanted.observation(Estimate(levels), drawn, estimate)

    def _expected_turns(self, estimate: Estimate | None) -> Floats:
        """Each overtone's VPT2 shift, as a frequency of f. NaN for other states, and near a barrier."""
        if estimate is None:
            return np.full(self.ensemble.states, np.nan)
        shifts = np.array([level.energy for level in estimate.levels]) - self._wanted.harmonic
        trusted = ((self._tori.quanta > 1) & ~feels_barrier(self._well)).any(axis=1)
        return np.where(trusted, shifts / self._energy_a_turn, np.nan)

    def _lines(
        self, by_state: Sums, members: list[Indices], chosen: np.ndarray, each: int, expected: Floats
    ) -> Iterator[tuple[int, lines.Line | None, lines.Line]]:
        """Each chosen state's line, pooled over the `members` of its degenerate set; and the ground state's
        line in the same kind of spectrum, from which it is measured."""
        if not chosen.any():
            return
        kinds = self._sharp_window(by_state), by_state["power by windings"]
        strayed = by_state["strayed"].sum(axis=1)
        close = [strayed[own].mean() <= _STRAYS * each for own in members]
        grounds = [lines.Line.of(powers[0]) for powers in kinds[: 1 + int(close[0])]]
        for state in np.flatnonzero(chosen).tolist():
            kind = int(close[0] and close[state])
            powers, ground = kinds[kind][members[state]].sum(axis=0), grounds[kind]
            yield state, self._own_line(state, powers, ground.top + expected[state]), ground

    def _own_line(self, state: int, powers: Floats, expected: float) -> lines.Line | None:
        """The highest peak, unless VPT2 explains that as a neighbour's. Then the one at the `expected`
        frequency, or None if there is none."""
        highest, quanta = lines.Line.of(powers), self._tori.quanta[state]
        turns = self._tori.frequencies * self._interval / (2 * np.pi)
        quantum = turns[quanta > 1].min(initial=np.inf)
        if np.isnan(expected) or abs(lines.wrapped(highest.top - expected)) <= _NEAR_VPT2 * quantum:
            return highest
        steps, shifts = neighbour_shifts(self._well, quanta)
        origins = highest.top - steps @ turns - shifts / self._energy_a_turn
        near = lines.Line.of(powers, expected, _NEAR_VPT2 * quantum)
        for line, top in ((near, near.top), (None, expected)):
            if np.any(np.abs(lines.wrapped(origins - top)) < _SAME_SPACING * quantum):
                return line
        return highest

    def _sharp_window(self, by_state: Sums) -> Floats:
        """Spectra (state, replica, frequency) of the longest window in which the ground line is sharp."""
        for length in self._windows:
            powers = by_state[f"power {length}"]
            if lines.Line.of(powers[0]).sharpness > _SHARP:
                break
        return powers

    @property
    def _energy_a_turn(self) -> float:
        """The shift of a level that turns f once a sample. Shifts grow as ε², if the run's ε is another."""
        return 2 * np.pi / self._interval * self._wanted.epsilon**2 / self._tori.epsilon

    def _energy_axis(self) -> Floats:
        harmonic, spacing = self._wanted.harmonic[1:], self._energy_a_turn / self._windows[0] / lines.FINE
        margin = max(self._wanted.epsilon * self._tori.frequencies.max() / 4, 3 * lines.FINE * spacing)
        first, last = max(harmonic.min() - margin, 0), harmonic.max() + margin
        # Many states span many quanta. Their spectra get fewer points, or none if those would miss a line.
        thinning = np.ceil(len(harmonic) * (last - first) / spacing / _MOST_SPECTRUM_VALUES)
        return np.arange(first, last, spacing * thinning) if thinning <= lines.FINE else np.zeros(0)

    def _level(
        self, state: int, line: lines.Line, ground: lines.Line, escaped: int, expected: float
    ) -> Level:
        scale = self._energy_a_turn
        if state == 0:
            energy = self._wanted.harmonic_zero_point + scale * line.top
            return Level(energy, scale * float(jackknife_error(line.tops_without)), escaped=escaped)
        # A harmonic torus is not quite the true one, so the levels a whole quantum away show a little too.
        softest = self._tori.frequencies[self._tori.quanta[state] > 0].min(initial=np.inf)
        reach = softest * self._interval / (4 * np.pi)
        others, heights = line.other_peaks(_SECOND_PEAK)
        strong = (np.abs(lines.wrapped(others - line.top)) < reach) | (heights > _DISTANT_PEAK)
        others, heights = others[strong], heights[strong]
        # The spectrum repeats, and a high overtone may be shifted by more than half its period.
        centre = expected if abs(lines.wrapped(line.top - ground.top - expected)) < reach / 4 else 0
        shifts = centre + lines.wrapped(np.append(line.top, others) - ground.top - centre)
        energy, *energies = self._wanted.harmonic[state] + scale * shifts
        return Level(
            energy,
            scale * float(jackknife_error(lines.wrapped(line.tops_without - ground.tops_without))),
            resonant=len(others) > 0 or line.purity(reach) < _PURE * ground.purity(reach),
            escaped=escaped,
            other_peaks=sorted(zip(energies, heights, strict=True)),
        )

    def _check_step(self, sums: Sums, findings: Findings) -> None:
        drift = np.sqrt(sums["squared drift"].sum() / sums["kept"].sum()) if sums["kept"].any() else np.nan
        findings.diagnostics |= {
            "time": self.schedule.span(self.schedule.steps, self.schedule.steps),
            "energy_drift": np.array([drift]),
            "discarded": np.array([sums["escaped"].sum()]),
        }
        step, order = self.schedule.longest_step, self.ensemble.stepper.order
        if drift > _ENERGY_DRIFT[order] and "kink" not in findings.warnings:
            findings.warn(
                "step",
                f"the trajectories' energy drifts by {drift:.1g} of itself, which no error bar includes. "
                "Try time.step = {step:.1g time!}.",
                step=step * min((1e-4 / drift) ** (1 / order), 0.5),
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
        is_straight = dict(self._well.job.potential.options).get("surface") == "quartic"
        return (
            f"{what}, and the rest would be biased. The potential has a hole or a low barrier within their "
            "reach. The table has perturbation theory in their place."
            + " The other levels feel it too, and may be off by many error bars."
            * bool(enough[1:].any() and enough[0])
            + ' A molecule has fewer holes with surface = "curvilinear".' * is_straight
        )
