"""Vibronic bands: absorption, emission and photoelectron spectra between two surfaces."""
