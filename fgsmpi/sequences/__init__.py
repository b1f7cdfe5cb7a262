"""Sobol and random points, any of which any rank can form by its number."""
