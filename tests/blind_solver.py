"""A split-operator solver for the tables of a job. It shares no code with fgsmpi."""

import itertools
import math

import numpy as np
import sympy
from scipy import fft, special

X, P, T = sympy.symbols("x y z"), sympy.symbols("p1:4"), sympy.Symbol("t")
POTENTIALS = {"formula": "{formula}", "morse": "{depth}*(1 - exp(-{steepness}*x))^2"}
# The fourth-order splitting SRKN₆ᵇ of Blanes and Moan, J. Comput. Appl. Math. 142, 313 (2002).
_A, _B = [0.245298957184271, 0.604872665711080], [0.0829844064174052, 0.396309801498368, -0.0390563049223486]
DRIFTS = [*_A, 0.5 - sum(_A), 0.5 - sum(_A), *_A[::-1]]
KICKS = [*_B, 1 - 2 * sum(_B), *_B[::-1]]


class Grid:
    """A periodic box of (low, high, points) per axis. On it, Σ|ψ|² is the norm."""

    def __init__(self, tables, box):
        self.box, self.epsilon = box, tables["system"]["epsilon"]
        self.mass = self.per_axis(tables["system"]["mass"])
        self.x = np.ix_(*(np.linspace(*span, endpoint=False) for span in box))
        self.p = np.ix_(*(2 * np.pi * self.epsilon * fft.fftfreq(n, (b - a) / n) for a, b, n in box))
        self.kinetic = sum(p**2 / (2 * mass) for p, mass in zip(self.p, self.mass, strict=True))
        potential = tables["potential"]
        formula = sympy.sympify(POTENTIALS[potential["kind"]].format(**potential))
        still, driven = formula.as_independent(T, as_Add=True)
        self.still, self.driven = self.function(still)(0), self.function(driven)

    def per_axis(self, value):
        return np.broadcast_to(value, len(self.box))

    def function(self, formula):
        """A formula's values on the grid, as a function of time."""
        values = sympy.lambdify([T, *X[: len(self.box)]], sympy.sympify(formula), "numpy")
        return lambda t: values(t, *self.x)

    def states(self, initial):
        """The Boltzmann weight, the energy above the ground level, and ψ₀, of each state of the mixture."""
        root_cell = math.prod((b - a) / n for a, b, n in self.box) ** 0.5
        if initial["kind"] == "wkb":
            amplitude, phase = (self.function(initial[key])(0) for key in ("amplitude", "phase"))
            yield 1, 0, root_cell * amplitude * np.exp(1j * phase / self.epsilon)
            return
        keys = ("position", "momentum", "exponent", "quanta", "temperature")
        ladders = []
        for x, mass, q, p, a, quanta, kt in zip(
            self.x, self.mass, *(self.per_axis(initial.get(key, 0)) for key in keys), strict=True
        ):
            u, quantum = (x - q) * np.sqrt(a / self.epsilon), self.epsilon * a / mass
            ground = (a / np.pi / self.epsilon) ** 0.25 * np.exp(
                -(u**2) / 2 + 1j * p * (x - q) / self.epsilon
            )
            levels = np.arange(math.ceil(17 * kt / quantum)) if kt else np.array([quanta])
            energies = quantum * (levels - quanta)
            weights = special.softmax(-energies / (kt or 1))
            shapes = [special.eval_hermite(n, u) / np.sqrt(2.0**n * math.factorial(n)) for n in levels]
            ladders.append(list(zip(weights, energies, ground * np.array(shapes), strict=True)))
        for state in itertools.product(*ladders):
            weights, energies, factors = zip(*state, strict=True)
            yield math.prod(weights), sum(energies), root_cell * math.prod(factors)

    def evolve(self, psi, times, step):
        """ψ at each of the times, from t = 0."""
        for start, stop in itertools.pairwise([0, *times]):
            count = math.ceil((stop - start) / step)
            dt = (stop - start) / max(count, 1)
            rate, t = -1j * dt / self.epsilon, start
            drifts = {a: np.exp(rate * a * self.kinetic) for a in set(DRIFTS)}
            kicks = {b: np.exp(rate * b * self.still) for b in set(KICKS)}
            for a, b in count * list(zip([0, *DRIFTS], KICKS, strict=True)):
                if a:
                    psi, t = fft.ifftn(drifts[a] * fft.fftn(psi), overwrite_x=True), t + a * dt
                psi = psi * (kicks[b] * np.exp(rate * b * self.driven(t)))
            yield psi

    def mean(self, formula, psi):
        """Of a polynomial. The real part is Weyl's order, unless a term has both x² and p² of one axis."""
        m, total = len(self.box), 0
        for powers, factor in sympy.Poly(sympy.sympify(formula), *X[:m], *P[:m]).terms():
            left = math.prod(x**n for x, n in zip(self.x, powers[:m], strict=True) if n)
            right = math.prod(p**n for p, n in zip(self.p, powers[m:], strict=True) if n)
            moved = fft.ifftn(right * fft.fftn(psi)) if any(powers[m:]) else psi
            total += float(factor) * np.vdot(left * psi, moved).real
        return total

    def between(self, psi, axis, edges):
        """The probability between each two edges, from the Fourier series of the density."""
        low, high, n = self.box[axis]
        waves = fft.fftshift(fft.fft(np.moveaxis(psi, axis, -1), norm="ortho"), axes=-1).reshape(-1, n)
        series = fft.rfft(np.sum(abs(fft.ifft(waves, 2 * n, norm="ortho")) ** 2, axis=0))
        u, k = (np.clip(edges, low, high) - low) / (high - low), 2 * np.pi * np.arange(1, n + 1)
        return np.diff(series[0].real * u + 2 * (np.exp(1j * np.outer(u, k)) @ (series[1:] / (1j * k))).real)

    def measure(self, observable, psi, t, partner):
        match observable:
            case {"kind": "position"}:
                return [self.mean(x, psi) for x in X[: psi.ndim]]
            case {"kind": "momentum"}:
                return [self.mean(p, psi) for p in P[: psi.ndim]]
            case {"kind": "energy"}:
                kinetic = np.sum(self.kinetic * abs(fft.fftn(psi, norm="ortho")) ** 2)
                return kinetic + np.sum((self.still + self.driven(t)) * abs(psi) ** 2)
            case {"kind": "autocorrelation"}:
                return np.vdot(partner, psi)
            case {"kind": "marginal", "axes": [axis], "grid": [span]}:
                centres, width = np.linspace(*span, retstep=True)
                edges = np.append(centres, centres[-1] + width) - width / 2
                return self.between(psi, axis - 1, edges) / width
            case {"kind": "expectation", "formula": formula} if formula.startswith("heaviside(x"):
                edge = -float(sympy.sympify(formula.removeprefix("heaviside")) - X[0])
                return self.between(psi, 0, [edge, np.inf])[0]
            case {"kind": "expectation", "formula": formula}:
                return self.mean(formula, psi)
        raise ValueError(observable)


def solve(tables, box, step):
    """Each observable's values by its name. All must have the same `times`."""
    grid, observe = Grid(tables, box), tables["observe"]
    times = observe[0]["times"]
    values = {item.get("name", item["kind"]): 0 for item in observe}
    for weight, energy, start in grid.states(tables["initial"]):
        rows = []
        for t, psi in zip(times, grid.evolve(start, times, step), strict=True):
            partner = start * np.exp(-1j * energy * t / grid.epsilon)
            rows.append([grid.measure(item, psi, t, partner) for item in observe])
        for name, column in zip(values, zip(*rows, strict=True), strict=True):
            values[name] += weight * np.array(column)
    return values
