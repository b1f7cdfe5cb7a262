"""Ranks that work together. The only place that imports mpi4py."""
