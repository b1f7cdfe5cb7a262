"""The panel of vibrational levels: each state's spectrum, one above the other."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fgsmpi import Observation
from fgsmpi.common.formatting import as_text
from fgsmpi.units.display import shown_unit

from .level_list import assignment

Shown = Sequence[tuple[Any, Observation]]
_HEIGHT = 0.85
"""Of a pure line, where states are 1 apart."""
_MOST_NAMED = 50


def energy_unit(levels: Observation) -> str:
    return as_text(shown_unit(levels, "value").replace("cm^-1", "cm⁻¹"))


def level_spectra(axes: Any, shown: Shown) -> None:
    """The rows are in the order of the table, from the bottom."""
    harmonic = {
        assignment(quanta): energy
        for _, levels in shown
        for quanta, energy in zip(levels.quanta, levels.harmonic, strict=True)
    }
    row_of = {name: row for row, name in enumerate(harmonic)}
    rows = np.arange(len(harmonic))
    axes.vlines(list(harmonic.values()), rows, rows + _HEIGHT, colors="0.4", linestyles=":", label="harmonic")
    sampled = 0
    for source, levels in shown:
        rows = np.array([row_of[assignment(quanta)] for quanta in levels.quanta])
        colour = "black" if source.is_reference else f"C{sampled}"
        sampled += not source.is_reference
        label = source.label if len(shown) > 1 else "level"
        axes.vlines(levels.value, rows, rows + _HEIGHT, colors=colour, linewidth=1, label=label)
        if "perturbative" in levels.details and source is shown[0][0] and not source.is_reference:
            axes.plot(
                levels.perturbative, rows + _HEIGHT, "v", color="C3", markersize=4, label="perturbative"
            )
        if peaks := levels.peaks:
            others = rows[peaks["state"] - 1]
            axes.vlines(
                peaks["energy"],
                others,
                others + _HEIGHT * peaks["height"].clip(max=1),
                colors=colour,
                linewidth=0.6,
            )
        for row, spectrum in zip(rows, getattr(levels, "spectrum", ()), strict=False):
            axes.fill_between(
                levels.energy, row, row + _HEIGHT * spectrum, color=colour, alpha=0.35, linewidth=0.6
            )
    first = shown[0][1]
    remarks = {
        assignment(quanta): " (no level)" if np.isnan(value) else " (resonant)" * int(resonant)
        for quanta, value, resonant in zip(first.quanta, first.value, first.mixed, strict=True)
    }
    named = list(row_of)[:: -(-len(row_of) // _MOST_NAMED)]
    axes.set_yticks([row_of[name] for name in named], [name + remarks.get(name, "") for name in named])
    axes.set(xlabel="energy above the ground level" + energy_unit(first), title=first.name)
    axes.set_ylim(-0.1, len(row_of))
    axes.legend(loc="lower right", fontsize="small")
