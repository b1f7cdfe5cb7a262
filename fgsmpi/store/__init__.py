"""Results and checkpoints on disk. The only place that imports h5py."""
