"""At a tiny ε, it follows Newton's equations."""

import numpy as np
from scipy.integrate import solve_ivp

from driving import example, run


def check(job, cli):
    def slope(t, z):
        x, p = np.split(z, 2)
        force = 0.8 * np.diff(x, 2, prepend=x[0], append=x[-1]) - 2 * (1 - np.exp(-x / 2)) * np.exp(-x / 2)
        return np.concatenate([p, force + np.exp(-((t - 2) ** 2)) * (np.arange(len(x)) == 0)])

    settings = {"system.epsilon": 1e-5, "system.dimension": 20, "sampling.trajectories": 256}
    found = run(example(job.stem, settings))["position"]
    expected = solve_ivp(slope, (0, 20), np.zeros(40), t_eval=found.time.clip(0, 20), rtol=1e-8, atol=1e-10)
    np.testing.assert_allclose(found.value, expected.y[:20].T, atol=3e-4)
