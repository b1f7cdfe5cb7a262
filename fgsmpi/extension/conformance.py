"""Checks for plugin authors. Each raises AssertionError, saying what disagrees with what."""

import itertools
import math
from typing import Any

import numpy as np

from fgsmpi.common.arrays import Floats

from . import differences
from .checked import CheckedPotential, CheckedSampler
from .guards import call, finite, shaped
from .observables import (
    Field,
    GridObservable,
    LinearObservable,
    PairObservable,
    PolynomialObservable,
    is_quadratic,
)
from .protocols import Packets, defines
from .setup import Setup


def _agree(what: str, found: Any, expected: Any, tolerance: float, floor: float = 0.0) -> None:
    difference, size = np.max(np.abs(found - expected)), np.max(np.abs(expected))
    if not difference <= tolerance * size + floor:
        raise AssertionError(f"{what}: they differ by {difference:.3g}, on values up to {size:.3g}")


def check_potential(
    potential: Any, setup: Setup, x: Any, t: float | None = None, tolerance: float = 1e-5
) -> None:
    """Shapes, and derivatives against finite differences, at the points `x`, (n, m).

    By default at several times up to the setup's `stop`, since a drive often starts from zero.
    """
    if not isinstance(potential, CheckedPotential):
        potential = CheckedPotential(type(potential).__name__, potential, setup.width)
    for time in np.array([0, 0.37, 0.58, 0.81]) * setup.stop if t is None else [t]:
        _check_derivatives(potential, setup, np.asarray(x, dtype=float), float(time), tolerance)


def _check_derivatives(
    potential: CheckedPotential, setup: Setup, x: Floats, t: float, tolerance: float
) -> None:
    value, gradient, hessian = potential.evaluate(x, t)
    _agree("value and evaluate disagree", potential.value(x, t), value, tolerance)
    # Two slanted directions see every entry, at a cost that does not grow with m.
    for direction in np.random.default_rng(0).uniform(0.5, 1, (2, setup.dimension)) * setup.width:
        direction[1::2] *= -1 if direction[0] > 0.75 * setup.width[0] else 1
        step = 0.01

        def along(s: Floats, direction: Floats = direction) -> Floats:
            shifted = potential.derivatives(x + s[0] * direction, t)
            return np.column_stack([shifted[0], shifted[1] * setup.width])

        near, far = (
            differences.jacobian(along, np.zeros(1), np.array([h]))[..., 0] for h in (step, 2 * step)
        )
        slope = (4 * near - far) / 3
        noise = 1e-9 * np.max(np.abs(value))
        _agree(
            f"the gradient does not match differences of the value at t = {t:.3g}",
            gradient @ direction,
            slope[:, 0],
            tolerance,
            noise,
        )
        bend = hessian @ direction * setup.width
        _agree(
            f"the Hessian does not match differences of the gradient at t = {t:.3g}",
            bend,
            slope[:, 1:],
            10 * tolerance,
            noise,
        )


def check_sampler(sampler: Any, setup: Setup, count: int = 16384, tolerance: float = 0.03) -> None:
    """The density against the points, and the overlap against being one. For a few dimensions only.

    If the sampler defines `wavefunction`, the weighted packets must also add up to that.
    """
    if not isinstance(sampler, CheckedSampler):
        sampler = CheckedSampler(type(sampler).__name__, sampler, setup.dimension, setup.epsilon)
    q, p, weight, probability = sampler.draw(setup.uniforms(count, sampler.uniforms))
    epsilon, gamma = setup.epsilon, setup.frozen_exponent
    probes = np.searchsorted(np.cumsum(probability), (np.arange(8) + 0.5) / 8 * probability.sum())
    dq, dp = q[probes, None] - q, p[probes, None] - p
    distance = np.sum(gamma * dq**2 + dp**2 / gamma, axis=-1) / (2 * epsilon)

    # Any normalised bump, divided by the density, has mean 1 over the points.
    log_bump = -2 * distance - setup.dimension * math.log(math.pi * epsilon)
    total = np.exp(log_bump - sampler.log_density(q, p)).mean()
    _agree("log_density is not the normalised density of the points", total, 1.0, 3 * tolerance)

    # An overlap reproduces itself: ⟨g_a|ψ₀⟩ = mean of w_j ⟨g_a|g_j⟩.
    kernel = np.exp(-distance / 2 + 0.5j / epsilon * np.sum(dq * (p[probes, None] + p), axis=-1))
    overlap = np.exp(sampler.log_overlap(q[probes], p[probes]))
    _agree(
        "log_overlap is not ⟨g|ψ₀⟩ of any state (check its phase)",
        kernel @ weight / count,
        overlap,
        tolerance,
    )
    if defines(sampler.source, "wavefunction"):
        packets = np.exp(np.sum(1j * p * dq - gamma * dq**2 / 2, axis=-1) / epsilon)
        rebuilt = packets @ weight / count * np.prod(gamma / (math.pi * epsilon)) ** 0.25
        _agree("log_overlap does not match wavefunction", rebuilt, sampler.wavefunction(q[probes]), tolerance)


def check_observable(observable: Any, setup: Setup, packets: Packets | None = None) -> None:
    """Its form, and that its values vary from packet to packet as those of any linear operator must."""
    if packets is None:
        q, p = np.random.default_rng(0).normal(size=(2, 7, setup.dimension))
        packets = Packets(q * setup.width, p * setup.epsilon / setup.width)
    check_form(observable, setup, packets)
    if not isinstance(observable, LinearObservable | PairObservable):
        return

    # Up to a known factor, a packet is an analytic function of q + ip/γ. So is whatever is linear in it.
    def moved(shift: complex) -> Any:
        offset = shift * setup.width * np.linspace(1, 0.5, setup.dimension)
        ket = Packets(
            packets.position + offset.real,
            packets.momentum + setup.frozen_exponent * offset.imag,
            packets.time,
        )
        if isinstance(observable, PairObservable):
            return np.asarray(observable.ratios(packets, ket))
        return np.asarray(observable.values(ket)).T * np.exp(
            1j * packets.momentum @ offset.real / setup.epsilon
        )

    _agree(
        "the values are not linear in the packet (check the conjugates, the sign of p, and γ)",
        moved(1e-3j) - moved(-1e-3j),
        1j * (moved(1e-3) - moved(-1e-3)),
        1e-3,
        1e-8 * np.abs(moved(0j)).max(),
    )


def check_form(observable: Any, setup: Setup, packets: Packets) -> None:
    """Shapes and finite values; that pair elements are Hermitian; that a grid form is sesquilinear."""
    label, random = f"the observable {type(observable).__name__}", np.random.default_rng(0)
    few = Packets(packets.position[:3], packets.momentum[:3], packets.time)
    if isinstance(observable, LinearObservable):
        values = np.asarray(call(label, observable.values, packets))
        finite(label, shaped(label, values, (len(packets), *values.shape[1:])))
        _agree("a packet's value depends on the rest of its batch", observable.values(few), values[:3], 1e-9)
    elif isinstance(observable, PairObservable):
        ratios = np.asarray(call(label, observable.ratios, few, packets))
        finite(label, shaped(label, ratios, (len(few), len(packets), *ratios.shape[2:])))
        swapped = shaped(label, observable.ratios(packets, few), (len(packets), len(few), *ratios.shape[2:]))
        _agree("the pair elements are not Hermitian", np.conj(swapped.swapaxes(0, 1)), ratios, 1e-8)
    elif isinstance(observable, PolynomialObservable):
        returned = call(label, observable.polynomials, packets)
        terms = [returned.items()] if isinstance(returned, dict) else [entry.items() for entry in returned]
        for monomial, coefficient in itertools.chain(*terms):
            if not all(0 <= variable < 2 * setup.dimension for variable in monomial):
                raise AssertionError(f"the monomial {monomial} has a variable outside 0 … 2m − 1")
            finite(
                label, shaped(label, coefficient, (len(packets),) if np.ndim(coefficient) else (), real=True)
            )
    elif not isinstance(observable, GridObservable):
        raise AssertionError(f"{type(observable).__name__} is none of fgsmpi's observable classes")
    elif is_quadratic(observable):
        parts = random.normal(size=(2, *observable.grid.shape, setup.dimension + 1, 2)).view(complex)[..., 0]
        bra, ket, turned_bra, turned_ket = (
            Field(part[..., 0], part[..., 1:]) for part in (*parts, *parts * 2j)
        )
        form = observable.form(bra, ket)
        _agree("the form is not sesquilinear", observable.form(turned_bra, turned_ket), 4 * form, 1e-9)
