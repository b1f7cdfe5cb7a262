"""Check that force constants treat the components of a degenerate mode alike."""

from string import ascii_lowercase

import numpy as np

from .constants import Modes

_NOISE, _SHARE = 2.0, 0.05
"""What numerical differences may leave: in cm⁻¹, and of the constants' size."""


def broken_symmetry(index_of: dict[str, int], derivatives: dict[Modes, float]) -> tuple[str, ...]:
    """A warning for each degenerate mode that the constants would split. Labels are as 3a and 3b."""
    sets: dict[str, list[int]] = {}
    for label, index in index_of.items():
        sets.setdefault(label.strip("-" + ascii_lowercase), []).append(index)

    def block(own: list[int], *others: int) -> np.ndarray:
        return np.array([[derivatives.get(tuple(sorted((a, b, *others))), 0.0) for a in own] for b in own])

    def uneven(matrix: np.ndarray, may_be_traceless: bool) -> bool:
        mean = np.trace(matrix) / len(matrix)
        rest = np.abs(matrix - mean * np.eye(len(matrix))).max()
        return bool(
            min(rest, abs(mean) if may_be_traceless else rest) > _NOISE + _SHARE * np.abs(matrix).max()
        )

    warnings = []
    for name, own in sets.items():
        # In every point group, φᵢₐᵦ is a multiple of δₐᵦ or has no trace, and Σᵢ φᵢᵢₐₐ is one for all a.
        partners = [
            other
            for other, members in (sets.items() if len(own) > 1 else ())
            if any(uneven(block(own, i), True) for i in members)
            or uneven(np.diag(sum(block(own, i, i).diagonal() for i in members)), False)
        ]
        if partners:
            warnings.append(
                f"mode {name}: its components have unlike constants with mode {', '.join(partners)}, which "
                "breaks the molecule's symmetry. Its levels split, and others move. Gaussian 16 A.03 prints "
                "such constants: compute the field with a later revision, or with no symmetry."
            )
    return tuple(warnings)
