"""Find where an amplitude lives: its peaks, and a box outside which it is negligible."""

from typing import Any

import numpy as np

from fgsmpi import Formula, Setup

NEGLIGIBLE = 1e-8
"""Relative to the tallest peak."""
_FARTHEST = 1e6
_GIVE_SUPPORT = "If ψ₀ is meant to be zero outside a box, give that as support = [[low, high], …]."


def point_text(point: Any) -> str:
    return "x = [" + ", ".join(f"{value:.4g}" for value in point) + "]"


def zero_unless_finite(values: Any) -> Any:
    return np.nan_to_num(values, posinf=0, neginf=0)


def log_derivatives(amplitude: Formula, x: Any) -> tuple[Any, Any]:
    """The gradient of log|a|, and minus its Hessian."""
    value, gradient, hessian = amplitude.evaluate(x)
    slope = gradient / value[:, None]
    return slope, slope[:, :, None] * slope[:, None, :] - hessian / value[:, None, None]


def _height(amplitude: Formula, x: Any) -> Any:
    return np.nan_to_num(np.abs(amplitude.value(x)), nan=0.0, posinf=np.inf)


def _climb(amplitude: Formula, x: Any, box: Any) -> Any:
    """Newton's method on log|a| from many starts at once, each with its own limit on the step."""
    height, reach = _height(amplitude, x), 1e-2 + np.abs(x).max(axis=1)
    for _ in range(60):
        slope, curvature = map(zero_unless_finite, log_derivatives(amplitude, x))
        rates, directions = np.linalg.eigh(curvature)
        along = np.einsum("nij,ni->nj", directions, slope) / np.maximum(np.abs(rates), 1e-12)
        step = np.einsum("nij,nj->ni", directions, along)
        length = np.minimum(np.linalg.norm(step, axis=1), reach)
        trial = np.clip(x + step * (length / (np.linalg.norm(step, axis=1) + 1e-300))[:, None], *box.T)
        higher = _height(amplitude, trial) > height
        x, reach = np.where(higher[:, None], trial, x), np.where(higher, 2 * reach, length / 4)
        height = _height(amplitude, x)
        if np.all(length < 1e-9):
            break
    return x


def survey(amplitude: Formula, given: Any, setup: Setup) -> tuple[Any, Any]:
    """The box, (m, 2), and the peaks, (count, m), tallest first."""
    m = setup.dimension
    box = np.array(given or [[-_FARTHEST, _FARTHEST]] * m, dtype=float)
    unit = setup.uniforms(2**15 // max(m // 2, 1), m)
    clouds = [np.clip((2 * unit - 1) * scale, *box.T) for scale in 10 ** np.arange(-2, 4.1, 0.5)]
    clouds += [box[:, 0] + unit * (box[:, 1] - box[:, 0])] if given else []
    starts, count = [], max(64 // max(m // 4, 1), 2)
    for cloud in clouds:
        height = _height(amplitude, cloud)
        # The best of each scale, and others at random: a far peak first shows as a very faint tail.
        starts += [cloud[np.argsort(-height)[: count // 2]], cloud[height > 1e-290][:count]]
    x = np.concatenate(starts)
    x = x[_height(amplitude, x) > 1e-290]
    if not len(x):
        raise ValueError(
            "the amplitude is zero, or not a number, wherever it was tried. "
            "Say where it is with support = [[low, high], …]."
        )
    x = _climb(amplitude, x, box)
    height = _height(amplitude, x)
    top = x[np.argmax(height)]
    is_far = not given and np.abs(top).max() > 100
    if is_far and np.any(_height(amplitude, top * [[2], [_FARTHEST]]) >= height.max()):
        raise ValueError(f"the amplitude does not decay: it grows towards {point_text(top)}. {_GIVE_SUPPORT}")
    if not height.max() < 1e150:
        raise ValueError(f"the amplitude is not finite near {point_text(top)}. Remove the singularity.")
    floor = NEGLIGIBLE * height.max()
    peaks = _distinct(x[np.argsort(-height)][: np.count_nonzero(height > floor)], setup.width)
    if given:
        _check_edges(amplitude, box, peaks, unit[:1024], setup)
        return box, peaks
    seen = [cloud[_height(amplitude, cloud) > floor] for cloud in clouds]
    points = np.concatenate([*seen, *(_ends_of_rays(amplitude, peak, floor) for peak in peaks)])
    box = np.column_stack([points.min(axis=0), points.max(axis=0)])
    return _grown(amplitude, box, peaks, unit[:1024], floor), peaks


def _distinct(points: Any, width: Any) -> Any:
    kept = points[:1]
    for point in points[1:]:
        if len(kept) < 256 and np.abs((kept - point) / width).max(axis=1).min() > 0.5:
            kept = np.vstack([kept, point])
    return kept


def _ends_of_rays(amplitude: Formula, peak: Any, floor: float) -> Any:
    """Where |a| falls to `floor`: along each axis, and along the ridges that reach farthest on each axis."""
    axes = np.eye(len(peak))
    curvature = zero_unless_finite(log_derivatives(amplitude, peak[None])[1][0])
    ridges = np.linalg.pinv(curvature, hermitian=True)
    lengths = np.linalg.norm(ridges, axis=1)
    directions = np.vstack([axes, ridges[lengths > 0] / lengths[lengths > 0, None]])
    distances, ends = np.geomspace(1e-7, _FARTHEST, 600), []
    for direction in (*directions, *-directions):
        ray = peak + distances[:, None] * direction
        last = np.max(np.flatnonzero(_height(amplitude, ray) > floor), initial=0)
        if last == len(ray) - 1:
            raise ValueError(
                f"the amplitude does not decay, or too slowly, towards {point_text(ray[-1])}. {_GIVE_SUPPORT}"
            )
        ends.append(ray[last + 1])
    return np.array(ends)


def _face_heights(amplitude: Formula, box: Any, peaks: Any, unit: Any) -> Any:
    """The largest |a| found on each face, (m, 2)."""
    inside, heights = np.vstack([box[:, 0] + unit * (box[:, 1] - box[:, 0]), peaks]), np.empty(box.shape)
    for axis, side in np.ndindex(box.shape):
        face = inside.copy()
        face[:, axis] = box[axis, side]
        heights[axis, side] = _height(amplitude, face).max()
    return heights


def _grown(amplitude: Formula, box: Any, peaks: Any, unit: Any, floor: float) -> Any:
    while (reached := _face_heights(amplitude, box, peaks, unit) > floor).any():
        box = box + reached * [-0.1, 0.1] * (box[:, 1:] - box[:, :1])
        if np.abs(box).max() > _FARTHEST:
            raise ValueError(f"the amplitude does not decay in every direction. {_GIVE_SUPPORT}")
    return box


def _check_edges(amplitude: Formula, box: Any, peaks: Any, unit: Any, setup: Setup) -> None:
    heights = _face_heights(amplitude, box, peaks, unit) / _height(amplitude, peaks[:1])[0]
    axis, side = np.unravel_index(np.argmax(heights), heights.shape)
    edge = heights.max()
    found = f"at x{axis + 1} = {box[axis, side]:g}, the edge of support, it is {edge:.2g} of its peak"
    if edge > 0.02:
        raise ValueError(
            f"the amplitude does not decay: {found}. Widen support, or multiply by a smooth envelope."
        )
    if edge > 1e-3:
        setup.warnings.append(
            f"the amplitude is cut off: {found}. Widen initial.support if that is not meant."
        )
