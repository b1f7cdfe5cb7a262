"""Where a formula is not twice differentiable.

Each abs, max, heaviside, root and atan2 has a switching function, which changes sign where it may
break. Whether V itself breaks there is then tried: abs(x) does, and abs(x)^3 does not.
"""

import numpy as np

from fgsmpi.common.arrays import Floats

from . import calculus
from .function import Formula, gradient_program
from .graph import Graph, Program

_TRIALS, _NEWTON_STEPS = 8, 30
_FAR, _NEAR = 1e-3, 1e-5
_OFFSETS = np.array([-4.0, -2.0, -1.0, 1.0, 2.0, 4.0])


def switching_program(formula: Formula, points: Floats, stop: float) -> Program | None:
    """A program for the switching functions of the kinks and jumps; None if there are none.

    A path crosses one where two successive values of an output have a negative product. The search
    starts about `points`, (n, m), and at times up to `stop`.
    """
    graph, random = formula._graph, np.random.default_rng(0)
    switches = _switches(graph, formula._root)
    if not switches:
        return None
    starts = points[np.arange(_TRIALS) % len(points)].astype(float)
    # The later trials reach further, for a switch with several zeros.
    starts += random.normal(size=starts.shape) * np.geomspace(0.01, 3, _TRIALS)[:, None]
    times = random.permutation(_TRIALS) * stop / (_TRIALS - 1)
    zeros, normals = np.stack([_zeros(graph, switch, starts, times) for switch in switches], axis=1)
    with np.errstate(all="ignore"):
        far, near = (_variation(formula, zeros, normals, times, distance) for distance in (_FAR, _NEAR))
    broken = np.sum(near > far / 4, axis=(0, 2))
    tried = np.isfinite(near).all(axis=0).sum(axis=1)
    kept = [
        switch
        for index, (switch, likely) in enumerate(switches.items())
        if broken[index] or (likely and not tried[index])
    ]
    return graph.program(kept) if kept else None


def _switches(graph: Graph, root: int) -> dict[int, bool]:
    """The node of each switching function, and whether to take it for a kink if it cannot be tried."""
    found: dict[int, bool] = {}
    for node in graph.needed([root]):
        operation, *operands = graph.nodes[node]
        if not graph.varies[node]:
            continue
        if operation in ("abs", "step"):
            candidates, likely = operands, True
        elif operation == "max":
            candidates, likely = [graph.subtract(*operands)], True
        elif operation == "atan2":
            left = graph.apply("step", graph.scale(-1, operands[1]))
            candidates, likely = [graph.multiply(operands[0], left)], False
        elif operation in ("sqrt", "pow", "asin", "acos", "acosh"):
            # The argument can only touch the end of its range, where its slope changes sign.
            candidates, likely = list(calculus.gradient(graph, operands[0]).values())[:1], False
        else:
            continue
        for candidate in candidates:
            if (switch := graph.split(candidate)[1]) is not None and graph.varies[switch]:
                found[switch] = likely or found.get(switch, False)
    return found


def _zeros(graph: Graph, switch: int, starts: Floats, times: Floats) -> tuple[Floats, Floats]:
    """A zero of the switch from each start, by Newton's method, and the unit normal there; else NaN."""
    slopes = calculus.gradient(graph, switch)
    program, axes = graph.program([switch, *slopes.values()]), list(slopes)
    x, normal = starts.copy(), np.zeros_like(starts)
    with np.errstate(all="ignore"):
        for _ in range(_NEWTON_STEPS):
            out = program(x, times)
            steepness = np.linalg.norm(out[:, 1:], axis=1, keepdims=True)
            normal[:, axes], distance = out[:, 1:] / steepness, out[:, :1] / steepness
            x -= distance * normal
            if not (np.abs(distance) > 1e-3 * _NEAR).any():
                break
    return np.where(np.abs(distance) <= 1e-3 * _NEAR, x, np.nan), normal


def _variation(formula: Formula, zeros: Floats, normals: Floats, times: Floats, distance: float) -> Floats:
    """How far V, its slope and its curvature range across each zero, beyond rounding: (3, switch, trial).

    That of a continuous function shrinks with the distance.
    """
    offsets = distance * _OFFSETS[:, None, None]
    out = gradient_program(formula)(zeros + offsets[..., None] * normals, times)
    value, slope = out[..., 0], np.sum(out[..., 1:] * normals, axis=-1)
    curvature = np.delete(np.diff(slope, axis=0) / np.diff(offsets, axis=0), len(offsets) // 2 - 1, axis=0)
    rounding = 1e-13 * (np.abs(value).max(axis=0) + np.abs(slope).max(axis=0))
    ranges = [np.ptp(value, axis=0), np.ptp(slope, axis=0), np.ptp(curvature, axis=0) * distance]
    return np.maximum(np.array(ranges) - rounding, 0) / np.array([1, 1, distance])[:, None, None]
