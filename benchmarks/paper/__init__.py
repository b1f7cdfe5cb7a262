"""The tables and figures of Xie and Zhou, arXiv:2112.05405, with their settings and with our defaults."""

PAPER_SETTINGS = {
    "sampling.sequence": "random",
    "sampling.estimator": "plain",
    "sampling.frozen_exponent": 1,
    "sampling.power": 1,
    "sampling.replicas": 10,
    "time.integrator": "rk4",
}
DEFAULTS = {"sampling.replicas": 10}
"""Ten replicas divide every M of the paper."""
STATIONARY_PHASE = {"initial.overlap": "stationary-phase"}
