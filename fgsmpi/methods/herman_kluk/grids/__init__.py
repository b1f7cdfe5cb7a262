"""ψ on a grid, and the observables made from it."""
