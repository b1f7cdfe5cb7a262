"""Plan a run, take its rounds of trajectories through time, and keep their sums."""
