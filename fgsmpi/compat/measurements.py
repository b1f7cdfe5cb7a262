"""A run that began in an earlier format goes on with the measurements that it began with."""

import math

import numpy as np

from fgsmpi.diagnostics.crossings import KinkCrossings
from fgsmpi.diagnostics.fine_structure import FineStructure
from fgsmpi.diagnostics.probes import ErrorProbes
from fgsmpi.diagnostics.turns import FullTurns
from fgsmpi.engine import Findings, Measurement, Method, Sums, Team
from fgsmpi.engine.plan import Choices, Plan
from fgsmpi.methods.classical import ClassicalTransport
from fgsmpi.methods.classical.averages import PolynomialAverages
from fgsmpi.methods.classical.high_powers import HighPowerAverages
from fgsmpi.methods.levels import VibrationalLevels
from fgsmpi.methods.levels.time_averages import TimeAverages
from fgsmpi.store.results import FROM_AN_EARLIER_RELEASE


class _UncorrectedAverages(PolynomialAverages):
    def finish(self, sums: Sums, findings: Findings) -> None:
        super().finish(sums, findings)
        findings.warn(
            f"uncorrected {self.observable.name}",
            f"'{self.observable.name}' lacks a term of order ε², which matters if the state is about one "
            "packet wide, since an earlier version began this run. To include it, start again with "
            "--overwrite.",
        )


class _UngroupedTimeAverages(TimeAverages):
    def _groups(self, replicas: int) -> int:
        return replicas


class _TurnsOf2Pi(FullTurns):
    """Format 2 summed only the probability that was 2π away."""

    def finish(self, sums: Sums, findings: Findings) -> None:
        first_beyond = np.diff(self._distances >= 2 * math.pi, prepend=False)
        away = np.asarray(sums.get("away", 0))[..., None] * first_beyond
        super().finish(sums | {"distances": (self.zeros() | sums)["distances"] + away}, findings)


def _before_format_3(measurement: Measurement, method: Method) -> Measurement | None:
    common = measurement.ensemble, measurement.schedule
    match measurement, method:
        case (FineStructure(), _) | (KinkCrossings(), VibrationalLevels()):
            return None
        case HighPowerAverages(observable=observable), _:
            return _UncorrectedAverages(observable, *common)
        case TimeAverages(), VibrationalLevels(model=well):
            return _UngroupedTimeAverages(well, *common)
        case FullTurns(recorded=steps), _:
            return _TurnsOf2Pi(steps, *common)
    return measurement


class _MigratingPlan(Plan):
    def _measurements(self, choices: Choices) -> list[Measurement]:
        measurements = super()._measurements(choices)
        if choices.format < 4:
            for probes in (each for each in measurements if isinstance(each, ErrorProbes)):
                probes.disable(FROM_AN_EARLIER_RELEASE)
            if not isinstance(self.method, ClassicalTransport):
                measurements = [each for each in measurements if not isinstance(each, FineStructure)]
        if choices.format < 3:
            measurements = list(filter(None, (_before_format_3(each, self.method) for each in measurements)))
        return measurements


def plan_for(method: Method, team: Team, earlier: Choices | None) -> Plan:
    """Of a new run, or of one that adds to a run with these choices."""
    return _MigratingPlan(method, team, earlier)
