"""A job's potential, initial state and observables, built and checked."""
