"""The Coriolis constants of an asymmetric top, from the log of Gaussian's Freq=Anharmonic."""

import itertools
import re

import numpy as np

from .constants import Line

_ZETA = re.compile(r"^\s*([xyz])\s+(\w+)\s+(\w+)\s+(-?\d*\.\d+)\s*$", re.M | re.I)
_ROTATION = re.compile(
    r"Aa\(([xyz])\) +Ba\(([xyz])\) +Ca\(([xyz])\)\s+Equilibrium Geometry" + r" +(\d+\.\d+)" * 3
)


def read_coriolis(before: list[Line], after: list[Line], index_of: dict[str, int]) -> np.ndarray | None:
    """Σ B ζᵢⱼ² in cm⁻¹, from the lines before and after the quadratic block's title, if they have it."""
    # An earlier job's table is behind that job's own force constants.
    own = itertools.takewhile(
        lambda text: "FORCE CONSTANTS IN" not in text, (text for _, text in before[::-1])
    )
    _, title, table = "\n".join(list(own)[::-1]).rpartition("CORIOLIS COUPLINGS")
    rotation, rows = _ROTATION.search("\n".join(text for _, text in after)), _ZETA.findall(table)
    if not (title and rotation and rows) or any({i, j} - index_of.keys() for _, i, j, _ in rows):
        return None
    constant = dict(zip(rotation.groups()[:3], map(float, rotation.groups()[3:]), strict=True))
    total = np.zeros((len(index_of),) * 2)
    for axis, i, j, zeta in rows:
        total[index_of[i], index_of[j]] += constant[axis.lower()] * float(zeta) ** 2
    return total + total.T
