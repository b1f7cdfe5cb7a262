"""A whole method in one file: two states whose gap is kicked at random. A job names it as a plugin.

The nuclei move on the mean of the two surfaces. The coherence turns with the gap, and diffuses at a rate.
"""

import numpy as np

import fgsmpi
from fgsmpi.common.statistics import mean_and_error, sum_by_replica
from fgsmpi.engine import Ensemble, Measurement, Method
from fgsmpi.job.tables import MethodTable
from fgsmpi.methods import METHODS
from fgsmpi.methods.classical.wigner import wigner_points
from fgsmpi.model.evolution import Evolution
from fgsmpi.plugin_api.interruption import InterruptiblePotential
from fgsmpi.plugin_api.observables import Observable
from fgsmpi.propagation import centre
from fgsmpi.propagation.named_columns import Columns
from fgsmpi.propagation.stepper import Stepper


class TwoSurfacesOptions(fgsmpi.Options):
    mean: str
    gap: str

    def build(self, setup):
        return [fgsmpi.Formula(text, setup.dimension, setup.epsilon) for text in (self.mean, self.gap)]


class TwoSurfaces(InterruptiblePotential):
    def __init__(self, kind, source, widths):
        super().__init__(kind, source[0], widths)
        self.gap = source[1]


class Coherence(Observable):
    pass


class CoherenceOptions(fgsmpi.ObservableOptions):
    def build(self, setup):
        return Coherence()


class Dephasing(MethodTable):
    rate: float


class KickedStepper(Stepper):
    order = 2

    def __init__(self, setup, rate):
        self.setup, self._rate = setup, rate
        self.columns = Columns(centre.columns(setup.dimension) | {"coherence": [1 + 0j]}, ["coherence"])

    def advance(self, state, times, recorded=None, allow_nan=False, keys=None):
        setup, q, p, records = self.setup, self.position(state), self.momentum(state), []
        coherence = state[:, self.columns["coherence"]].view(complex)[:, 0]
        for index, step in enumerate(np.diff(times)):
            q += step / 2 * p / setup.mass
            p -= step * setup.potential.gradient(q)
            kick = np.sqrt(24 * self._rate * step) * (keys.uniforms(index)[:, 0] - 0.5)
            coherence *= np.exp(1j * (kick - step * setup.potential.gap.value(q) / setup.epsilon))
            q += step / 2 * p / setup.mass
            if recorded is not None and recorded[index]:
                records.append(state[:, : self.columns.recorded].T.copy())
        self.column(state, "potential")[:] = setup.potential.value(q)
        return np.reshape(records, (-1, self.columns.recorded, len(state)))


class MeanCoherence(Measurement):
    def __init__(self, observable, ensemble, schedule):
        super().__init__(observable.name, ensemble, schedule)
        self._observable, self.recorded = observable, schedule.steps_at(observable.times)

    def zeros(self):
        return {"replicas": np.zeros((self.ensemble.replicas, len(self.recorded)), complex)}

    def add(self, chunk):
        if len((record := chunk.record.at(self.recorded)).steps):
            real, imag = record["coherence"].transpose(1, 2, 0)
            sums = sum_by_replica(real + 1j * imag, chunk.numbers[0], self.ensemble.replicas)
            self.sums["replicas"][:, self.recorded.searchsorted(record.steps)] += sums

    def finish(self, sums, findings):
        estimate = mean_and_error(sums["replicas"] * self.ensemble.replicas / findings.count)
        times = self.schedule.times(self.recorded)
        findings.observations[self.name] = self._observable.observation(times, *estimate)


class Dephased(Method):
    tables, potential_type = {"dephasing": Dephasing}, TwoSurfaces

    def __init__(self, job):
        self.model = model = Evolution(job, power=2.0)
        stepper, points = (
            KickedStepper(model.setup, job.own_tables["dephasing"].rate),
            wigner_points(model.setup),
        )
        self.ensemble = Ensemble(
            job.sampling, stepper, model.probe, lambda u, _: points.draw(u), points.uniforms
        )

    def refusal(self, observable):
        return None if isinstance(observable.source, Coherence) else super().refusal(observable)

    def measurements(self, schedule):
        return [MeanCoherence(each, self.ensemble, schedule) for each in self.model.observables]


@fgsmpi.hookimpl
def fgsmpi_potentials():
    return {"two-surfaces": TwoSurfacesOptions}


@fgsmpi.hookimpl
def fgsmpi_observables():
    return {"coherence": CoherenceOptions}


METHODS["dephased"] = Dephased
