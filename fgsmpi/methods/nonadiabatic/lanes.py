"""What a trajectory carries, and what the parts of the stepping kernel share."""

from typing import Any, NamedTuple

import numpy as np

from fgsmpi.jit import WIDTH, Code, Memory
from fgsmpi.propagation.named_columns import Columns

from . import jacobi, surfaces

MEAN_FIELD, MASH, FEWEST_SWITCHES = range(3)
_SCRATCH = {"common": 0, "target": 1}
"""Rows that follow the columns within a step: V's common part, and the state that a hop would reach."""


def columns(dimension: int, size: int, parts: int, records_nuclei: bool) -> Columns:
    """The amplitudes are adiabatic. `vectors` has one eigenvector after another, in no order of energy.

    Fewest switches hops once the chances that it has had use up its `luck`, and draws anew by its `key`.
    """
    nuclei = {"position": np.zeros(dimension), "momentum": np.zeros(dimension)}
    recorded = {
        "factor": [1 + 0j],
        "potential": [0.0],
        "active": [0.0],
        "amplitudes": np.zeros(size, complex),
        "energies": np.zeros(size),
        "vectors": np.eye(size, dtype=complex if parts == 2 else float).ravel(),
    }
    rest = {"hops": [0.0], "frustrated": [0.0], "luck": [1.0], "key": [0.0]}
    return Columns(nuclei | recorded | rest if records_nuclei else recorded | rest | nuclei, ["vectors"])


def row_count(columns: Columns) -> int:
    return columns.width + len(_SCRATCH)


class Axes(NamedTuple):
    """Coordinate g is Σ coupling × x over the axes from edges[g] to edges[g + 1]."""

    edges: Any
    coupling: Any
    stiffness: Any
    inverse_mass: Any


class Flow(NamedTuple):
    """The kernel's data."""

    columns: Columns
    axes: Axes
    surfaces: surfaces.Tables
    jacobi: jacobi.Tables
    inverse_epsilon: Any
    is_driven: bool
    rows: Any
    """(vector, row, lane)"""
    work: Any
    """Four complex vectors over the states."""
    switches: Any
    """The rule: how it hops, whether it decoheres, and whether it rescales the velocity."""
    numbers: Any
    """The rule's g in the force, and the C of its decoherence."""


class Part:
    """Emits some of a step. Its functions take one vector of trajectories: `rows`, and their first `lane`."""

    def __init__(self, code: Code, flow: Flow) -> None:
        self.code, self.flow, self.size = code, flow, flow.jacobi.size

    def column(self, rows: Memory, name: str) -> Memory:
        """(entry, lane)"""
        columns = self.flow.columns
        start = columns.width + _SCRATCH[name] if name in _SCRATCH else columns[name].start
        return (rows + start * WIDTH).shaped(0, WIDTH)

    def rule_is(self, kind: int) -> Any:
        return self.flow.switches.integer(0) == kind
