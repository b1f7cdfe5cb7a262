"""What every vibronic model's file comes down to."""

import functools
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fgsmpi.formula.matrix import Matrix

from ..force_field.constants import Modes

Term = tuple[int, int, Modes, complex]
"""Two states, from 0, and a monomial with its coefficient. The opposite element gets the conjugate."""


@dataclass
class VibronicModel:
    """H = Σ ω (p² + q²)/2 plus polynomials in the dimensionless q, all in atomic units."""

    frequencies: list[float]
    labels: list[Any]
    terms: list[Term]
    spin_orbit: list[Term] = field(default_factory=list)
    blocks: list[range] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def matrix(self) -> Matrix:
        """In the mass-weighted coordinates x = q/√ω."""
        size, omega = len(self.labels), self.frequencies
        matrix = Matrix(size, len(omega))
        graph, matrix.frequencies = matrix.graph, np.array(omega)
        matrix.stiffness, matrix.labels, matrix.blocks = matrix.frequencies**2, self.labels, self.blocks
        matrix.spin_orbit = Matrix(size, len(omega), graph)

        @functools.cache
        def node(modes: Modes) -> int:
            product = functools.reduce(
                graph.multiply, (graph.node("variable", k) for k in modes), graph.constant(1)
            )
            return graph.scale(math.sqrt(math.prod(omega[k] for k in modes)), product)

        for part, terms in ((matrix, self.terms), (matrix.spin_orbit, self.spin_orbit)):
            for a, b, modes, value in terms:
                part.add(a, b, node(modes), value)
        matrix.terms += matrix.spin_orbit.terms
        return matrix
