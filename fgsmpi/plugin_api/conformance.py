"""Checks for plugin authors. Each raises AssertionError, saying what disagrees with what."""

import math
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from fgsmpi.common.arrays import Floats
from fgsmpi.errors import JobError

from . import differences
from .attributes import check_observable_attributes
from .checked import CheckedPotential, CheckedSampler
from .checked_matrix import CheckedMatrix
from .guards import as_array, call, finite, shaped
from .key_types import shown
from .observables import (
    Field,
    GridObservable,
    LinearObservable,
    Observable,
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
    potential: Any,
    setup: Setup,
    x: Any,
    t: float | None = None,
    tolerance: float = 1e-5,
    hessian: bool = True,
) -> None:
    """Shapes, and derivatives against finite differences, at the points `x`, (n, m).

    By default at several times up to the setup's `stop`, since a drive often starts from zero.
    With `hessian` false, none is formed. A matrix of electronic states needs none, and must be Hermitian.
    """
    x = np.asarray(x, dtype=float)
    if not isinstance(potential, CheckedPotential):
        potential = CheckedPotential(name := type(potential).__name__, source := potential, setup.width)
        if potential.gives_matrices(x, t or 0.0):
            potential = CheckedMatrix(name, source, setup.width)
    for time in np.array([0, 0.37, 0.58, 0.81]) * setup.stop if t is None else [t]:
        if not isinstance(potential, CheckedMatrix):
            _check_derivatives(potential, setup, x, float(time), tolerance, hessian)
        elif potential.is_plugin:
            own = slice(potential.own_axes)
            _check_matrix(potential, setup.width[own], x[:, own], float(time), tolerance)


def _check_matrix(potential: CheckedMatrix, widths: Floats, x: Floats, t: float, tolerance: float) -> None:
    try:
        values, gradients = potential.element_values(x, t), potential.element_gradients(x, t)
        slopes = differences.gradient(lambda y: potential.element_values(y, t), x, 0.01 * widths)
    except JobError as error:
        raise AssertionError(str(error).rstrip(".")) from None
    finite(potential.label, gradients + values[:, None], x, t)
    _agree(
        f"the gradient does not match differences of the value at t = {t:.3g}",
        gradients.swapaxes(1, 2) * widths,
        slopes * widths,
        tolerance,
        1e-9 * np.max(np.abs(values)),
    )


def _check_derivatives(
    potential: CheckedPotential, setup: Setup, x: Floats, t: float, tolerance: float, with_hessian: bool
) -> None:
    parts = potential.evaluate(x, t) if with_hessian else potential.value_and_gradient(x, t)
    potential.require_finite(parts, x, t)
    value, gradient, *hessians = parts
    _agree("value and evaluate disagree", potential.value(x, t), value, tolerance)
    # Two slanted directions see every entry, at a cost that does not grow with m.
    for direction in np.random.default_rng(0).uniform(0.5, 1, (2, setup.dimension)) * setup.width:
        direction[1::2] *= -1 if direction[0] > 0.75 * setup.width[0] else 1

        def along(s: Floats, direction: Floats = direction) -> Floats:
            points = x + s[0] * direction
            shifted = potential.value_and_gradient(points, t)
            potential.require_finite(shifted, points, t)
            return np.column_stack([shifted[0], shifted[1] * setup.width])

        slope = differences.gradient(along, np.zeros(1), np.array([0.01]))[..., 0]
        noise = 1e-9 * np.max(np.abs(value))
        _agree(
            f"the gradient does not match differences of the value at t = {t:.3g}",
            gradient @ direction,
            slope[:, 0],
            tolerance,
            noise,
        )
        for hessian in hessians:
            _agree(
                f"the Hessian does not match differences of the gradient at t = {t:.3g}",
                hessian @ direction * setup.width,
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
    if _has_a_form_to_try(observable, setup):
        turned, plain = _grid_form(observable, setup, 2j), _grid_form(observable, setup, 1)
        _agree("the form is not sesquilinear", turned, 4 * plain, 1e-9)
    if not isinstance(observable, LinearObservable | PairObservable):
        return

    label = f"the observable {type(observable).__name__}"

    # Up to a known factor, a packet is an analytic function of q + ip/γ. So is whatever is linear in it.
    def moved(shift: complex) -> Any:
        offset = shift * setup.width * np.linspace(1, 0.5, setup.dimension)
        ket = Packets(
            packets.position + offset.real,
            packets.momentum + setup.frozen_exponent * offset.imag,
            packets.time,
        )
        if isinstance(observable, PairObservable):
            return np.array(call(label, observable.ratios, packets, ket))
        return np.array(call(label, observable.values, ket)).T * np.exp(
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
    """Attributes, methods, shapes and finite values; and that pair elements are Hermitian."""
    label = f"the observable {type(observable).__name__}"
    try:
        check_observable_attributes(
            label if isinstance(observable, Observable) else "it", observable, setup.dimension
        )
    except JobError as error:
        raise AssertionError(str(error)) from None
    few = Packets(packets.position[:3], packets.momentum[:3], packets.time)
    if isinstance(observable, LinearObservable):
        values = _checked_call(f"{label}, for its values,", observable.values, packets)
        fewer = _checked_call(f"{label}, for its values,", observable.values, few)
        _agree("a packet's value depends on the other packets", fewer, values[:3], 1e-9)
    elif isinstance(observable, PairObservable):
        ratios = _checked_call(f"{label}, for its ratios,", observable.ratios, few, packets)
        swapped = _checked_call(f"{label}, for its ratios,", observable.ratios, packets, few)
        _agree("the pair elements are not Hermitian", np.conj(swapped.swapaxes(0, 1)), ratios, 1e-8)
    elif isinstance(observable, PolynomialObservable):
        _check_polynomials(label, call(label, observable.polynomials, packets), setup.dimension, len(packets))
    elif _has_a_form_to_try(observable, setup):
        _grid_form(observable, setup, 1)


def _checked_call(label: str, method: Any, *arguments: Packets) -> Any:
    """What a method returns, which must have a leading dimension for each argument."""
    array = as_array(label, call(label, method, *arguments)).copy()
    return finite(label, shaped(label, array, (*map(len, arguments), *array.shape[len(arguments) :])))


def _check_polynomials(label: str, returned: Any, dimension: int, count: int) -> None:
    polynomials = returned if isinstance(returned, Sequence) else [returned]
    if not polynomials or not all(isinstance(polynomial, Mapping) for polynomial in polynomials):
        raise AssertionError(
            f"polynomials must return a dict such as {{(0,): 1.0}}, or a list of them, not {shown(returned)}"
        )
    for monomial, coefficient in (term for polynomial in polynomials for term in polynomial.items()):
        if not isinstance(monomial, tuple) or not all(isinstance(entry, Integral) for entry in monomial):
            raise AssertionError(f"the monomial {shown(monomial)} must be a tuple of variables, as in (0,)")
        if not all(0 <= variable < 2 * dimension for variable in monomial):
            raise AssertionError(f"the monomial {monomial} has a variable outside 0 … 2m − 1")
        finite(label, shaped(label, coefficient, (count,) if np.ndim(coefficient) else (), real=True))


def _has_a_form_to_try(observable: Any, setup: Setup) -> bool:
    """A very large grid waits for the run, whose memory is checked first."""
    return (
        isinstance(observable, GridObservable)
        and is_quadratic(observable)
        and math.prod(observable.grid.shape) * (1 + setup.dimension * observable.uses_gradient) <= 2**20
    )


def _grid_form(observable: GridObservable, setup: Setup, factor: complex) -> Floats:
    """The form between two arbitrary fields, each multiplied by `factor`."""
    label, shape = f"the observable {type(observable).__name__}, for its form,", observable.grid.shape
    numbers = np.random.default_rng(0).normal(size=(4, 997, 2)).view(complex)[..., 0] * factor
    bra, ket = (
        Field(
            np.resize(value, shape),
            np.resize(gradient, (*shape, setup.dimension)) if observable.uses_gradient else None,
        )
        for value, gradient in (numbers[:2], numbers[2:])
    )
    try:
        returned = call(label, observable.form, bra, ket)
    except (TypeError, AttributeError) as error:
        if observable.uses_gradient or "NoneType" not in str(error):
            raise
        raise AssertionError(f"{label} fails ({error}). For a gradient, set uses_gradient = True.") from error
    return shaped(label, returned, (*shape, *map(len, observable.axes.values())), real=True).copy()
