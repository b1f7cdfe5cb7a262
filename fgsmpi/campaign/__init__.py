"""Runs that survive: checkpoints, resuming, early stops, extending and merging."""
