"""Panels of curves with error bands: against time, energy or one axis of a grid."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fgsmpi import Observation
from fgsmpi.common.formatting import as_text
from fgsmpi.result import VALUE_AND_ERRORS

from . import vibronic
from .sources import Source, axis_label, time_label, typeset, where_sliced

Shown = Sequence[tuple[Source, Observation]]
_MOST_NAMED = 8
_MOST_TIMES = 4
_FAINTEST = 0.005
"""Of what a spectrum shows, beside its tallest peak."""
_STYLES = ("-", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
_LIGHT_BARS: dict[str, Any] = {"fmt": "none", "elinewidth": 6, "alpha": 0.2}
SYMBOLS = {
    "wavefunction": "|ψ|",
    "density": "|ψ|²",
    "marginal": "probability density",
    "current": "J",
    "position": "⟨x⟩",
    "momentum": "⟨p⟩",
    "energy": "⟨H⟩",
    "norm": "⟨ψ|ψ⟩",
    "autocorrelation": "⟨ψ₀|ψ(t)⟩",
    "spectrum": "I(E)",
    "band": "I(E)",
}


class Pen:
    """Colours tell a result's curves apart, or the results if each has one. References are dashed."""

    def __init__(self, axes: Any, shown: Shown, curves_each: int) -> None:
        self._axes, self._curves_each = axes, curves_each
        self._sampled = [source for source, _ in shown if not source.is_reference]
        self._several = len(shown) > 1

    def curve(self, source: Source, index: int, name: str, x: Any, value: Any, error: Any, own: Any) -> None:
        """`own` is the method's error, which widens the error bar by a lighter band."""
        place = next((place for place, other in enumerate(self._sampled) if other is source), 0)
        by_result = self._curves_each == 1 or len(self._sampled) > len(_STYLES)
        colour = "black" if source.is_reference and self._several else f"C{place if by_result else index}"
        style = "--" if source.is_reference and self._several else "-" if by_result else _STYLES[place]
        named = (
            name
            if place == 0 and self._curves_each <= _MOST_NAMED and not (source.is_reference and self._sampled)
            else ""
        )
        label = ": ".join(filter(None, [source.label if self._several and index == 0 else "", named]))
        look = {
            "color": colour,
            "label": label or None,
            "linestyle": style,
            "linewidth": 0.9 if style == "--" else 1.4,
        }
        whole = error + np.nan_to_num(own)
        if len(x) < 4:
            self._axes.errorbar(x, value, whole, **_LIGHT_BARS, ecolor=colour)
            self._axes.errorbar(
                x,
                value,
                error,
                marker="x" if source.is_reference else "o",
                capsize=3,
                **look | {"linestyle": "none"},
            )
        else:
            self._axes.plot(x, value, **look)
            for half, alpha in ((whole, 0.13), (error, 0.25)):
                self._axes.fill_between(x, value - half, value + half, color=colour, alpha=alpha, linewidth=0)

    def finish(self, observation: Observation, x_label: str, y_label: str = "") -> None:
        self._axes.set(
            title=as_text(observation.name) + where_sliced(observation),
            xlabel=x_label,
            ylabel=axis_label(observation, "value", y_label or SYMBOLS.get(observation.kind, "")),
        )
        if self._axes.get_legend_handles_labels()[0]:
            self._axes.legend(fontsize="small", framealpha=0.7)


def _components(observation: Observation) -> list[tuple[str, Any, Any, Any]]:
    """Real curves along the first dimension."""
    count = len(observation.value)
    value, *errors = (getattr(observation, name).reshape(count, -1).T for name in VALUE_AND_ERRORS)
    last = list(observation.axes)[-1]
    names = [f"{last} {index}" if len(value) > 1 else "" for index in range(1, len(value) + 1)]
    parts: list[tuple[str, Any]] = (
        [("Re", np.real), ("Im", np.imag), ("modulus", np.abs)] if np.iscomplexobj(value) else [("", np.real)]
    )
    return [
        (f"{part} {name}".strip(), take(row), error, own)
        for name, row, error, own in zip(names, value, *errors, strict=True)
        for part, take in parts
    ]


def _label_peaks(axes: Any, observation: Observation) -> None:
    """The tallest first, and none so close to another that the labels would collide."""
    across = "wavelength" if "wavelength" in observation.peaks else "energy"
    if not {across, "height"} <= observation.peaks.keys():
        return
    labelled: list[float] = []
    peaks = zip(observation.peaks["height"], observation.peaks[across], strict=True)
    for height, energy in sorted(peaks, reverse=True):
        if all(abs(energy - other) > np.ptp(axes.get_xlim()) / 40 for other in labelled):
            labelled.append(energy)
            look = {"textcoords": "offset points", "ha": "center", "fontsize": "x-small", "rotation": 90}
            axes.annotate(f"{energy:.{5 + (abs(energy) >= 99999)}g}", (energy, height), (0, 4), **look)
    axes.set_ylim(top=1.2 * axes.get_ylim()[1])


def _show_weight(axes: Any, shown: Shown, across: str) -> None:
    """Leave out the ends of a spectrum where it is flat, or only noise."""
    marked = []
    for _, observation in shown:
        curves = [np.abs(value) - 3 * error for _, value, error, _ in _components(observation)]
        clear = np.max([*curves, getattr(observation, "harmonic", curves[0])], axis=0)
        clear /= np.abs(np.gradient(observation.axes[across]))  # Wavelengths are not evenly spaced.
        marked.append(observation.axes[across][clear > _FAINTEST * clear.max()])
    if len(places := np.concatenate(marked)) > 1:
        ends, margin = np.concatenate([entry.axes[across] for _, entry in shown]), 0.08 * np.ptp(places)
        axes.set_xlim(max(places.min() - margin, ends.min()), min(places.max() + margin, ends.max()))


def series(axes: Any, shown: Shown, now: float | None) -> None:
    first = shown[0][1]
    across = next(iter(first.axes))
    by_component = all(observation.value.shape[0] == 1 < observation.value.size for _, observation in shown)
    pen = Pen(axes, shown, 1 if by_component else len(_components(first)))
    for source, observation in shown:
        curves = _components(observation)
        if by_component:
            value, error, own = (np.concatenate([curve[part] for curve in curves]) for part in (1, 2, 3))
            axes.errorbar(
                np.arange(1, len(value) + 1), value, error + np.nan_to_num(own), **_LIGHT_BARS, ecolor="grey"
            )
            marker = {"marker": "x", "color": "black"} if source.is_reference else {"marker": "o"}
            axes.errorbar(
                np.arange(1, len(value) + 1),
                value,
                error,
                linestyle="none",
                capsize=3,
                label=source.label if len(shown) > 1 else None,
                **marker,
            )
        for index, (name, *numbers) in enumerate(() if by_component else curves):
            name = name or as_text(observation.name) * ("harmonic" in observation.details and len(shown) == 1)
            pen.curve(source, index, name, observation.axes[across], *numbers)
    if across in ("energy", "wavelength") and not by_component:
        vibronic.models(axes, first, across)
        _show_weight(axes, shown, across)
    _label_peaks(axes, first)
    vibronic.sticks(axes, first, across)
    if now is not None and across == "time" and not by_component:
        axes.axvline(now, color="grey", linewidth=0.8)
    pen.finish(
        first,
        f"{list(first.axes)[-1]}, at {time_label(first, first.time[0])}"
        if by_component
        else axis_label(first, across),
    )


def some_times(observation: Observation, now: float | None) -> list[float]:
    times = observation.time
    return (
        [now]
        if now is not None
        else times[np.unique(np.linspace(0, len(times) - 1, _MOST_TIMES).round().astype(int))].tolist()
    )


def nearest(observation: Observation, time: float) -> int:
    return int(np.argmin(np.abs(observation.time - time)))


def _on_line(observation: Observation) -> list[Any]:
    """(time, point): the modulus of ψ; of a vector, the component along the line."""
    value, *errors = (getattr(observation, name) for name in VALUE_AND_ERRORS)
    if value.ndim > 2:
        along = min(int(list(observation.axes)[1][1:]), value[0, 0].size) - 1
        value, *errors = (part.reshape(*value.shape[:2], -1)[..., along] for part in (value, *errors))
    return [np.abs(value) if np.iscomplexobj(value) else value, *errors]


def line(axes: Any, shown: Shown, now: float | None) -> None:
    source, first = shown[0]
    across, times = list(first.axes)[1], some_times(first, now)
    pen = Pen(axes, shown, len(times))
    if len(times) == 1 and np.iscomplexobj(first.value):
        axes.plot(
            first.axes[across],
            first.value[nearest(first, times[0])].real,
            color="C0",
            alpha=0.35,
            linewidth=0.7,
            label="Re ψ",
        )
    for owner, observation in shown:
        numbers = _on_line(observation)
        for index, at in enumerate(nearest(observation, time) for time in times):
            pen.curve(
                owner,
                index,
                time_label(observation, observation.time[at]),
                observation.axes[list(observation.axes)[1]],
                *(part[at] for part in numbers),
            )
    values = np.concatenate([_on_line(observation)[0].ravel() for _, observation in shown])
    if now is not None and np.ptp(values):
        axes.set_ylim(
            1.05 * (-values.max() if np.iscomplexobj(first.value) else values.min()), 1.05 * values.max()
        )
    occupied = first.axes[across][np.abs(_on_line(first)[0]).max(axis=0) >= 1e-3 * np.abs(values).max()]
    if len(occupied) > 1:
        margin = 0.15 * np.ptp(occupied)
        axes.set_xlim(
            max(occupied[0] - margin, first.axes[across][0]),
            min(occupied[-1] + margin, first.axes[across][-1]),
        )
    pen.finish(first, axis_label(first, across))
    if (potential := source.potential(first, times[-1])) is not None and np.ptp(potential) > 0:
        low, high = axes.get_xlim()
        visible, behind = (first.axes[across] >= low) & (first.axes[across] <= high), axes.twinx()
        behind.plot(first.axes[across][visible], potential[visible], color="grey", linewidth=0.8, alpha=0.6)
        behind.set_ylabel(f"V ({typeset(source.energy_unit)})" if source.energy_unit else "V", color="grey")
        behind.tick_params(axis="y", colors="grey")
