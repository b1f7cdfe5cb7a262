"""The group `levels` of a result, which the method and the variational solver both fill."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fgsmpi import Observation
from fgsmpi.common.arrays import Floats, Indices
from fgsmpi.propagation.normal_modes import NormalModes
from fgsmpi.result import Detail

NAME = "levels"
MIXING = 0.2
"""Another eigenstate counts if it has this much of a harmonic state, beside the level's own share."""
_AGREEMENT = 0.005
"""Of a level's harmonic value."""
_KM_PER_MOL = 3.554195e6
"""2π Nₐ a₀/3c², with c in atomic units and a₀ in km."""
_ENERGIES = (
    "value", "harmonic", "zero_point", "zero_point_stderr", "zero_point_harmonic", "frequency",
    "potential_minimum", "energy", "peak_energy", "perturbative", "zero_point_perturbative", "partner_energy",
    "coriolis",
)  # fmt: skip
_NUMBERS = (
    "mode", "axis", "quanta", "mixed", "escaped", "zero_point_escaped", "vectors", "spectrum", "peak_state",
    "peak_height", "partner", "symmetry",
)  # fmt: skip
QUANTITIES: dict[str, str] = {
    **dict.fromkeys(_ENERGIES, "energy_unit"),
    **dict.fromkeys(_NUMBERS, "1"),
    **dict.fromkeys(("intensity", "partner_intensity"), "km/mol"),
    "position": "length",
}
"""What each dataset is measured in."""


def assignment(quanta: Sequence[int] | Indices) -> str:
    """A state's label, such as 2ν1+ν3."""
    parts = [f"{count if count > 1 else ''}ν{mode}" for mode, count in enumerate(quanta, 1) if count]
    return "+".join(parts) or "ground"


@dataclass(frozen=True)
class Level:
    energy: float = np.nan
    """Above the ground level. That of the ground level itself is above the minimum."""
    error: float = np.nan
    resonant: bool = False
    """Whether another level shares its harmonic state. Results store this as `mixed`."""
    escaped: int = 0
    other_peaks: Sequence[tuple[float, float]] = field(default_factory=list)
    """The energy of each, and its height beside the level's own."""
    intensity: float = np.nan
    """In km/mol, if the dipole is known."""


def intensities(energies: Floats | float, moments: Floats) -> Floats:
    """In km/mol, from transitions' energies and their dipoles (…, 3), in atomic units."""
    return _KM_PER_MOL * energies * np.sum(moments**2, axis=-1)


def disagrees(levels: Observation) -> np.ndarray:
    """Whether each level is far from its perturbative value, beyond what sampling explains."""
    gap = np.abs(levels.value - getattr(levels, "perturbative", levels.value))
    return gap > 2 * levels.stderr + _AGREEMENT * levels.harmonic


class Estimate(NamedTuple):
    """A list of levels, with the ground state first."""

    levels: Sequence[Level]
    partners: Floats = np.zeros((0, 2))
    """Rows of the energy and the intensity of other states, which resonances make bright."""


@dataclass(frozen=True)
class LevelList:
    """The states that a job asks for."""

    quanta: Indices
    """(state, mode), with the ground state put in front."""
    modes: NormalModes
    epsilon: float
    unit: float
    """How many of the potential's `energy_unit` make one unit of V."""
    coriolis: Floats | None = None
    """The shift of each state but the ground state."""
    symmetry: Sequence[str] | None = None
    """Of each mode."""

    @property
    def harmonic(self) -> Floats:
        """Above the harmonic ground level."""
        return self.epsilon * self.quanta @ self.modes.frequencies

    @property
    def harmonic_zero_point(self) -> float:
        return self.epsilon * self.modes.frequencies.sum() / 2

    def names(self, chosen: Sequence[bool] | np.ndarray) -> str:
        names = [assignment(quanta) for quanta in self.quanta[np.array(chosen)]]
        return ", ".join(names[:8]) + (f" and {len(names) - 8} more" if len(names) > 8 else "")

    def observation(
        self,
        found: Estimate,
        spectra: tuple[Floats, Floats] | None = None,
        perturbative: Estimate | None = None,
    ) -> Observation:
        """`spectra` is energies above the ground level, and (state, energy).

        Levels with no intensities of their own get the perturbative ones.
        """
        (ground, *excited), modes = found.levels, self.modes
        numbers = np.arange(1, len(modes.frequencies) + 1)
        details: dict[str, Detail] = {
            "mode": (("mode",), numbers),
            "axis": (("axis",), numbers),
            "harmonic": (("state",), self.harmonic[1:]),
            "quanta": (("state", "mode"), self.quanta[1:]),
            "mixed": (("state",), np.array([level.resonant for level in excited])),
            "escaped": (("state",), np.array([level.escaped for level in excited])),
            "zero_point": ((), ground.energy),
            "zero_point_stderr": ((), ground.error),
            "zero_point_harmonic": ((), self.harmonic_zero_point),
            "zero_point_escaped": ((), ground.escaped),
            "frequency": (("mode",), self.epsilon * modes.frequencies),
            "position": (("axis",), modes.minimum),
            "potential_minimum": ((), modes.energy),
            **({} if modes.vectors is None else {"vectors": (("mode", "axis"), modes.vectors.T)}),
            **({"energy": (("energy",), spectra[0])} if spectra else {}),
            **({"spectrum": (("state", "energy"), spectra[1][1:])} if spectra else {}),
        }
        if self.coriolis is not None:
            details["coriolis"] = ("state",), self.coriolis
        if self.symmetry is not None:
            details["symmetry"] = ("mode",), np.array(self.symmetry, dtype=object)
        if perturbative:
            details["zero_point_perturbative"] = (), perturbative.levels[0].energy
            details["perturbative"] = ("state",), np.array([each.energy for each in perturbative.levels[1:]])
        for bright, partners in (found, perturbative or Estimate([])):
            if np.isfinite(heights := np.array([level.intensity for level in bright[1:]])).any():
                details["intensity"] = ("state",), heights
                if len(partners):
                    details["partner"] = ("partner",), np.arange(1, len(partners) + 1)
                    details["partner_energy"] = ("partner",), partners[:, 0]
                    details["partner_intensity"] = ("partner",), partners[:, 1]
                break
        peaks = [(state, *peak) for state, level in enumerate(excited, 1) for peak in level.other_peaks]
        states, energies, heights = np.reshape(peaks, (-1, 3)).T
        return Observation(
            NAME,
            NAME,
            np.array([level.energy for level in excited]) * self.unit,
            np.array([level.error for level in excited]) * self.unit,
            {"state": np.arange(1, len(found.levels))},
            time=np.zeros(0),
            peaks={"state": states.astype(int), "energy": energies * self.unit, "height": heights},
            details={
                name: (dimensions, values * self.unit if name in _ENERGIES else values)
                for name, (dimensions, values) in details.items()
            },
        )
