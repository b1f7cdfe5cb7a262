"""Classical trajectories with their action and prefactor."""
