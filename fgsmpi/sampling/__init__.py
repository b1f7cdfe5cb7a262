"""Which trajectories there are, and which rank holds them."""
