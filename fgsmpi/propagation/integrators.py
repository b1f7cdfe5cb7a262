"""The coefficients of the integrators. `propagation/stepping.py` says what a kick and a drift are."""

from dataclasses import dataclass

import numpy as np

from .stepping import Scheme


@dataclass(frozen=True)
class Integrator:
    order: int
    kicks: tuple[float, ...]
    drifts: tuple[float, ...]
    runge_kutta: bool = False
    """Classical RK4 moves Q, P and S; the kicks and drifts then serve A and B alone."""
    hessian_stages: tuple[int, ...] = ()
    """Two kicks whose Hessians can serve all, by a straight line in time, with a small second-order error."""


def _blanes_moan() -> tuple[tuple[float, ...], tuple[float, ...]]:
    """SRKN₆ᵇ of Blanes and Moan, J. Comput. Appl. Math. 142 (2002) 313: six force calls a step."""
    kicks = (0.0829844064174052, 0.396309801498368, -0.0390563049223486)
    drifts = (0.245298957184271, 0.604872665711080)
    middle = 0.5 - sum(drifts)
    return (*kicks, 1 - 2 * sum(kicks), *kicks[::-1]), (*drifts, middle, middle, *drifts[::-1])


INTEGRATORS = {
    # These two come at 0.245 and 0.755 of the step, near the nodes of Gauss's rule.
    "symplectic4": Integrator(4, *_blanes_moan(), hessian_stages=(1, 5)),
    "verlet": Integrator(2, (0.5, 0.5), (1.0,)),
    "rk4": Integrator(4, *_blanes_moan(), runge_kutta=True),
}


def scheme(integrator: Integrator, monodromy: bool, spare_hessians: bool) -> Scheme:
    """The kernel's tables. A and B move by shears even under RK4, since shears keep the branch exact."""
    s, weights = np.cumsum([0, *integrator.drifts]), None
    if monodromy and integrator.runge_kutta:
        # The parabola through the step's start, the mean of its two midpoints, and its end.
        weights = np.column_stack([(1 - s) * (1 - 2 * s), *[2 * s * (1 - s)] * 2, s * (2 * s - 1)])
    elif spare_hessians:
        early, late = integrator.hessian_stages
        weights = np.zeros((len(s), len(s) - 1))
        weights[:, late] = (s - s[early]) / (s[late] - s[early])
        weights[:, early] = 1 - weights[:, late]
    drifts = np.array([*integrator.drifts, 0.0])
    return Scheme(np.array(integrator.kicks), drifts, integrator.runge_kutta, weights)
