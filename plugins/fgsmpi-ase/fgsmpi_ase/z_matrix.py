"""The positions that Gaussian's lines of atoms give, each by x, y and z or relative to earlier atoms."""

import re

import numpy as np
from scipy.spatial.distance import pdist

from .atom_lines import read_number

Row = tuple[int, list[str]]
"""A line's number, and its words."""
_FREEZE_FLAG = re.compile(r"0|-\d+")


def cartesian_positions(rows: list[Row], values: dict[str, float]) -> np.ndarray:
    """`values` holds the variables, by their names in lower case."""
    positions, other = (_positions(rows, values, hand) for hand in (1, -1))
    # Programs differ on which side the 1 after two angles means. Mirror images have the same levels.
    if not np.allclose(np.sort(pdist(positions)), np.sort(pdist(other)), atol=0.02):
        raise ValueError(
            "its Z-matrix gives two isomers, by the side that 1 and -1 stand for after a second angle. "
            "Use dihedrals in those lines, or give x, y, z."
        )
    return positions


def _positions(rows: list[Row], values: dict[str, float], hand: int) -> np.ndarray:
    positions: list[np.ndarray] = []
    earlier: dict[str, np.ndarray] = {}
    for line, (label, *words) in rows:
        try:
            positions.append(_position([word.lower() for word in words], values, earlier, hand))
        except ValueError as error:
            raise ValueError(f"line {line}: {error}") from None
        earlier[label.partition("(")[0].lower()] = positions[-1]
        earlier |= {str(number): position for number, position in enumerate(positions, 1)}
    return np.array(positions)


def _position(
    words: list[str], values: dict[str, float], earlier: dict[str, np.ndarray], hand: int
) -> np.ndarray:
    def value(word: str) -> float:
        if (found := values.get(word.lstrip("+-"))) is not None:
            return -found if word.startswith("-") else found
        if (found := read_number(word)) is None:
            raise ValueError(f"{word[:20]!r} is neither a number nor a variable. Define it after the atoms.")
        return found

    words = _before_layer(words, values, earlier)
    if len(words) == 4 and _FREEZE_FLAG.fullmatch(words[0]):
        words = words[1:]  # That column says whether Gaussian may move the atom.
    if len(words) == 3:
        return np.array([value(word) for word in words])
    if not words and not earlier:
        return np.zeros(3)
    if len(words) not in (2, 4, 6, 7) or words[6:] not in ([], ["0"], ["1"], ["-1"]):
        raise ValueError("expected an element with x, y, z, or with a bond, an angle and a dihedral.")
    if unknown := [word for word in words[:6:2] if word not in earlier]:
        raise ValueError(f"{unknown[0][:20]!r} names no earlier atom. Give x, y, z, or a line of a Z-matrix.")
    origin, *others = (earlier[word] for word in words[:6:2])
    length, *angles = (value(word) for word in words[1:6:2])
    side = hand * int(words[6]) if words[6:] else 0
    return origin + length * _direction([other - origin for other in others], np.radians(angles), side)


def _before_layer(words: list[str], values: dict[str, float], earlier: dict[str, np.ndarray]) -> list[str]:
    """ONIOM's layer, H, M or L, ends the position. But a variable or an earlier atom may have that name."""
    for index, word in enumerate(words):
        names_atom = word in earlier and words[0] in earlier and index in (0, 2, 4) and index + 1 < len(words)
        if word in ("h", "m", "l") and word not in values and not names_atom:
            return words[:index]
    return words


def _direction(arms: list[np.ndarray], angles: np.ndarray, side: int) -> np.ndarray:
    """The new bond's direction. The second angle is a dihedral or, with a side, that to the second arm."""
    if not arms:
        return np.array([1.0, 0, 0])
    axis, bend = _unit(arms[0]), angles[0]
    if abs(np.sin(bend)) < 1e-9:
        return axis * np.cos(bend)
    # The third atom only has to lie in some plane.
    arm = _unit(arms[1]) if len(arms) > 1 else np.eye(3)[1 if abs(axis[1]) < 0.9 else 0]
    across = _unit(arm - axis * (arm @ axis))
    turn = angles[1] if len(arms) > 1 else 0.0
    if side:
        cosine = (np.cos(turn) - np.cos(bend) * (arm @ axis)) / (np.sin(bend) * (arm @ across))
        if abs(cosine) > 1.001:
            raise ValueError("no position has both of these angles. Correct them.")
        turn = side * np.arccos(np.clip(cosine, -1, 1))
    return axis * np.cos(bend) + np.sin(bend) * (
        across * np.cos(turn) + np.cross(across, axis) * np.sin(turn)
    )


def _unit(vector: np.ndarray) -> np.ndarray:
    if (length := np.linalg.norm(vector)) < 1e-9:
        raise ValueError("the atoms that it refers to are the same, or in line. Refer to a dummy atom X.")
    return vector / length
