"""What the panel of a band has beside its curve, and the panel of a rate."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fgsmpi import Observation
from fgsmpi.common.formatting import as_text

from .sources import Source, axis_label

_STICK_DEPTH = 0.16
"""Of the strongest stick, below the axis, beside the panel's height."""
_FAINTEST_STICK, _MOST_LABELS = 0.02, 10
_DECADES_BELOW = 4


def models(axes: Any, band: Observation, across: str) -> None:
    if "harmonic" in band.details:
        look = {"linewidth": 0.9, "zorder": 1}
        axes.plot(band.axes[across], band.harmonic, color="grey", label="harmonic", **look)
        effective = getattr(band, "effective", band.value)
        if not any(np.array_equal(effective, other) for other in (band.value, band.harmonic)):
            axes.plot(band.axes[across], effective, color="C2", linestyle=":", label="effective", **look)


def sticks(axes: Any, band: Observation, across: str) -> None:
    """The strongest harmonic lines hang below the axis, where their labels meet no curve."""
    if f"stick_{across}" not in band.details:
        return
    places, top, (low, high) = getattr(band, f"stick_{across}"), axes.get_ylim()[1], sorted(axes.get_xlim())
    drawn = (band.stick_factor > _FAINTEST_STICK * band.stick_factor.max()) & (places > low) & (places < high)
    depths = -_STICK_DEPTH * top * band.stick_factor / band.stick_factor.max()
    axes.vlines(places[drawn], 0, depths[drawn], colors="0.4", linewidth=0.9)
    labelled: list[float] = []
    for place, depth, label in zip(places[drawn], depths[drawn], band.stick_label[drawn], strict=True):
        is_clear = all(abs(place - other) > (high - low) / 36 for other in labelled)
        if is_clear and len(labelled) < _MOST_LABELS and len(label.split()) <= 3:
            labelled.append(place)
            look = {"textcoords": "offset points", "ha": "center", "va": "top", "fontsize": "x-small"}
            axes.annotate(label, (place, depth), (0, -2), rotation=90, color="0.25", **look)
    if labelled or drawn.any():
        axes.set_ylim(-2.4 * _STICK_DEPTH * top, top)
        axes.set_yticks([tick for tick in axes.get_yticks() if 0 <= tick <= top])


def rate_by_gap(axes: Any, shown: Sequence[tuple[Source, Observation]]) -> None:
    """On a logarithmic axis, with each job's own gap marked. Noise is left out."""
    first, sampled, lowest = shown[0][1], 0, np.inf
    for source, rate in shown:
        colour = "black" if source.is_reference and len(shown) > 1 else f"C{sampled}"
        sampled += not source.is_reference
        curve = np.where(rate.by_gap > 2 * rate.by_gap_stderr, rate.by_gap, np.nan)
        label = source.label if len(shown) > 1 else as_text(rate.name)
        axes.plot(rate.gap, curve, "--" if colour == "black" else "-", color=colour, label=label)
        error = rate.by_gap_stderr
        axes.fill_between(rate.gap, curve - error, curve + error, color=colour, alpha=0.25, linewidth=0)
        if rate.value > 0:
            axes.errorbar(rate.origin, rate.value, rate.stderr, fmt="o", color=colour, capsize=3)
        lowest = min(lowest, rate.value or np.inf, rate.by_gap.max() or np.inf)
    if not np.array_equal(harmonic := getattr(first, "harmonic_by_gap", first.by_gap), first.by_gap):
        axes.plot(
            first.gap, np.where(harmonic > 0, harmonic, np.nan), color="grey", linewidth=0.9, label="harmonic"
        )
    axes.axvline(first.origin, color="grey", linewidth=0.8, linestyle=":")
    if np.isfinite(lowest):
        axes.set(
            yscale="log", ylim=(lowest / 10**_DECADES_BELOW, 5 * max(rate.by_gap.max() for _, rate in shown))
        )
    axes.set(
        title=as_text(first.name),
        xlabel=axis_label(first, "gap", "0–0 gap"),
        ylabel=axis_label(first, "value", "rate"),
    )
    axes.legend(fontsize="small", framealpha=0.7)
