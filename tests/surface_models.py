"""Models of coupled surfaces, and a plain NumPy twin of the compiled step."""

from pathlib import Path
from typing import Any

import numpy as np

from tests.driving import Document


def crossing(rule: str = "mash") -> Document:
    """Two axes of unequal mass, and a coupling whose phase turns with position."""
    return {
        "system": {"epsilon": 0.05, "mass": [1.7, 0.8]},
        "potential": {
            "kind": "coupled",
            "definitions": {"well": "0.3*x^2 + 0.5*y^2"},
            "matrix": [["well + 0.6*x", 0.06], [0.06, "well - 0.5*x + 0.1*y"]],
            "imaginary": [[0, "0.15*y + 0.04"], ["-0.15*y - 0.04", 0]],
        },
        "initial": {
            "kind": "gaussian",
            "position": [1.2, 0.3],
            "momentum": [-0.9, 0],
            "exponent": [1.3, 0.9],
        },
        "electronic": {"start": 1, "rule": rule},
        "sampling": {"trajectories": 4096},
        "time": {"stop": 2.4},
        "observe": [{"kind": "population", "every": 0.3}],
    }


def spin_boson(modes: int = 100) -> Document:
    bath = {"spectral_density": "drude", "reorganisation": 0.125, "cutoff": 1, "temperature": 4}
    return {
        "system": {"epsilon": 1},
        "potential": {"kind": "coupled", "matrix": [[1, 1], [1, -1]]},
        "bath": [bath | {"couples": [1, -1], "modes": modes}],
        "electronic": {"start": 1},
        "time": {"stop": 10, "step": 0.01},
        "observe": [{"kind": "population", "every": 0.1}],
    }


def write_template(folder: Path, singlets: int = 4, triplets: int = 3, unit: complex = 1) -> tuple[Any, ...]:
    """A random triatomic in SHARC's format, with the sizes of a real one.

    Returns its frequencies, and V = constant + Σ slope q + Σ ω q²/2 as (N, N) and (mode, N, N).
    """
    random, size = np.random.default_rng(5), singlets + 3 * triplets
    frequencies, slopes, energies = (
        np.array([0.0024, 0.0053, 0.0064]),
        np.zeros((3, size, size)),
        np.zeros(size),
    )
    rows: dict[str, list[str]] = {"epsilon": [], "kappa": [], "lambda": []}
    for spin, count, first in ((1, singlets, 0), (3, triplets, singlets)):
        for a in range(count):
            own = first + a + count * np.arange(spin)
            energies[own] = energy = 0.0 if (spin, a) == (1, 0) else random.uniform(0.13, 0.17)
            rows["epsilon"].append(f"{spin} {a + 1} {energy!r}")
            for mode, mean in ((0, 0), (1, 0.012 * bool(energy))):
                slopes[mode, own, own] = value = random.normal(mean, 0.004)
                rows["kappa"].append(f"{spin} {a + 1} {mode + 7} {value!r}")
            if a > 1:
                slopes[2, own, own - 1] = slopes[2, own - 1, own] = value = random.normal(0, 0.005)
                rows["lambda"].append(f"{spin} {a} {a + 1} 9 {value!r}")
    upper = np.triu(random.normal(0, 2e-4, (size, size)) * (random.random((size, size)) < 0.4), 1)
    upper[:singlets, :singlets] = 0
    coupling = unit * upper + np.conj(unit) * upper.T
    lines = ["/somewhere/else/V0.txt", f"{singlets} 0 {triplets}"]
    lines += [line for name, own in rows.items() for line in (name, str(len(own)), *own)]
    lines += ["SOC R" if unit == 1 else "SOC I", *(" ".join(map(str, row)) for row in (coupling / unit).real)]
    (folder / "LVC.template").write_text("\n".join(lines) + "\n", encoding="utf-8")
    atoms = "Geometry\n" + "O 8. 0 0 0 16\n" * 3
    (folder / "V0.txt").write_text(
        f"{atoms}Frequencies\n{'0 ' * 6}{' '.join(map(str, frequencies))}\n", "utf-8"
    )
    return frequencies, np.diag(energies) + coupling, slopes


def triatomic(template: Path) -> Document:
    """With the settings that SHARC proposes."""
    return {
        "potential": {"kind": "vibronic", "file": str(template)},
        "initial": {"kind": "vibration"},
        "electronic": {"start": "S1", "basis": "spin-free", "decoherence": 0.1, "rescale": "velocity"},
        "sampling": {"trajectories": 4096},
        "time": {"stop": "700 fs", "step": "0.5 fs"},
        "observe": [{"kind": "population", "every": "5 fs"}],
    }


class Twin:
    """MASH or fewest switches for V = constant + Σ slope x + Σ ω² x²/2, with unit masses and ε = 1.

    All trajectories step at once, with LAPACK's eigenvectors, and a fresh random number at each step.
    """

    def __init__(self, frequencies: Any, constant: Any, slopes: Any, x: Any, p: Any, c: Any) -> None:
        self.stiffness, self.constant, self.slopes = frequencies**2, constant, slopes.reshape(len(slopes), -1)
        self.x, self.p, self.c, self.each = x.copy(), p.copy(), c.copy(), np.arange(len(x))
        self.random = np.random.default_rng(0)
        self._diagonalise()
        self.active = np.argmax(np.abs(self._adiabatic(c)), axis=1)

    def _diagonalise(self) -> None:
        varying = (self.x @ self.slopes).reshape(-1, *self.constant.shape)
        self.energies, self.vectors = np.linalg.eigh(self.constant + varying)

    def _adiabatic(self, c: Any) -> Any:
        return np.einsum("nik,ni->nk", self.vectors.conj(), c)

    def _gradient(self, left: Any, right: Any) -> Any:
        return (
            (left.conj()[:, :, None] * right[:, None]).reshape(len(left), len(self.constant) ** 2)
            @ self.slopes.T
        ).real

    def _half_step(self, step: float) -> None:
        vector = self.vectors[self.each, :, self.active]
        self.p -= step / 2 * (self.stiffness * self.x + self._gradient(vector, vector))
        self.c = np.einsum(
            "nik,nk->ni", self.vectors, np.exp(-0.5j * step * self.energies) * self._adiabatic(self.c)
        )

    def mash_step(self, step: float) -> None:
        self._half_step(step)
        self.x += step * self.p
        self._diagonalise()
        self._half_step(step)
        a = self._adiabatic(self.c)
        rows = np.flatnonzero((target := np.argmax(np.abs(a), axis=1)) != self.active)
        direction = self._growth(a, rows, self.active[rows]) - self._growth(a, rows, target[rows])
        self._hop(rows, target[rows], direction, reverses=True)

    def _growth(self, a: Any, rows: Any, state: Any) -> Any:
        gaps = self.energies[rows, state][:, None] - self.energies[rows]
        left = np.einsum("nik,nk->ni", self.vectors[rows], a[rows] / np.where(gaps, gaps, np.inf))
        return self._gradient(left, self.vectors[rows, :, state] * a[rows, state][:, None])

    def _hop(self, rows: Any, target: Any, direction: Any, reverses: bool) -> None:
        direction = direction / np.linalg.norm(direction, axis=1, keepdims=True)
        speed = np.sum(direction * self.p[rows], axis=1)
        room = speed**2 - 2 * (self.energies[rows, target] - self.energies[rows, self.active[rows]])
        new = np.where(room > 0, np.sign(speed) * np.sqrt(np.abs(room)), np.abs(speed) if reverses else speed)
        self.p[rows] += (new - speed)[:, None] * direction
        self.active[rows] = np.where(room > 0, target, self.active[rows])

    def switching_step(self, step: float, decoherence: float) -> None:
        """As SHARC has it, with the whole velocity rescaled."""
        own = self.each, self.active
        self._half_step(step)
        before = self._adiabatic(self.c)[own]
        carried = self.vectors[self.each, :, self.active] * before[:, None]
        self.x += step * self.p
        self._diagonalise()
        a = self._adiabatic(self.c)
        flux = (a * self._adiabatic(carried).conj()).real
        loss = np.maximum(1 - np.abs(a[own] / before) ** 2, 0) / np.maximum(
            np.abs(before) ** 2 - flux[own], 1e-300
        )
        flux[own] = 0
        below = np.cumsum(np.maximum(flux, 0) * loss[:, None], axis=1)
        passed = below > self.random.random((len(a), 1)) * np.maximum(below[:, -1:], 1)
        self._half_step(step)
        rows = np.flatnonzero(passed[:, -1])
        self._hop(rows, np.argmax(passed[rows], axis=1), self.p[rows], reverses=False)
        a, own, kinetic = (
            self._adiabatic(self.c),
            (self.each, self.active),
            np.sum(self.p**2, 1, keepdims=True) / 2,
        )
        a *= np.exp(
            -step / 2 * np.abs(self.energies - self.energies[own][:, None]) / (1 + decoherence / kinetic)
        )
        a[own] *= np.sqrt(1 + (1 - np.sum(np.abs(a) ** 2, axis=1)) / np.abs(a[own]) ** 2)
        self.c = np.einsum("nik,nk->ni", self.vectors, a)


def twin_of(ensemble: Any, state: Any) -> Twin:
    """For the trajectories of a linear model with unit masses."""
    stepper, dimension = ensemble.stepper, ensemble.setup.dimension
    potential, size = stepper.potential, stepper.size
    squares = np.concatenate([potential.matrix.stiffness, *(bath.frequencies**2 for bath in potential.baths)])
    constant, (up, down) = (
        potential.matrices(np.zeros((1, dimension)), 0)[0],
        (potential.matrices(sign * np.eye(dimension), 0) for sign in (1, -1)),
    )
    twin = Twin(
        np.sqrt(squares),
        constant,
        (up - down) / 2,
        stepper.position(state),
        stepper.momentum(state),
        diabatic(stepper, state),
    )
    vectors = stepper.eigenvectors(state.T[None], np.zeros(1), "diabatic")[0]
    own = vectors[stepper.column(state, "active").astype(int), :, np.arange(len(state))].reshape(-1, size)
    twin.active = np.argmax(np.abs(twin._adiabatic(own)), axis=1)
    return twin


def diabatic(stepper: Any, state: Any) -> Any:
    vectors = stepper.eigenvectors(state.T[None], np.zeros(1), "diabatic")[0]
    return np.einsum("kin,nk->ni", vectors, state[:, stepper.columns["amplitudes"]].copy().view(complex))
