"""The table `[electronic]`, and what the four rules make of a trajectory's amplitudes c.

With N states and the active eigenvector u, the force is −∇ Σ D_ab V_ba, and a state's population is P:

    rule              D                      P
    Ehrenfest         c c†                   |c|²
    spin mapping      g c c† + (1 − g)/N     1/N + g (|c|² − 1/N), with g = √(N + 1)
    MASH              u u†                   the same, with g = (N − 1)/(½ + … + 1/N)
    fewest switches   u u†                   |u|², plus the coherences of c

Spin mapping and MASH are those of Runeson and Richardson (J. Chem. Phys. 152, 084110, 2020), and of Runeson
and Manolopoulos (J. Chem. Phys. 159, 094115, 2023). Fewest switches is SHARC's form of Tully's.
"""

import math
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import Field, field_validator

from fgsmpi import Number, Unit
from fgsmpi.common.arrays import Complexes, Floats, Indices
from fgsmpi.job.tables import MethodTable, OpenTime
from fgsmpi.observables.population import Basis
from fgsmpi.plugin_api.key_types import shown

RuleName = Literal["mash", "spin-mapping", "fewest-switches", "ehrenfest"]


class Electronic(MethodTable):
    start: Any
    basis: Basis = "diabatic"
    rule: RuleName | None = None
    decoherence: Annotated[Annotated[Number, Field(ge=0)] | None, Unit("energy")] = None
    rescale: Literal["coupling", "velocity"] = "coupling"

    @field_validator("start")
    @classmethod
    def _number_or_label(cls, start: Any) -> int | str:
        if isinstance(start, bool) or not isinstance(start, int | np.integer | str):
            raise ValueError(f'expected a state\'s number or its label, as in 2 or "S1", not {shown(start)}.')
        return start.strip() if isinstance(start, str) else int(start)

    @field_validator("tolerance")
    @classmethod
    def _not_here(cls, tolerance: Any) -> None:
        raise ValueError("give it to an observable, such as the population.")


class VerletTime(OpenTime):
    integrator: Literal["verlet"] = "verlet"


class Rule(NamedTuple):
    name: RuleName
    decoherence: float | None = None
    rescales_velocity: bool = False

    def others(self) -> tuple["Rule", "Rule"]:
        """Those from which it differs by about its error."""
        names: list[RuleName] = ["mash", "spin-mapping", "fewest-switches"]
        first, second, *_ = (Rule(name) for name in names if name != self.name)
        return first, second

    def gain(self, size: int) -> float:
        """g"""
        if self.name == "mash" and size > 1:
            return (size - 1) / sum(1 / k for k in range(2, size + 1))
        return math.sqrt(size + 1) if self.name == "spin-mapping" else 1.0

    def amplitudes(self, states: Indices, sizes: Floats, phases: Floats) -> Complexes:
        """c at the start, (n, N), for each trajectory's state, from two sets of uniform numbers."""
        size = sizes.shape[1]
        chosen = np.arange(size) == states[:, None]
        if self.name == "mash":
            # Exponential numbers give a uniform sphere. The largest of N has the N-th power of their law.
            top = sizes[chosen][:, None] ** (1 / size)
            squares = -np.log1p(-np.minimum(top * np.where(chosen, 1, sizes), 1 - 2.0**-53))
            squares /= squares.sum(axis=1, keepdims=True)
        else:
            squares = np.maximum(1 / size + (chosen - 1 / size) / self.gain(size), 0)
        return np.sqrt(squares) * np.exp(2j * math.pi * phases)

    def populations(self, amplitudes: Floats, active: Floats, vectors: Any) -> Floats:
        """P, (time, state, n), in the basis in which `vectors`, (time, eigenvector, state, n), are written.

        `amplitudes` are adiabatic: (time, eigenvector, real or imaginary, n). `active` is (time, 1, n).
        """
        size = amplitudes.shape[1]
        if np.iscomplexobj(vectors):
            c = np.einsum("tkin,tkn->tin", vectors, amplitudes[:, :, 0] + 1j * amplitudes[:, :, 1])
            squares, vectors = c.real**2 + c.imag**2, np.abs(vectors)
        else:
            squares = sum(np.einsum("tkin,tkn->tin", vectors, amplitudes[:, :, part]) ** 2 for part in (0, 1))
        if self.name != "fewest-switches":
            return 1 / size + self.gain(size) * (squares - 1 / size)
        excess = (active == np.arange(size)[:, None]) - np.sum(amplitudes**2, axis=2)
        return squares + np.einsum("tkin,tkin,tkn->tin", vectors, vectors, excess)
