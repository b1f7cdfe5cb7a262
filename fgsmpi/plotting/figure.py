"""Lay the panels out as a figure, or as the frames of an animation."""

import functools
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from fgsmpi import JobError
from fgsmpi.methods import view_of
from fgsmpi.units.display import unit_of

from . import curves, maps, vibronic
from .measured import Measured
from .sources import Source

Panel = Callable[[Any], None]
_MOST_FRAMES = 60
_MOST_PANELS = 60
_FRAME_MILLISECONDS = 120


def _with_measured(panel: Panel, observation: Any, measured: Measured | None) -> Panel:
    """The panel of a spectrum, with the measured one scaled to its tallest curve."""

    def both(axes: Any) -> None:
        panel(axes)
        if measured and (axes.get_title() == "infrared spectrum" or observation.kind in ("band", "spectrum")):
            unit = unit_of(observation, "value" if view_of(observation) else next(iter(observation.axes)))
            measured.draw(axes, unit, np.max(axes.lines[0].get_ydata()))

    return both


def _rows(
    sources: Sequence[Source], now: float | None, measured: Measured | None
) -> tuple[list[list[Panel]], Any]:
    """The panels by row; and the least width and height of a row, in inches."""
    inches = np.array([0, 3.6])
    map_rows: list[list[Panel]] = []
    panels: list[Panel] = []
    for name in dict.fromkeys(name for source in sources for name in source.result):
        shown = [
            (source, source.result[name])
            for source in sources
            if name in source.result and source.result[name].value.size
        ]
        # Observables of one name but of different forms get a panel each.
        for form in dict.fromkeys(tuple(observation.axes) for _, observation in shown):
            alike = [entry for entry in shown if tuple(entry[1].axes) == form]
            first = alike[0][1]
            if view := view_of(first):
                for panel, *size in view.figure(alike):
                    map_rows.append([_with_measured(panel, first, measured)])
                    inches = np.maximum(inches, size)
                continue
            if "by_gap" in first.details:
                panels.append(functools.partial(vibronic.rate_by_gap, shown=alike))
                continue
            if first.lists_packets:
                panels.append(functools.partial(maps.packet_cloud, shown=alike, now=now))
                continue
            if len(maps.grid_axes(first)) < 2:
                curve = curves.line if maps.grid_axes(first) else curves.series
                panels.append(_with_measured(functools.partial(curve, shown=alike, now=now), first, measured))
                continue
            for source, observation in alike:
                draw = functools.partial(
                    maps.density_map,
                    source=source,
                    observation=observation,
                    scale=first,
                    caption=source.label * (len(sources) > 1),
                )
                row: list[Panel] = [
                    functools.partial(draw, time=time) for time in curves.some_times(first, now)
                ]
                map_rows += [row] if len(row) > 1 else []
                panels += row if len(row) == 1 else []
    count = len(panels) + sum(map(len, map_rows))
    if not count:
        raise JobError("there is nothing to draw: nothing has been observed yet.")
    if count > _MOST_PANELS:
        raise JobError(
            f"that would be {count} panels, past the limit of {_MOST_PANELS}. Plot fewer results at once."
        )
    columns = len(panels) if len(panels) <= 3 else min(math.ceil(math.sqrt(len(panels))), 3)
    rows = [panels[start : start + columns] for start in range(0, len(panels), columns or 1)]
    return map_rows + rows, inches


def draw(
    sources: Sequence[Source],
    now: float | None = None,
    dots_per_inch: int = 110,
    measured: Measured | None = None,
) -> Figure:
    rows, (least_width, row_height) = _rows(sources, now, measured)
    width = max(least_width, *(len(row) * (3.9 if len(row) > 3 else 5.2) for row in rows))
    figure = Figure(figsize=(width, row_height * len(rows)), dpi=dots_per_inch, layout="constrained")
    for part, row in zip(figure.subfigures(len(rows), 1, squeeze=False)[:, 0], rows, strict=True):
        for axes, panel in zip(part.subplots(1, len(row), squeeze=False)[0], row, strict=True):
            panel(axes)
    if measured and not measured.remarks:
        raise JobError("--measured: these results have no band or infrared spectrum to lay it beside.")
    return figure


def animate(sources: Sequence[Source], path: Path) -> None:
    """Over the times of the grids; without any, a cursor runs along the curves."""
    timed = [
        observation
        for source in sources
        for observation in source.result.values()
        if "time" in observation.axes
    ]
    moving = [observation for observation in timed if len(observation.time) > 1]
    if not moving:
        raise JobError("an animation needs several times. Give an observable `every`, or write a .png.")
    times = max(
        [observation for observation in moving if maps.grid_axes(observation)] or moving,
        key=lambda o: len(o.time),
    ).time
    frames = []
    for now in times[:: -(-len(times) // _MOST_FRAMES)]:
        canvas = FigureCanvasAgg(draw(sources, now, dots_per_inch=80))
        canvas.draw()
        frames.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))
    frames[0].save(
        path, format="gif", save_all=True, append_images=frames[1:], duration=_FRAME_MILLISECONDS, loop=0
    )
