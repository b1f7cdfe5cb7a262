"""From a change of ψ to the error of each form of observable."""

import math
from dataclasses import replace

import numpy as np

from fgsmpi import GridObservable, Observation, Packets, Setup
from fgsmpi.common.arrays import Complexes, Floats
from fgsmpi.common.statistics import mean_and_error
from fgsmpi.diagnostics.probes import error_size
from fgsmpi.model.checked_observable import CheckedObservable
from fgsmpi.plugin_api.guards import call

_SMALL_CHANGE = 0.05
"""Of a history, which moves its peaks and makes no new ones."""
_EXPANDED_POINTS = 32
_LEFT = 0.3
"""Of the second order's correction to a band, about what the higher orders would add."""
_NOISE_WEIGHT = 2
_FARTHEST = 3
"""Of a group from the median, in median distances."""


def size(observable: CheckedObservable) -> int:
    """Of a quadratic observable's response. That of one on a grid is only its Euclidean norm."""
    return 1 if isinstance(observable.source, GridObservable) else math.prod(observable.shape)


def spread_over_grid(norms: Floats, value: Complexes) -> Floats:
    """Errors with these Euclidean norms at each time. They fall off more slowly than the value does."""
    shape = np.sqrt(np.abs(value))
    return (shape.T * (norms / np.maximum(np.linalg.norm(shape.reshape(len(shape), -1), axis=1), 1e-300))).T


def expansion_error(observable: CheckedObservable, packets: Packets, probability: Floats) -> float:
    """In ⟨H⟩, V is expanded to second order about each packet. That leaves out (3/8) (Σ σ² ∂²)² V,
    where σ² is the variance of a packet along each axis."""
    setup = observable.setup
    if not getattr(observable.source, "is_energy", False) or setup.potential.polynomial(packets.time):
        return 0.0
    q, sigma = packets.position[:_EXPANDED_POINTS], setup.width / math.sqrt(2)

    def laplacian(x: Floats) -> Floats:
        hessian = setup.potential.derivatives(x, packets.time, allow_nan=True)[2]
        return (hessian if hessian.ndim == 2 else np.einsum("nii->ni", hessian)) @ sigma**2

    shift = sigma * np.random.default_rng(0).choice([-1, 1], q.shape)
    fourth = np.nan_to_num(laplacian(q + shift) + laplacian(q - shift) - 2 * laplacian(q))
    return 3 / 8 * math.sqrt(np.average(fourth**2, weights=probability[: len(q)] + 1e-300))


def _without_outliers(change: Complexes) -> Complexes:
    """The series in ε has failed for a probe that escapes, whose correction would outweigh all others."""
    middle = np.median(change.real, axis=0) + 1j * np.median(change.imag, axis=0)
    apart = np.abs(change - middle) + 1e-300
    return middle + (change - middle) * np.minimum(_FARTHEST * np.median(apart, axis=0) / apart, 1)


def _clear_part(change: Complexes) -> Complexes:
    """The groups' mean, (time), damped where their noise is as large as it is."""
    mean, noise = mean_and_error(change)
    half = len(mean) // 16 + 1
    window = np.hanning(2 * half + 1)
    signal, noise = (np.convolve(np.abs(each) ** 2, window)[half:-half] for each in (mean, noise))
    return mean * np.maximum(1 - _NOISE_WEIGHT * noise / (signal + 1e-300), 0)


def of_series(
    found: Observation, series: CheckedObservable, histories: Complexes, change: Complexes
) -> Observation:
    """`histories` is (replica, time, …), and `change` each group's estimate of what they lack."""
    said, peaks = series.setup.warnings, dict(found.peaks)
    before, noted = len(said), len(series.setup.notes)
    if series.is_corrected:
        correction = _clear_part(change := _without_outliers(change))
        histories, change = histories + correction, change - (1 - _LEFT) * correction
        found = series.transformed(found.time, histories)
        peaks = dict(found.peaks)
    errors = error_size(call(series.label, series.source.transform, found.time, change))
    if "energy_stderr" in peaks and "energy" in peaks:
        shifts = []
        for half in np.split(change, 2) if len(peaks["energy"]) else ():
            scale = min(1, _SMALL_CHANGE * np.abs(histories).max() / (np.abs(half).max() or 1))
            moved = series.transformed(found.time, histories + scale * half.mean(axis=0)).peaks["energy"]
            shifts.append(
                np.abs(np.subtract.outer(moved, peaks["energy"])).min(axis=0, initial=np.inf) / scale
            )
        # A faint peak may drop off the list, and is then taken to move as the others do.
        gap = np.diff(np.sort(peaks["energy"])).min(initial=np.inf) / 2
        own = np.sqrt(np.mean(np.square(shifts), axis=0)) if shifts else np.zeros(0)
        own = np.where(own < gap, own, np.max(own, where=own < gap, initial=0) or np.nan)
        peaks["energy_method_error"] = own
    del said[before:], series.setup.notes[noted:]  # These are about the changed histories.
    return replace(found, method_error=errors, peaks=peaks)


def with_energy_shift(
    found: Observation, times: Floats, angle: Floats, square: Floats, setup: Setup
) -> Observation:
    """A level that lies higher by δ turns the phase by −δt/ε. The rate is fitted where a spectrum's window
    gives it weight, and half the scatter between the probes serves as its error."""
    if not (len(angle) == len(times) > 2 and np.isfinite(angle).all() and "energy" in found.peaks):
        return found
    weights = np.gradient(times) * times * np.cos(np.pi / 2 * times / times[-1]) ** 4
    weights *= setup.epsilon * setup.potential.per_energy_unit / (times @ weights)
    fitted = -angle @ weights, np.sqrt(np.maximum(square - angle**2, 0)) @ weights / 2
    shift, error = np.outer(fitted, np.ones(len(found.peaks["energy"])))
    return replace(found, peaks={**found.peaks, "energy_shift": shift, "energy_shift_stderr": error})
