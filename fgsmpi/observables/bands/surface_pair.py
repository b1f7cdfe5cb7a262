"""The two surfaces of a band or a rate: their harmonic and effective oscillators, and what to say of them."""

import functools
from typing import Any

import numpy as np

import fgsmpi
from fgsmpi import Message
from fgsmpi.states.oscillator import Oscillator
from fgsmpi.states.self_consistent import effective_well

_VERTICAL_MISS = 0.25
"""Of the band's standard deviation."""
_FASTEST_VIBRATION, _HOTTEST = 0.05, 0.02
"""In hartree. Past these, a unit is likely to be missing."""


class SurfacePair:
    def __init__(self, setup: fgsmpi.Setup, name: str) -> None:
        self._setup, self._name = setup, name
        start = getattr(setup.initial.source, "oscillator", None)
        if not isinstance(start, Oscillator):
            raise ValueError('a band starts from kind = "vibration", or from a "gaussian" without quanta.')
        self.start, self.first = start, start.harmonic
        """The oscillator of the state that the trajectories start from, and that of the harmonic well."""
        self.zero_point_shift = start.ground_level - self.first.ground_level
        well = fgsmpi.harmonic_well(setup, start=self.first.position)
        self.final = None if well is None else Oscillator.of_well(well, setup)
        self.molecules: list[Any] = [getattr(each, "molecule", None) for each in (self.first.well, well)]
        """The `minimum()` of each surface that has one."""
        self.is_harmonic = setup.potential.is_quadratic and start is self.first

    @functools.cached_property
    def effective(self) -> Oscillator | str:
        """Of the final surface; or else why there is none.

        Its Gaussian is as warm as the initial one, whose swelling would otherwise be a false displacement.
        """
        if self.final is None:
            return "it has no minimum nearby"
        if self._setup.potential.is_quadratic:
            return self.final
        well = effective_well(self.final.well, float(np.max(self.start.temperature)), self._setup)
        return well if isinstance(well, str) else Oscillator.of_well(well, self._setup)

    def require_a_common_zero(self) -> None:
        """For a job that gives no origin."""
        if self.molecules[0] is None:
            return
        for molecule, place in zip(self.molecules, ("initial.potential", "[potential]"), strict=True):
            if not getattr(molecule, "has_energy", True):
                raise ValueError(
                    f"the file of {place} states no energy, so the 0–0 energy is unknown. Give origin."
                )
        if not self.first.well.same_zero:
            self._setup.warnings.append(
                "the two surfaces differ in their level of theory or calculator, so their energies may not "
                f"share a zero, and '{self._name}' may lie anywhere. Give its origin."
            )

    def huang_rhys(self) -> Any:
        assert self.final
        return self.first.in_modes_of(self.final)[1] ** 2 / 2

    def duschinsky(self) -> Any:
        """(final mode, initial mode)"""
        assert self.final
        return self.final.modes.T @ self.first.modes

    def describe_modes(self) -> None:
        assert self.final
        setup, name, factors = self._setup, self._name, self.huang_rhys()
        largest = ", ".join(
            f"{factors[mode]:.3g} at {setup.frequency_text(self.final.frequencies[mode])}"
            for mode in np.argsort(-factors, kind="stable")[:4]
            if factors[mode] > 1e-4
        )
        purity = np.max(self.duschinsky() ** 2, axis=1)
        setup.notes += [
            f"{name}: largest Huang–Rhys factors {largest or 'all zero'}; their sum is {factors.sum():.3g}",
            f"{name}: the modes mix (Duschinsky) by {max(1 - purity.mean(), 0):.0%} on average, and by at "
            f"most {max(1 - purity.min(), 0):.0%}",
        ]

    def describe_start(self) -> None:
        setup, start, name = self._setup, self.start, self._name
        surface = getattr(self.first.well, "surface", setup.potential if self.first.well else None)
        if start is not self.first:
            template = (
                "{name}: it starts from the self-consistent Gaussian, whose zero point is {shift} from the "
                "harmonic one. method_error leaves out the true state's skew, which is {skew:.1%} of ψ₀"
            ) + ", and that its hot levels are not evenly spaced" * bool(start.ratios.any())
            shift = setup.energy_text(self.zero_point_shift, 3)
            setup.notes.append(Message("start", template, name=name, shift=shift, skew=start.well.skew))
            if setup.potential.is_quadratic and self.molecules[1] is not None:
                self._warn_of_displacement("initial", start, "Give [potential] an anharmonic surface too")
        elif surface is not None and not (surface.is_quadratic and self.molecules[0] is None):
            if not setup.potential.is_quadratic:
                remedy = (
                    "Let both be anharmonic, with initial.anharmonic and one calculator, or both harmonic"
                )
                self._warn_of_displacement("final", self.effective, remedy)
            elif not surface.is_quadratic or self.molecules[0] is not None:
                text = f"{name}: both surfaces are taken as harmonic, and method_error leaves that out"
                setup.notes.append(text)

    def _warn_of_displacement(self, which: str, oscillator: Oscillator | str, remedy: str) -> None:
        size = ""
        if not isinstance(oscillator, str):
            factors = oscillator.well.shift**2 / 2
            size = (
                f", with Huang–Rhys factors that add up to {factors.sum():.2g} "
                f"({np.abs(oscillator.well.shift).max():.2g} widths along mode {factors.argmax() + 1})"
            )
        self._setup.warnings.append(
            f"only the {which} surface of '{self._name}' is anharmonic. That acts as a false displacement"
            f"{size}, which method_error leaves out. {remedy}."
        )

    def check_vertical_energy(self, spread: float) -> None:
        """Against the calculator's own. `spread` is the band's standard deviation."""
        setup, final = self._setup, self.molecules[1]
        if (true := getattr(final, "vertical_energy", None)) is None or self.molecules[0] is None:
            return
        miss = setup.potential.value(self.first.well.position[None])[0] - (true - final.energy)
        values = {
            "name": self._name,
            "miss": setup.energy_text(miss, 2),
            "spread": setup.energy_text(spread, 2),
        }
        lead = "{name}: the model's vertical energy differs from the calculator's own by {miss}"
        if abs(miss) < _VERTICAL_MISS * spread:
            setup.notes.append(Message("vertical", lead, **values))
            if any(getattr(note, "topic", "") == "twist" for note in setup.notes):
                setup.warnings.append(
                    f"the soft modes of a molecule that twists are far from harmonic. For the mean and the "
                    f"width of '{self._name}', potential.surface = \"vertical-hessian\" is the better model."
                )
            return
        rest = (
            ", and the band's standard deviation is {spread}. The model fails this far from its minimum. For "
            'the mean and the width of the band, set potential.surface = "vertical-hessian".'
        )
        setup.warnings.append(Message("vertical", lead + rest, **values))

    def check_scales(self) -> None:
        """Plain numbers are atomic units, in which those of a laboratory are absurd."""
        setup, quanta = self._setup, [each.frequencies.max() for each in (self.first, self.final) if each]
        if setup.is_atomic and max(quanta) > _FASTEST_VIBRATION:
            setup.warnings.append(
                f"a vibration has {setup.frequency_text(max(quanta))}, which no molecule has. A plain number "
                'is in atomic units. Is a unit missing, as in "7 Da" or "1500 cm^-1"?'
            )
        if setup.is_atomic and _HOTTEST < (warmth := np.max(self.first.temperature)) < 4:
            setup.warnings.append(
                f"the temperature is {warmth * 315775:.0f} K. A plain number is kT in hartree. Is a unit "
                'missing, as in "300 K"?'
            )
