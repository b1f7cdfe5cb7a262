"""Runs that survive: checkpoints, resuming, early stops, going on, and merging."""
