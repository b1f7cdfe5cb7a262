"""The regions of q on which ∇S is one-to-one, and the share of the points that falls in each."""

from typing import Any

import numpy as np
from scipy.ndimage import label

from .factors import Factor
from .support import zero_unless_finite

_SMALLEST_LISTED = 1e-4


def _signature(factor: Factor, x: Any) -> Any:
    """The number of negative eigenvalues of ∇²S, which changes where ∇S folds."""
    rates = np.linalg.eigvalsh(zero_unless_finite(factor.phase.evaluate(factor.nearest_inside(x))[2]))
    return np.count_nonzero(rates < -1e-12 * np.abs(rates).max(), axis=1)


def describe_branches(factor: Factor, q: Any) -> list[str]:
    """A line for each branch, from a sample `q` of the position density; none if there is just one."""
    q, size = factor.nearest_inside(q), len(factor.axes)
    if size > 2:
        region, places = _signature(factor, q), None
    else:
        low, cells = q.min(axis=0), (4096 if size == 1 else 128,) * size
        spacing = np.ptp(q, axis=0) / (cells[0] - 1)
        places = low + np.moveaxis(np.indices(cells), 0, -1) * spacing
        signature = _signature(factor, places.reshape(-1, size)).reshape(cells)
        regions = np.zeros(cells, dtype=int)
        for value in np.unique(signature):
            regions = np.where(signature == value, label(signature == value)[0] + regions.max(), regions)
        region = regions[tuple(np.rint((q - low) / spacing).astype(int).T)]
    lines: list[str] = []
    for index in sorted(np.unique(region), key=lambda index: q[region == index, 0].min()):
        points = q[region == index] if places is None else places[regions == index]
        spans = (
            f"x{axis + 1} from {ends.min():.3f} to {ends.max():.3f}"
            for axis, ends in zip(factor.axes, points.T, strict=True)
        )
        if (share := np.mean(region == index)) >= _SMALLEST_LISTED:
            lines.append(f"branch {len(lines) + 1} ({', '.join(spans)}): share {share:.4f}")
    return lines if len(lines) > 1 else []
