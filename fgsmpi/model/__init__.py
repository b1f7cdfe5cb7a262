"""A job's model: its potential, initial state and observables, built and checked."""
