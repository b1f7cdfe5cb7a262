"""Vibronic bands and golden-rule rates between two surfaces."""

from .band import BandOptions
from .rate import RateOptions

KINDS = {"band": BandOptions, "rate": RateOptions}
