"""The dipole's derivatives, from the transition moments in the log of Gaussian's Freq=Anharmonic.

The log has no derivatives in its anharmonic modes. The first ones follow from the harmonic intensities, along
the fundamentals' moments, once those are rid of what they borrow from two quanta. The second ones follow from
the moments of two quanta, whose formula is inverted.
"""

import itertools
import re

import numpy as np

from fgsmpi.units.quantities import WAVENUMBERS_PER_HARTREE

from .constants import Line, Modes

_KM_PER_MOL = 3.554195e6
_STRONG = 0.3
_LABEL = r"(-?\d+[a-z]?)"
_REAL = r"\s*(-?\d*\.\d+(?:[DE][-+]\d+)?)"
_STATE = rf"\s*{_LABEL}\((\d)\)(?:\s+{_LABEL}\(1\))?(?: active)?"


def read_dipole(
    lines: list[Line], index_of: dict[str, int], omega: list[float], constants: dict[Modes, float]
) -> dict[Modes, np.ndarray]:
    """The first and second derivatives. Empty if the log lacks a moment, as it does for degenerate modes."""
    moments: dict[Modes, np.ndarray] = {}
    for title in ("Fundamental Bands", "Overtones", "Combination Bands"):
        for first, count, second, *parts in _rows(lines, f"Electric dipole : {title}", _STATE + _REAL * 3):
            labels = [first] * int(count) + [second] * bool(second)
            moments[tuple(sorted(index_of.get(label, -1) for label in labels))] = _numbers(parts)
    harmonic = {
        index_of.get(label): _numbers(parts)[2]
        for label, _, _, *parts in _rows(lines, "I(harm)", _STATE + _REAL * 4)
    }
    modes = range(len(omega))
    pairs = list(itertools.combinations_with_replacement(modes, 2))
    if not (harmonic.keys() >= {*modes} and moments.keys() >= {*pairs, *((n,) for n in modes)}):
        return {}
    # Gaussian leaves the denominators of its Fermi resonances out of the moments.
    rows = _rows(lines, "PT2-Variat.Diff", rf"\s*{_LABEL}\s+{_LABEL}\s+{_LABEL}\s")
    resonant = {(index_of.get(n), *sorted(index_of.get(label, -1) for label in pair)) for n, *pair in rows}
    found: dict[Modes, np.ndarray] = {}
    along = {n: moments[(n,)] for n in modes}
    for i, j in pairs:
        # A resonance of amplitude c that Gaussian did not list scales a moment by 1 − c²/2, and may reverse
        # it. Less c times the moment of the two quanta, the factor is 1 + c²/2.
        amplitudes = [
            cubic / np.sqrt(8 + 8 * (i == j)) / (omega[n] - omega[i] - omega[j])
            if (n, i, j) not in resonant and (cubic := constants.get(tuple(sorted((n, i, j)))))
            else 0
            for n in modes
        ]
        if abs(amplitudes[n := int(np.argmax(np.abs(amplitudes)))]) > _STRONG:
            along[n] = along[n] - amplitudes[n] * moments[i, j]
    for n in modes:
        size = np.sqrt(2 * harmonic[n] / _KM_PER_MOL * WAVENUMBERS_PER_HARTREE / omega[n])
        found[(n,)] = size * along[n] / (np.linalg.norm(along[n]) or 1)
    for i, j in pairs:
        found[i, j] = 2 * np.sqrt(1 + (i == j)) * moments[i, j]
        for n in modes:
            both = omega[i] + omega[j]
            response = 1 / (omega[n] + both) + (0 if (n, i, j) in resonant else 1 / (omega[n] - both))
            found[i, j] += constants.get(tuple(sorted((n, i, j))), 0) * response * found[(n,)] / 2
    return found


def _numbers(words: list[str]) -> np.ndarray:
    return np.array([word.replace("D", "E") for word in words], dtype=float)


def _rows(lines: list[Line], title: str, pattern: str) -> list[tuple[str, ...]]:
    """The rows of the first table under this title, which a blank line ends."""
    texts = itertools.dropwhile(lambda text: title not in text, (text for _, text in lines))
    return [
        row.groups() for text in itertools.takewhile(str.strip, texts) if (row := re.match(pattern, text))
    ]
