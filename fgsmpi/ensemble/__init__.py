"""A rank's trajectories, and their way through time."""
