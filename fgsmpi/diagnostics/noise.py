"""Tell from which time an observable is lost in noise, or beyond a bound that it must keep."""

import numpy as np

from fgsmpi import Observation
from fgsmpi.common.arrays import Floats
from fgsmpi.engine import Findings
from fgsmpi.model.checked_observable import CheckedObservable

NOISE_LIMIT = 0.2
"""The relative error at which a norm, or an overlap of at most that norm, says little."""
_RELATIVE_LIMIT = 0.5


def method_advice(time: float, findings: Findings) -> str:
    if time:
        return (
            f"The method's own error is large there: try {findings.shorter_run}, and check that V is smooth."
        )
    return (
        "The packets do not add up to the initial state. Raise sampling.frozen_exponent, or for a state that "
        "is rough, smooth it."
    )


def noise_advice(time: float, findings: Findings) -> str:
    other = findings.shorter_run if time else "a sampling.frozen_exponent nearer to the state's own"
    return f"Use more trajectories, or {other}."


def first_time(times: Floats, marked: Floats) -> float | None:
    return float(times[np.argmax(marked)]) if marked.any() else None


def _sizes(values: Floats) -> Floats:
    return np.array([np.linalg.norm(one) for one in values]) if values.ndim > 1 else np.abs(values)


def _warn_lost(observable: CheckedObservable, time: float, findings: Findings) -> None:
    findings.warn(
        f"noise {observable.name}",
        "'{name}' is lost in noise from t = {time:.4g time}. {advice}",
        name=observable.name,
        time=time,
        advice=noise_advice(time, findings),
    )


def check_noise(
    observable: CheckedObservable, times: Floats, value: Floats, stderr: Floats, findings: Findings
) -> None:
    """Against the largest size that the value surely has at any time, since it may well pass through zero."""
    size, error = _sizes(value), _sizes(stderr)
    scale = np.max(size, where=size > 3 * error, initial=0)
    # A value that is never clear of zero may be zero by symmetry. Then ψ itself tells.
    if scale or findings.weight_noise > _RELATIVE_LIMIT:
        lost = error > _RELATIVE_LIMIT * (scale or size)
        if (time := first_time(times, lost)) is not None:
            _warn_lost(observable, time, findings)


def check_missed(found: Observation, missed: Floats, limit: float | Floats, findings: Findings) -> None:
    """`missed` is the probability that lies off a marginal's grid, at each time."""
    if (time := first_time(found.time, missed > limit)) is not None:
        findings.warn(
            f"missed {found.name}",
            "the grid of '{name}' misses up to {missed:.0%} of the packet, from "
            "t = {time:.4g time}. Widen or move it.",
            name=found.name,
            missed=missed.max(),
            time=time,
        )


def check_wavefunction(
    observable: CheckedObservable, times: Floats, value: Floats, stderr: Floats, findings: Findings
) -> None:
    if (time := first_time(times, _sizes(stderr) > _RELATIVE_LIMIT * _sizes(value))) is not None:
        _warn_lost(observable, time, findings)


def check_autocorrelation(
    observable: CheckedObservable, times: Floats, value: Floats, stderr: Floats, findings: Findings
) -> None:
    """|⟨ψ₀|ψ(t)⟩| is at most ⟨ψ₀|ψ₀⟩."""
    norm, norm_error = findings.initial_norm
    if (time := first_time(times, stderr > NOISE_LIMIT * norm)) is not None:
        _warn_lost(observable, time, findings)
    beyond = np.abs(value) > 1.05 * norm + 4 * np.hypot(stderr, norm_error)
    if (time := first_time(times, beyond)) is not None:
        size = np.abs(value[beyond][0])
        findings.warn(
            f"bound {observable.name}",
            "'{name}' is beyond its bound from t = {time:.4g time}: |⟨ψ₀|ψ(t)⟩| is "
            "{size:.3g}, but cannot pass {norm:.3g}. {advice}",
            name=observable.name,
            time=time,
            size=size,
            norm=norm,
            advice=method_advice(time, findings),
        )


def check_unitarity(time: float, norm: float, error: float, findings: Findings, advice: str = "") -> None:
    start, start_error = findings.initial_norm
    if abs(norm - start) > 0.1 * start + 4 * np.hypot(error, start_error):
        expected = f"began as {start:.3g}" if time else f"the overlaps with ψ₀ give {start:.3g}"
        advice = advice or method_advice(time, findings)
        findings.warn(
            "unitarity",
            "the norm is {norm:.3g} ± {error:.2g} at t = {time:.4g time}, but {expected}. {advice}",
            norm=norm,
            error=error,
            time=time,
            expected=expected,
            advice=advice,
        )
