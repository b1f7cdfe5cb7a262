"""The panel of the infrared spectrum, as chemists draw it: absorption against falling wavenumber."""

from typing import Any

import numpy as np

from fgsmpi import Observation
from fgsmpi.common.arrays import Floats

from .level_list import assignment, disagrees
from .level_spectra import Shown, energy_unit

_WIDTH = 0.005
"""A line's full width, as a share of the highest frequency."""
_MOST_NAMED, _NAMED = 12, 0.04
"""The lines that get a name, and their least height beside the strongest."""


def _lines(levels: Observation) -> tuple[Floats, Floats]:
    """Energies and intensities, with the states' first. An intensity belongs to the perturbative level, so
    a line stands there if the trajectories may have named another peak."""
    doubtful = np.isnan(levels.value) | levels.mixed | disagrees(levels)
    energies = np.where(doubtful, getattr(levels, "perturbative", levels.value), levels.value)
    partners = (getattr(levels, f"partner_{name}", []) for name in ("energy", "intensity"))
    energies, heights = map(np.append, (energies, levels.intensity), partners)
    return np.nan_to_num(energies), np.nan_to_num(heights)


def infrared_spectrum(axes: Any, shown: Shown) -> None:
    first, sampled = shown[0][1], 0
    width, all_lines = _WIDTH * first.frequency.max(), [_lines(levels) for _, levels in shown]
    known = np.concatenate([energies[energies > 0] for energies, _ in all_lines] + [first.harmonic])
    grid = np.linspace(max(known.min() - 15 * width, 0), known.max() + 15 * width, 3000)

    def curve(energies: Floats, heights: Floats) -> Floats:
        return 1 / (1 + (2 * np.subtract.outer(grid, energies) / width) ** 2) @ heights

    for (source, _), lines in zip(shown, all_lines, strict=True):
        colour = "black" if source.is_reference else f"C{sampled}"
        sampled += not source.is_reference
        axes.plot(grid, curve(*lines), color=colour, linewidth=1, label=source.label)
        axes.vlines(lines[0], 0, lines[1], colors=colour, linewidth=0.6)
    (energies, heights), total, named = all_lines[0], curve(*all_lines[0]), [np.inf]
    for state in np.argsort(-heights[: len(first.quanta)], kind="stable"):
        is_clear = np.abs(np.subtract(named, energies[state])).min() > np.ptp(grid) / 30
        if is_clear and heights[state] > _NAMED * heights.max() and len(named) <= _MOST_NAMED:
            named.append(energies[state])
            top = total[np.abs(grid - energies[state]) < np.ptp(grid) / 60].max(initial=0)
            axes.annotate(
                assignment(first.quanta[state]), (energies[state], top), (0, 3),
                textcoords="offset points", ha="center", fontsize="small",
            )  # fmt: skip
    name = "wavenumber" if "cm" in energy_unit(first) else "energy"
    axes.set(xlabel=name + energy_unit(first), ylabel="intensity (km/mol)", title="infrared spectrum")
    axes.set(xlim=(grid[-1], grid[0]), ylim=(0, 1.1 * axes.get_ylim()[1]))
    if len(shown) > 1:
        axes.legend(fontsize="small")
