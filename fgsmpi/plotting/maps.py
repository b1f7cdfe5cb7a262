"""Panels of a two-dimensional grid, over the potential's contours."""

from typing import Any

import numpy as np

from fgsmpi import Observation
from fgsmpi.common.formatting import as_text
from fgsmpi.result import grid_axes

from .curves import Shown, nearest
from .sources import Source, axis_label, time_label, where_sliced

_ARROWS = 20


def _intensity(observation: Observation, index: int) -> Any:
    """|ψ|², a real value itself, or a vector's length; integrated over all axes past the second."""
    value, names = observation.value[index], grid_axes(observation)
    if value.ndim > len(names):
        value = np.linalg.norm(value.reshape(*value.shape[: len(names)], -1), axis=-1)
    value = np.abs(value) ** 2 if np.iscomplexobj(value) else value
    for name in reversed(names[2:]):
        value = np.trapezoid(value, observation.axes[name], axis=-1)
    return value


def density_map(
    axes: Any, source: Source, observation: Observation, time: float, scale: Observation, caption: str
) -> None:
    """The colours are those of `scale` at this time, so that several results can be compared."""
    index, names = nearest(observation, time), grid_axes(observation)
    x, y = (observation.axes[name] for name in names[:2])
    top = _intensity(scale, nearest(scale, time)).max()
    image = axes.pcolormesh(
        x, y, _intensity(observation, index).T, cmap="magma", vmin=0, vmax=top or None, rasterized=True
    )
    axes.figure.colorbar(image, ax=axes, shrink=0.8)
    if len(names) == 2:
        potential = source.potential(observation, observation.time[index])
        if potential is not None and np.isfinite(potential).all() and np.ptp(potential) > 0:
            levels = np.unique(np.quantile(potential, np.linspace(0.03, 0.9, 8)))
            axes.contour(
                x, y, potential.T, levels, colors="white", linewidths=0.5, alpha=0.45, linestyles="solid"
            )
        if "axis" in observation.axes:
            _arrows(axes, x, y, observation.value[index][..., [int(name[1:]) - 1 for name in names]])
    what = "|ψ|²" if np.iscomplexobj(observation.value) else as_text(observation.name)
    summed = f", summed over {', '.join(names[2:])}" if names[2:] else ""
    axes.set(xlabel=axis_label(observation, names[0]), ylabel=axis_label(observation, names[1]), box_aspect=1)
    when = time_label(observation, observation.time[index])
    axes.set_title(f"{caption}\n{what}{summed}{where_sliced(observation)}, {when}".strip(), fontsize="medium")


def packet_cloud(axes: Any, shown: Shown, now: float | None) -> None:
    """The first axis's centres, for the first few thousand trajectories."""
    for source, packets in shown:
        index = -1 if now is None else nearest(packets, now)
        centres = (part[index, :4096, 0] for part in (packets.position, packets.momentum))
        axes.plot(*centres, ".", markersize=1.5, label=source.label, rasterized=True)
    axes.set(xlabel=axis_label(packets, "position", "x1"), ylabel=axis_label(packets, "momentum", "p1"))
    axes.set_title(f"{as_text(packets.name)}, {time_label(packets, packets.time[index])}")
    if len(shown) > 1:
        axes.legend(fontsize="small")


def _arrows(axes: Any, x: Any, y: Any, vectors: Any) -> None:
    across, up = (slice(None, None, max(len(values) // _ARROWS, 1)) for values in (x, y))
    length = np.linalg.norm(vectors, axis=-1)
    if length.max() > 0:
        arrows = np.where((length > 0.03 * length.max())[..., None], vectors / length.max(), np.nan)[
            across, up
        ]
        axes.quiver(x[across], y[up], arrows[..., 0].T, arrows[..., 1].T, color="cyan", scale=10, angles="xy")
