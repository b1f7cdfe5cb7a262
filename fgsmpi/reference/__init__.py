"""Exact solvers for the same jobs. They share the job's model with the method, and none of its numerics."""
