"""Expectation values, as sums over pairs of packets."""
