"""Choose a solver, and refine its grid and step until they pass their checks."""

import functools
import math
import time as clock
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from fgsmpi import JobError, Message, Result, SeriesObservable
from fgsmpi.common import memory
from fgsmpi.common.arrays import Floats
from fgsmpi.engine.method import Method
from fgsmpi.engine.plan import Choices, Plan
from fgsmpi.parallel.team import Team
from fgsmpi.plugin_api.checked import CheckedSampler
from fgsmpi.units.messages import topic_of

from . import hagedorn
from .absorbing import AbsorbingSplitStep, box_of_returns
from .box import Box, first_guess
from .eigenstates import acted_on, true_states
from .exact_values import exact_value
from .split_step import SplitStep

TOLERANCE = 1e-4
"""The split-step solver's L² error, relative to the norm."""
_BAND_TOLERANCE = 2e-3
"""The same for a band, relative to the band."""
_TAIL_TOLERANCE = 2e-4
"""For a rate, which lies far down its band's tail."""
_ROUGH = 0.03
_ENOUGH_TO_JUDGE_THE_BOX = 2**14
_BYTES_A_POINT = 250
_MOST_POINT_STEPS = 2e11
"""Some hours."""

Values = dict[str, Any]


class Reference:
    """Solves a job at the times that its method would observe."""

    def __init__(self, method: Method, normalised: bool = True) -> None:
        self._model = model = method.model
        follows_steps = any(times is None for times in method.observed_times)
        plan = Plan(method, Team(), None if follows_steps else Choices(model.setup.stop or 1))
        every_step = plan.schedule.times(plan.schedule.steps_at(None)) if follows_steps else None
        memory.require(3 * plan.value_bytes, *method.memory_remedy)
        self._exact: dict[Any, Any] = {
            observable: exact_value(observable, normalised) for observable in model.observables
        }
        self._observables = [observable for observable, way in self._exact.items() if callable(way)]
        self._asked: dict[str, Any] = {
            observable.name: every_step if observable.times is None else np.unique(observable.times)
            for observable in self._observables
        }
        self._times = np.unique(np.concatenate([[0.0], *self._asked.values()]))
        self.notes: list[str] = []
        self._steps = 0

    def solve(self, solver: str | None, tolerance: float | None) -> Result:
        model, start = self._model, clock.perf_counter()
        known = model.closed_form() if solver is None and model.setup.dimension > 3 else None
        if known is not None and not any(np.any(found.method_error) for found in known.values()):
            return known
        is_gaussian = hagedorn.applies(model) and not self._is_anharmonic
        is_gaussian = is_gaussian and all(_operators(each) is None for each in self._observables)
        solver = solver or ("hagedorn" if is_gaussian else "split-step")
        if solver == "split-step":
            values, errors = self._split_step(tolerance)
        elif is_gaussian:
            values = self._measure(hagedorn.evolve(model, self._times))[0]
            errors = {name: np.zeros_like(value) for name, value in values.items()}
        else:
            raise JobError(
                "the hagedorn solver needs a gaussian state and a quadratic formula or named potential."
            )
        observations = {}
        for observable in self._observables:
            name = observable.name
            times, value, error = self._asked[name], values[name], errors[name]
            observations[name] = (
                observable.transformed(times, np.array([value - error, value + error]))
                if isinstance(observable.source, SeriesObservable)
                else observable.observation(times, value, np.abs(error))
            )
        left_out = (
            f"{each.label} {way}, and is left out." for each, way in self._exact.items() if not callable(way)
        )
        # The note on the Gaussian start does not hold for true eigenstates.
        notes = *(note for note in model.setup.notes if topic_of(note) != "start"), *self.notes
        warnings = *model.setup.warnings, *left_out
        return model.exact_result(solver, observations, notes, warnings, clock.perf_counter() - start)

    @property
    def _is_anharmonic(self) -> bool:
        oscillator = getattr(self._model.setup.initial.source, "oscillator", None)
        return getattr(oscillator, "harmonic", oscillator) is not oscillator

    def _states(self, left_out: float) -> tuple[list[tuple[float, float, Any]], float]:
        """(probability, H₀, ψ) of each; and how far their ground level lies above a band's own."""
        setup = self._model.setup
        if not self._is_anharmonic:
            return thermal_eigenstates(setup.initial, left_out), 0.0
        oscillator = setup.initial.source.oscillator
        states, missed = true_states(oscillator, setup, left_out)
        if missed > max(20 * left_out, 0.01):
            setup.warnings.append(
                f"the eigenstates of the initial surface are converged only to about {missed:.0e}, which the "
                "error bars leave out. The surface may have holes, or the temperature be too high."
            )
        lowest = states[0][1]
        offset = lowest - oscillator.ground_level
        template = (
            "it starts from the initial surface's true eigenstates, whose lowest is {offset} from VPT2's"
        )
        self.notes.append(Message("start", template, offset=setup.energy_text(offset, 2)))
        return [(share, level - lowest, psi) for share, level, psi in states], offset

    def _measure(self, states: Iterable[Any]) -> tuple[Values, Any]:
        """The observables, and the last state."""
        values: dict[str, list[Any]] = {observable.name: [] for observable in self._observables}
        for state in states:
            for observable in self._observables:
                times, done = self._asked[observable.name], len(values[observable.name])
                if done < len(times) and times[done] == state.time:
                    values[observable.name].append(self._exact[observable](state))
        return {name: np.array(series) for name, series in values.items()}, state

    def _require_room(self, box: Box, steps: float) -> None:
        points = float(np.prod(box.least_points))
        if not np.isfinite(points) or points > 1e30:
            raise JobError(
                "part of the state escapes to infinity, so no grid holds it. Try an earlier time.stop."
            )
        if points * _BYTES_A_POINT > memory.node_memory() or points * steps > _MOST_POINT_STEPS:
            raise JobError(
                f"a split-step solution needs {points:.2g} grid points and at least {steps:.0f} steps, "
                "which does not fit this machine's memory or a few hours. "
                "Try a larger system.epsilon or an earlier time.stop."
            )

    def _split_step(self, tolerance: float | None) -> tuple[Values, Values]:
        if (dimension := self._model.setup.dimension) > 3:
            raise JobError(
                f"no exact solver fits: split-step takes up to 3 dimensions, not {dimension}, "
                "and hagedorn needs a gaussian state in a quadratic potential."
            )
        setup, longest = self._model.setup, min((self._times[-1] or 1) / 24, self._model.resolving_step)
        if self._only_damped:
            self._box, frequency = box_of_returns(self._model, self._damping)
            has_rate = any(not each.source.axes for each in self._observables)
            refined, tolerance = (
                self._absorbed,
                tolerance or (_TAIL_TOLERANCE if has_rate else _BAND_TOLERANCE),
            )
            longest = min(longest, 0.5 / (frequency or 1e-300))
        else:
            self._box, refined, tolerance = first_guess(self._model), self._refined, tolerance or TOLERANCE
        self._counts, total = np.ceil(np.diff(self._times) / longest).astype(int), 0.0
        states, offset = self._states(tolerance / 4)
        values: Values = dict.fromkeys(self._asked, 0)
        errors = values.copy()
        for share, energy, wavefunction in states:
            own = min(tolerance / share / len(states), max(_ROUGH, tolerance))
            for start, observables in self._starts(wavefunction):
                found, deviations, error = refined(start, own)
                total += share * error
                for observable in observables:
                    name, source, weight = observable.name, observable.source, share
                    level = energy + (offset if getattr(source, "fading", None) else 0)
                    if level and getattr(source, "is_autocorrelation", False):
                        weight = share * np.exp(1j * level / setup.epsilon * self._asked[name])
                    values[name] += weight * found[name]
                    errors[name] += weight * deviations[name]
        self.notes.append(
            f"split-step: {' × '.join(map(str, self._box.shape))} points, {self._steps} steps, "
            f"L² error about {total:.0e}" + f", over {len(states)} thermal levels" * (len(states) > 1)
        )
        return values, errors

    def _starts(self, wavefunction: Any) -> Iterator[tuple[Any, list[Any]]]:
        """ψ, and each Ôψ of a band or a rate; with the observables that it adds to."""
        plain = [each for each in self._observables if _operators(each) is None]
        if plain or not self._observables:
            yield wavefunction, plain
        for each in self._observables:
            for operator in () if each in plain else _operators(each):
                yield functools.partial(acted_on, wavefunction, operator, self._model.setup), [each]

    def _refined(self, wavefunction: Any, tolerance: float) -> tuple[Values, Values, float]:
        """The observables, their errors, and ψ's. The box and the step are kept for the next state."""
        box, counts = self._box, self._counts
        while True:
            self._require_room(box, 2 * counts.sum())
            solver = SplitStep(self._model, box, tolerance, wavefunction)
            # The error is second order, so two runs tell its size, and the step that will meet the tolerance.
            coarse, coarse_end = self._measure(solver.evolve(self._times, counts))
            fine, end = self._measure(solver.evolve(self._times, 2 * counts))
            error = float(np.linalg.norm(end.psi - coarse_end.psi) / np.linalg.norm(end.psi) / 3)
            # Far too long a step scatters the state by itself, and says nothing about the box.
            rough = error > _ROUGH and counts.sum() < _ENOUGH_TO_JUDGE_THE_BOX
            if solver.reached.any() and not rough:
                self._box = box = box.widened(*solver.reached)
            elif error > tolerance:
                counts *= 4 if error > _ROUGH else math.ceil(1.1 * math.sqrt(error / tolerance))
            else:
                self._steps = 2 * counts.sum()
                return fine, {name: (fine[name] - coarse[name]) / 3 for name in fine}, error

    @property
    def _only_damped(self) -> bool:
        return bool(self._observables) and all(
            getattr(observable.source, "fading", None) and observable.source.is_autocorrelation
            for observable in self._observables
        )

    def _damping(self, times: Any) -> Any:
        return np.max([observable.source.fading(times) for observable in self._observables], axis=0)

    def _absorbed(self, wavefunction: Any, tolerance: float) -> tuple[Values, Values, float]:
        """As `_refined`, for damped autocorrelations. Their change judges the box, and then the step."""

        def solved(box: Box, splits: int) -> tuple[Floats, Any]:
            self._require_room(box, splits * self._counts.sum())
            solver = AbsorbingSplitStep(self._model, box, tolerance, wavefunction)
            states = solver.evolve(self._times, splits * self._counts)
            return np.array([state.autocorrelation() for state in states]), solver.reached

        def size(change: Any) -> float:
            return float(np.linalg.norm(change * damping) / np.linalg.norm(coarse * damping))

        damping, (coarse, reached) = self._damping(self._times), solved(self._box, 1)
        while True:
            wider, beyond = solved(box := self._box.widened(*reached), 1) if reached.any() else (coarse, None)
            if size(outside := wider - coarse) < tolerance:
                break
            self._box, coarse, reached = box, wider, beyond
        # Richardson's extrapolation leaves an error of fourth order.
        best, splits, change = coarse, 1, coarse
        while splits < 4 or size(change) > tolerance / 2:
            fine = solved(self._box, splits := 2 * splits)[0]
            better = (4 * fine - coarse) / 3
            best, change, coarse = better, (better - best) / 8, fine
        self._steps = max(self._steps, splits * self._counts.sum())
        places = {name: np.isin(self._times, times) for name, times in self._asked.items()}
        values, errors = (
            {name: series[at] for name, at in places.items()} for series in (best + outside, change + outside)
        )
        return values, errors, size(change + outside)


def _operators(observable: Any) -> Any:
    return getattr(observable.source, "transition_operators", None)


def thermal_eigenstates(initial: CheckedSampler, left_out: float) -> list[tuple[float, float, Any]]:
    """(probability, H₀, ψ) for the likeliest states of a thermal state; or for ψ₀ alone."""
    if not initial.is_mixed:
        return [(1.0, 0.0, initial.wavefunction)]
    states = sorted(initial.source.eigenstates(left_out / 10), key=lambda state: -state[0])
    shares = np.cumsum([share for share, _, _ in states])
    count = min(int(np.searchsorted(shares, 1 - left_out)) + 1, len(states))
    return [(share / shares[count - 1], *rest) for share, *rest in states[:count]]
