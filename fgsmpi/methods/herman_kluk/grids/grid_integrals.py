"""∫ f |ψ|² over a grid, for any formula f of x."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from fgsmpi.common.arrays import Complexes, Floats
from fgsmpi.common.statistics import jackknife_error, pair_means
from fgsmpi.diagnostics import noise
from fgsmpi.engine import Chunk, Ensemble, Findings, Schedule, Sums
from fgsmpi.engine.measurement import position_in
from fgsmpi.engine.replica_sums import Estimate, finished_count
from fgsmpi.model.checked_observable import CheckedObservable

from .wavefunction import GridSums

_MISSED_LIMIT, _NEGLIGIBLE = 0.01, 1e-5
_COARSE = 1.25
"""The spacing times the spread of p/ε at one place. For a lone packet, that is the spacing over its width."""


class GridIntegrals(GridSums):
    """Beside ψ, it sums over the probability: |f| in all and outside the grid, and 1, x, p, x², xp and p²."""

    _divides = False

    def __init__(
        self, observable: CheckedObservable, ensemble: Ensemble, schedule: Schedule, plain: bool
    ) -> None:
        super().__init__([observable], ensemble, schedule, plain)
        self.observable, self._weights = (
            observable,
            observable.formula_weights(range(ensemble.setup.dimension), observable.source.grid.spans).ravel(),
        )
        self._low, self._high, points = np.transpose(observable.source.grid.spans)
        self._spacing = (self._high - self._low) / (points - 1)

    @cached_property
    def _range(self) -> tuple[float, float]:
        """Of the formula, which counts as zero outside the grid."""
        mesh = np.meshgrid(*self.observable.source.grid.coordinates().values(), indexing="ij", copy=False)
        values = self.observable.source.formula.value(np.moveaxis(np.stack(mesh), 0, -1))
        return np.nanmin(values, initial=0), np.nanmax(values, initial=0)

    def zeros(self) -> Sums:
        count, m = len(self.steps), self.ensemble.setup.dimension
        return super().zeros() | {"sizes": np.zeros((count, 2)), "moments": np.zeros((count, 6, m))}

    def add(self, chunk: Chunk) -> None:
        super().add(chunk)
        if (index := position_in(self.steps, chunk.step)) is not None:
            packets, weight = self.ensemble.packets(chunk.state, chunk.origin, chunk.times[-1])
            x, p, probability = packets.position, packets.momentum, chunk.probability * (weight != 0)
            size = probability * np.abs(
                np.nan_to_num(self.observable.source.formula.value(x), posinf=0, neginf=0)
            )
            self.sums["sizes"][index] += size.sum(), size @ ((x < self._low) | (x > self._high)).any(axis=1)
            self.sums["moments"][index] += probability @ np.array(
                [np.ones_like(x), x, p, x * x, x * p, p * p]
            )

    def _integrals(self, fields: Complexes, weights: Any) -> tuple[Floats, Floats]:
        """Of the weights times |ψ|², from each replica's ψ; and the same with each replica left out."""
        own = np.array([np.vdot(field, weights * field).real for field in fields])
        cross = 2 * ((fields @ (weights * fields.sum(axis=0)).conj()).real - own)
        return pair_means(cross, own if self._plain else None)

    def estimates(self, means: Any) -> list[Estimate]:
        found = []
        for fields in means.reshape(*means.shape[:2], -1):
            value, left_out = self._integrals(fields, self._weights)
            if self._divides:
                norm, norms = self._integrals(fields, self._coverage.cell)
                value, left_out = value / norm, left_out / norms
            found.append((value, jackknife_error(left_out)))
        value, stderr = np.transpose(found)
        return [(value, stderr)]

    def divides_by_norm(self, observable: CheckedObservable) -> bool:
        return self._divides

    def response(self, due: Sequence[Any], changes: Sequence[Any], psi: Any) -> dict[str, Floats]:
        field = self._fields(*psi).ravel()
        products = 2 * np.array([(self._fields(*each).ravel().conj() * field).real for each in changes])
        return {
            self.observable.name: np.column_stack(
                [products.sum(axis=1) * self._coverage.cell, products @ self._weights]
            )
        }

    def finish(self, sums: Sums, findings: Findings) -> None:
        norm, error = findings.initial_norm
        is_normalised, (total, outside) = abs(norm - 1) <= 0.02 + 5 * error, sums["coverage"].T[:2]
        # The method lets the norm drift. A grid that holds all of ψ knows by how much.
        holds_psi = np.all(outside <= _NEGLIGIBLE * total) and not self._too_coarse(sums["moments"]).any()
        self._divides = bool(
            holds_psi and is_normalised and not (self._plain or finished_count(self.observable, sums))
        )
        (found,) = self.observations(sums, findings)
        name, times = self.observable.name, found.time
        findings.observations[name] = found
        noise.check_noise(self.observable, times, found.value, found.stderr, findings)
        self._check_norms(times, sums, findings)
        size, missed = sums["sizes"][: len(times)].T
        if (time := noise.first_time(times, missed > _MISSED_LIMIT * size.max(initial=0))) is not None:
            findings.warn(
                f"missed {name}",
                "the grid of '{name}' misses a part of the packet where the formula is not zero, "
                "from t = {time:.4g time}. Widen or move it.",
                name=name,
                time=time,
            )
        if (time := noise.first_time(times, self._too_coarse(sums["moments"][: len(times)]))) is not None:
            findings.warn(
                f"coarse {name}",
                "the grid of '{name}' is too coarse to integrate |ψ|² at t = {time:.4g time}, and no error "
                "bar includes that. Use more points, or a narrower range.",
                name=name,
                time=time,
            )
        least, most = (end * norm for end in self._range)
        excess = np.maximum(found.value - most, least - found.value) - 4 * found.stderr
        if (time := noise.first_time(times, excess > (0.05 + 4 * error / norm) * (most - least))) is not None:
            findings.warn(
                f"bound {name}",
                "'{name}' is beyond its bounds {least:.3g} and {most:.3g} from t = {time:.4g time}. {advice}",
                name=name,
                least=least,
                most=most,
                time=time,
                advice=noise.method_advice(time, findings),
            )
        if not is_normalised and len(times):
            findings.warn(
                f"unnormalised {name}",
                f"'{name}' is ∫ f |ψ|², and ψ has the norm {norm:.3g}. Divide by that to compare it with an "
                "expectation that has no grid, or scale the initial state.",
            )

    def _too_coarse(self, moments: Any) -> Any:
        """|ψ|² has fringes where different momenta meet. So the spread of p counts, less what x explains."""
        with np.errstate(all="ignore"):
            x, p, xx, xp, pp = np.moveaxis(moments[:, 1:] / moments[:, :1], 1, 0)
            variance = pp - p * p - (xp - x * p) ** 2 / (xx - x * x)
        return np.any(variance * self._spacing**2 > (_COARSE * self.ensemble.setup.epsilon) ** 2, axis=1)
