"""The coefficients of the integrators. `kernels/stepping.py` says what a kick and a drift are."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Integrator:
    order: int
    kicks: tuple[float, ...]
    drifts: tuple[float, ...]
    runge_kutta: bool = False
    """Classical RK4 moves Q, P and S; the kicks and drifts then serve A and B alone."""


def _blanes_moan() -> tuple[tuple[float, ...], tuple[float, ...]]:
    """SRKN₆ᵇ of Blanes and Moan, J. Comput. Appl. Math. 142 (2002) 313: six force calls a step."""
    kicks = (0.0829844064174052, 0.396309801498368, -0.0390563049223486)
    drifts = (0.245298957184271, 0.604872665711080)
    middle = 0.5 - sum(drifts)
    return (*kicks, 1 - 2 * sum(kicks), *kicks[::-1]), (*drifts, middle, middle, *drifts[::-1])


INTEGRATORS = {
    "symplectic4": Integrator(4, *_blanes_moan()),
    "verlet": Integrator(2, (0.5, 0.5), (1.0,)),
    "rk4": Integrator(4, *_blanes_moan(), runge_kutta=True),
}
