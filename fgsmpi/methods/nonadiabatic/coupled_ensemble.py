"""Draw trajectories: the nuclei from their Wigner function, and the amplitudes as a rule wants them."""

import numpy as np

from fgsmpi import JobError, Packets, RunError
from fgsmpi.common.arrays import Floats, Indices
from fgsmpi.engine import Ensemble, Schedule
from fgsmpi.engine.ensemble import ORIGIN
from fgsmpi.formula.matrix import Matrix
from fgsmpi.job.tables import Sampling
from fgsmpi.methods.classical.wigner import WignerPoints
from fgsmpi.observables.population import state_labels
from fgsmpi.plugin_api.options import same_name

from .coupled_stepper import CoupledStepper
from .rules import Electronic, Rule

_NUCLEI_FIRST = 8
"""Uniform numbers. The first of a Sobol point are the most even, and a bath must not take them all."""


def starting_states(matrix: Matrix, table: Electronic) -> Indices:
    """The components of `electronic.start`, which are equally likely."""
    try:
        labels = state_labels(matrix, table.basis)
    except ValueError as error:
        raise JobError(f"electronic: {error}") from None
    listed = list(dict.fromkeys(labels))
    for number, label in enumerate(listed, 1):
        if any(same_name(str(table.start), str(name)) for name in (number, label)):
            return np.flatnonzero(np.array(labels) == label)
    names = f", or {', '.join(listed)}" if isinstance(listed[0], str) else ""
    raise JobError(
        f"electronic.start: there is no state {table.start}. The {table.basis} states are "
        f"1 to {len(listed)}{names}."
    )


class CoupledEnsemble(Ensemble):
    stepper: CoupledStepper

    def __init__(
        self,
        sampling: Sampling,
        stepper: CoupledStepper,
        probe: Packets,
        points: WignerPoints,
        table: Electronic,
    ) -> None:
        self.basis, self.components = table.basis, starting_states(stepper.potential.matrix, table)
        first, count = min(points.uniforms, _NUCLEI_FIRST), 2 * stepper.size + 4
        self._electronic = slice(first, first + count)
        super().__init__(sampling, stepper, probe, lambda u, _: points.draw(u), points.uniforms + count)

    def start(self, uniforms: Floats, replicas: Indices, rule: Rule | None = None) -> tuple[Floats, Floats]:
        """By default under the job's own rule."""
        q, p, weight, probability = self._draw(np.delete(uniforms, self._electronic, axis=1), replicas)
        stepper = self.stepper.under(rule or self.stepper.rule)
        state = stepper.start(q, p)
        self._excite(stepper, state, uniforms[:, self._electronic])
        stepper.advance(state, np.zeros(1))
        origin = np.column_stack([weight.real, weight.imag, probability, stepper.energy(state)])
        return state, origin.view(ORIGIN)[:, 0]

    def draw_under(self, rule: Rule, numbers: Indices) -> Floats:
        points, replicas = np.divmod(numbers, self.replicas)
        return self.start(self._streams.points(replicas, points), replicas, rule)[0]

    def _excite(self, stepper: CoupledStepper, state: Floats, uniforms: Floats) -> None:
        (luck, choice), (component, key) = uniforms[:, :2].T, uniforms[:, -2:].T
        states = self.components[(component * len(self.components)).astype(int)]
        given = stepper.rule.amplitudes(states, uniforms[:, 2:-2:2], uniforms[:, 3:-2:2])
        vectors = stepper.eigenvectors(state.T[None], np.zeros(1), self.basis)[0].transpose(2, 0, 1)
        amplitudes = np.sum(np.ascontiguousarray(vectors).conj() * given[:, None], axis=2)
        weights = amplitudes.real**2 + amplitudes.imag**2
        if stepper.rule.name == "fewest-switches":
            below = np.cumsum(weights, axis=1)
            active = np.sum(below < choice[:, None] * below[:, -1:], axis=1)
        else:
            active = np.argmax(weights, axis=1)
        state[:, stepper.columns["amplitudes"]] = amplitudes.view(float)
        for name, values in (("active", active), ("luck", luck), ("key", key)):
            stepper.column(state, name)[:] = values

    def _explain_loss(self, number: int, schedule: Schedule) -> RunError:
        error = super()._explain_loss(number, schedule)
        if self.stepper.rule.name != "spin-mapping":
            return error
        return RunError(
            f"{error} Spin mapping gives some states a negative weight, which turns a steep wall into a "
            'pit: try electronic.rule = "mash".'
        )
