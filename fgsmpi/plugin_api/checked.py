"""A plugin's potential and sampler, completed and checked. This is the form that a Setup holds."""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from fgsmpi.common.arrays import Complexes, Floats
from fgsmpi.errors import JobError
from fgsmpi.formula.function import Formula, force_program, gradient_program
from fgsmpi.formula.matrix import Matrix
from fgsmpi.formula.oscillators import Oscillators, with_oscillators
from fgsmpi.formula.polynomial import Polynomial

from . import differences
from .attributes import check_potential_attributes, check_sampler_attributes
from .guards import as_array, call, finite, shaped, unpacked
from .protocols import defines

ESCAPE_ADVICE = (
    " If a trajectory has escaped, set sampling.max_prefactor to discard it; if not, try a shorter time.step."
)


_ONE_SURFACE = (
    "{} is a matrix of electronic states, where one surface is needed. To run it, give the job "
    "electronic = {{ start = 1 }}. A `vibration` then needs one surface as its own potential."
)


class _InBaths:
    """A plugin's potential of the first axes, plus the terms of some baths."""

    def __init__(self, own: "CheckedPotential", baths: Formula) -> None:
        self._own, self._baths, self._axes = own, baths, len(own._widths)
        for name in ("depends_on_time", "why_not_finite"):
            if hasattr(own.source, name):
                setattr(self, name, getattr(own.source, name))

    def value(self, x: Floats, t: float) -> Floats:
        return self._own.value(x[:, : self._axes], t) + self._baths.value(x)

    def gradient(self, x: Floats, t: float) -> Floats:
        gradient = gradient_program(self._baths)(x)[:, 1:]
        gradient[:, : self._axes] += self._own.gradient(x[:, : self._axes], t)
        return gradient


class CheckedPotential:
    takes_matrices = False

    def __init__(self, kind: str, source: Any, widths: Floats) -> None:
        self.source = source
        """What the plugin built."""
        self.kind, self.label = kind, f"the potential '{kind}'"
        if isinstance(source, Matrix) and not self.takes_matrices:
            raise JobError(_ONE_SURFACE.format(self.label))
        check_potential_attributes(self.label, source, len(widths))
        self.energy_unit: tuple[str, float] | None = getattr(source, "energy_unit", None)
        self._has = {name for name in ("value", "gradient", "hessian", "evaluate") if defines(source, name)}
        step = getattr(source, "difference_step", None)
        # Differences of values lose twice the digits, so they take a longer step.
        fraction = 1e-3 if self._has & {"gradient", "evaluate"} else 1e-2
        self._widths = widths
        self._steps = widths * fraction if step is None else np.broadcast_to(step, widths.shape).astype(float)

    def with_baths(self, baths: Sequence[Oscillators], widths: Floats) -> Self:
        """The potential of these axes and the baths', which have the `widths` together."""
        for index, bath in enumerate(baths, 1):
            if not isinstance(bath.couples, Formula):
                raise ValueError(
                    f"bath[{index}].couples: a list needs [electronic]. On one surface, give a formula "
                    'such as "x1".'
                )
        if isinstance(self.source, Formula):
            source: Any = with_oscillators(self.source, baths)
        else:
            source = _InBaths(self, with_oscillators(Formula("0", len(self._widths), 1.0), baths))
        source.energy_unit = self.energy_unit
        return type(self)(self.kind, source, widths)

    @property
    def per_energy_unit(self) -> float:
        """How many of `energy_unit` make one unit of V."""
        return self.energy_unit[1] if self.energy_unit else 1.0

    def _ask(self, method: str, x: Floats, t: float) -> Any:
        return call(self.label, getattr(self.source, method), x, t)

    def _real(self, part: str, returned: Any, *shape: int) -> Floats:
        found: Any = getattr(returned, "shape", ())
        if part != "hessian" and found[:-2] == shape and found[-1] == found[-2] > 1:
            raise JobError(_ONE_SURFACE.format(self.label))
        array = shaped(f"{self.label}, for its {part},", returned, shape, real=True)
        # A plugin may fill one buffer in every call, and differences of it would be zero.
        return array if part == "hessian" else array.astype(float)

    def _together(self, x: Floats, t: float) -> list[Any]:
        returned = self._ask("evaluate", x, t)
        if not isinstance(returned, tuple | list) or len(returned) not in (2, 3):
            raise JobError(
                f"{self.label} must return (value, gradient) or (value, gradient, hessian) from evaluate."
            )
        return list(returned)

    def _value(self, x: Floats, t: float) -> Any:
        return self._ask("value", x, t) if "value" in self._has else self._together(x, t)[0]

    def gives_matrices(self, x: Floats, t: float) -> bool:
        return bool(self._has & {"value", "evaluate"}) and as_array(self.label, self._value(x, t)).ndim == 3

    def value(self, x: Floats, t: float = 0.0) -> Floats:
        if not self._has & {"value", "evaluate"}:
            return differences.line_integral(lambda y: self._gradient(y, t), x)
        return self._real("value", self._value(x, t), len(x))

    def _gradient(self, x: Floats, t: float) -> Floats:
        returned = self._ask("gradient", x, t) if "gradient" in self._has else self._together(x, t)[1]
        return self._real("gradient", returned, *x.shape)

    def gradient(self, x: Floats, t: float = 0.0) -> Floats:
        """∇V alone, which spares the differences that a Hessian may need."""
        if self._has & {"gradient", "evaluate"} and not isinstance(self.source, Formula):
            return self._gradient(x, t)
        return self.value_and_gradient(x, t)[1]

    def value_and_gradient(self, x: Floats, t: float = 0.0) -> tuple[Floats, Floats]:
        """V and ∇V, which may hold NaN. No Hessian is asked for."""
        if isinstance(self.source, Formula):
            outputs = gradient_program(self.source)(x, t)
            return outputs[:, 0], outputs[:, 1:]
        if "evaluate" in self._has:
            value, gradient = self._together(x, t)[:2]
            return self._real("value", value, len(x)), self._real("gradient", gradient, *x.shape)
        if "gradient" in self._has:
            return self.value(x, t), self._gradient(x, t)
        return self.value(x, t), differences.gradient(lambda y: self.value(y, t), x, self._steps)

    def hessian_steps(self, x: Floats) -> Floats | None:
        """The steps, (m), if the Hessian comes from differences of the gradient. V may be called at `x`."""
        if isinstance(self.source, Formula) or "hessian" in self._has or self._has == {"value"}:
            return None
        return None if "evaluate" in self._has and len(self._together(x, 0.0)) == 3 else self._steps

    def derivatives(self, x: Floats, t: float, allow_nan: bool = False) -> tuple[Floats, Floats, Floats]:
        """V, ∇V, and ∇²V as the plugin gives it: (n, m, m), or (n, m) for a diagonal."""
        n, m = x.shape
        if "evaluate" in self._has:
            value, gradient, *own_hessian = self._together(x, t)
            parts = [self._real("value", value, n), self._real("gradient", gradient, n, m), *own_hessian]
        elif "gradient" in self._has:
            parts = list(self.value_and_gradient(x, t))
        else:
            centre = self.value(x, t)
            parts = [
                centre,
                *differences.gradient_and_hessian(lambda y: self.value(y, t), x, centre, self._steps),
            ]
        if len(parts) == 2 and "hessian" in self._has:
            parts.append(self._ask("hessian", x, t))
        elif len(parts) == 2:
            jacobian = differences.jacobian(lambda y: self._gradient(y, t), x, self._steps)
            parts.append((jacobian + jacobian.transpose(0, 2, 1)) / 2)
        hessian = as_array(f"{self.label}, for its hessian,", parts[2])
        checked = (
            parts[0],
            parts[1],
            self._real("hessian", hessian, *((n, m) if hessian.shape == (n, m) else (n, m, m))),
        )
        if not allow_nan:
            self.require_finite(checked, x, t)
        return checked

    def require_finite(self, parts: tuple[Floats, ...], x: Floats, t: float) -> None:
        advice = f" {getattr(self.source, 'why_not_finite', '')}".rstrip() + ESCAPE_ADVICE
        for name, part in zip(("value", "gradient", "hessian"), parts, strict=False):
            finite(f"{self.label}, for its {name},", part, x, t, advice)

    def evaluate(self, x: Floats, t: float = 0.0, allow_nan: bool = False) -> tuple[Floats, Floats, Floats]:
        """V (n), ∇V (n, m) and ∇²V (n, m, m)."""
        value, gradient, hessian = self.derivatives(x, t, allow_nan)
        return value, gradient, hessian if hessian.ndim == 3 else hessian[:, :, None] * np.eye(x.shape[1])

    @property
    def higher_steps(self) -> Floats:
        """For differences of the Hessian, which may itself come from differences."""
        return np.maximum(0.05 * self._widths, 5 * self._steps)

    def polynomial(self, t: float = 0.0) -> Polynomial | None:
        return self.source.polynomial(t) if isinstance(self.source, Formula) else None

    @property
    def is_quadratic(self) -> bool:
        if not isinstance(self.source, Formula) or force_program(self.source)[1].monomials:
            return False
        return max(map(len, self.polynomial() or [(0, 0, 0)])) <= 2

    def hessian_entries(self, x: Floats) -> list[tuple[int, int]]:
        """The upper triangle's entries that may be non-zero. V can be called at the points `x`."""
        if isinstance(self.source, Formula):
            return force_program(self.source)[0]
        m, diagonal = x.shape[1], self.derivatives(x, 0.0, allow_nan=True)[2].ndim == 2
        return [(i, j) for i in range(m) for j in range(i, i + 1 if diagonal else m)]


class CheckedSampler:
    def __init__(self, kind: str, source: Any, dimension: int, epsilon: float) -> None:
        self.source = source
        """What the plugin built."""
        self.label = f"the sampler '{kind}'"
        check_sampler_attributes(self.label, source, dimension)
        self.uniforms: int = getattr(source, "uniforms", None) or 2 * dimension
        self.exact_gaussian: tuple[Floats, Floats, Floats] | None = getattr(source, "exact_gaussian", None)
        self.is_mixed = getattr(source, "is_mixed", False) is True
        """Whether the state is thermal. It then has no ψ₀, and its overlap is √⟨g|ρ|g⟩."""
        self._dimension = dimension
        self._log_cell = dimension * math.log(2 * math.pi * epsilon)
        self.draws_weighted = defines(source, "weighted_points")
        self.knows_wigner = defines(source, "wigner_points")

    def _points(self, q: Any, p: Any, count: int) -> tuple[Floats, Floats]:
        label, shape = f"{self.label}, for its points,", (count, self._dimension)
        q, p = (finite(label, shaped(label, part, shape, real=True).astype(float)) for part in (q, p))
        return q, p

    def _logarithm(self, name: str, returned: Any, q: Floats) -> Any:
        label = f"{self.label}, for its {name},"
        array = shaped(label, returned, (len(q),), real=name == "log_density")
        if np.isfinite(array).all():
            return array.copy()
        zero = array.real == -np.inf
        finite(label, np.where(zero, 0, array), q)
        return np.where(zero, -np.inf, array)

    def points(self, u: Floats) -> tuple[Floats, Floats]:
        returned = call(self.label, self.source.points, u)
        q, p = unpacked(f"{self.label}, for its points,", returned, "q, p", len(u))
        return self._points(q, p, len(u))

    def log_density(self, q: Floats, p: Floats) -> Floats:
        return self._logarithm("log_density", call(self.label, self.source.log_density, q, p), q)

    def log_overlap(self, q: Floats, p: Floats) -> Complexes:
        return self._logarithm("log_overlap", call(self.label, self.source.log_overlap, q, p), q)

    def wavefunction(self, x: Floats) -> Complexes:
        if not defines(self.source, "wavefunction"):
            raise JobError(f"{self.label} does not define wavefunction(x), which this needs.")
        label = f"{self.label}, for its wavefunction,"
        return finite(label, shaped(label, call(self.label, self.source.wavefunction, x), (len(x),)), x)

    def wigner_points(self, u: Floats) -> tuple[Floats, Floats, Floats]:
        label = f"{self.label}, for its wigner_points,"
        q, p, weight = unpacked(label, call(self.label, self.source.wigner_points, u), "q, p, weight", len(u))
        q, p = self._points(q, p, len(u))
        return q, p, finite(label, shaped(label, weight, (len(u),), real=True).astype(float), q)

    def draw(self, u: Floats) -> tuple[Floats, Floats, Complexes, Floats]:
        """Positions, momenta, weights w, and probabilities |w ⟨g|ψ₀⟩|, whose mean estimates ⟨ψ₀|ψ₀⟩."""
        if self.draws_weighted:
            q, p, log_overlap, log_density = unpacked(
                f"{self.label}, for its weighted_points,",
                call(self.label, self.source.weighted_points, u),
                "q, p, log_overlap, log_density",
                len(u),
            )
            q, p = self._points(q, p, len(u))
            log_overlap = self._logarithm("log_overlap", log_overlap, q)
            log_density = self._logarithm("log_density", log_density, q)
        else:
            q, p = self.points(u)
            log_overlap, log_density = self.log_overlap(q, p), self.log_density(q, p)
        with np.errstate(all="ignore"):
            log_weight = log_overlap - (log_density + self._log_cell) + 0j
            weight = np.exp(log_weight)
        finite(
            f"{self.label}, for overlap/density,", weight, q, advice=" The density must cover its own points."
        )
        return q, p, weight, np.exp(log_weight.real + log_overlap.real)
