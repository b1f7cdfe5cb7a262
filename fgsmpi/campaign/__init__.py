"""Runs that survive: checkpoints, resuming, early stops, sweeps and resources."""
