"""Vibronic bands: absorption, emission and photoelectron spectra between two surfaces."""

from .band import BandOptions

KINDS = {"band": BandOptions}
