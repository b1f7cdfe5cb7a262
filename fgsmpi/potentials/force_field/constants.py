"""What every force-field file comes down to, and the pieces that its readers share."""

import math
import re
from collections import Counter
from dataclasses import dataclass
from typing import Any

NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?"

Line = tuple[int, str]
"""A line's number, from 1, and its text."""
Modes = tuple[int, ...]
"""A term's modes, from 0, in rising order and with repeats: (0, 0, 2) is q₁² q₃."""


class LineError(ValueError):
    """A file cannot be used, because of what stands on one of its lines."""

    def __init__(self, line: int, cause: str) -> None:
        super().__init__(f"line {line}: {cause}")


@dataclass(frozen=True, eq=False)
class ForceConstants:
    """H = Σ ω (p² + q²)/2 + Σ φ Π qⁿ/n!, in dimensionless coordinates. All values are in cm⁻¹."""

    frequencies: list[float]
    derivatives: dict[Modes, float]
    warnings: tuple[str, ...] = ()
    dipole: dict[Modes, Any] | None = None
    """Its derivatives, in atomic units."""
    coriolis: Any = None
    """Σ B ζᵢⱼ² over the principal axes, (mode, mode)."""


def number(text: str, line: int) -> float:
    """A finite number, with its exponent marked by e or, as Fortran writes it, by d."""
    value = float(re.sub("[dD]", "e", text)) if re.fullmatch(f"[-+]?{NUMBER}", text) else math.nan
    if not math.isfinite(value):
        raise LineError(line, f"expected a finite number, not {text[:30]!r}.")
    return value


def real_frequency(value: float, mode: object, line: int) -> float:
    if value <= 0:
        what = f"an imaginary frequency, {-value:g}i cm⁻¹" if value else "a frequency of zero"
        raise LineError(
            line, f"mode {mode} has {what}, so this is no minimum. Compute the force field at a minimum."
        )
    return value


def add_derivative(derivatives: dict[Modes, float], modes: list[int], value: float, line: int) -> None:
    key = tuple(sorted(modes))
    if key in derivatives:
        raise LineError(line, "these modes have a constant already. List each set once, in any one order.")
    derivatives[key] = value


def factorials(modes: Modes) -> int:
    """Π n!, by which a derivative exceeds its monomial's coefficient."""
    return math.prod(map(math.factorial, Counter(modes).values()))
