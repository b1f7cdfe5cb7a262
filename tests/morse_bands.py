"""Jobs between Morse surfaces, and their exact bands and rates from one-dimensional grids."""

import math
from typing import Any

import numpy as np

from fgsmpi.units.quantities import read_unit
from tests.vibronic import levels_on_grid

WAVENUMBER, KELVIN, DALTON, ANGSTROM = (read_unit(name).value for name in ("cm^-1", "K", "Da", "angstrom"))
Document = dict[str, Any]
DIATOMICS = {
    "HCl⁺": (0.97959, (2990.9, 52.82, 1.27455), (2673.7, 52.54, 1.31468), 0),
    "OH A": (0.94809, (3737.8, 84.88, 0.96966), (3178.9, 92.92, 1.0121), 0),
    "N₂⁺": (7.00154, (2358.6, 14.32, 1.09768), (2207.0, 16.10, 1.11642), 0),
    "H₂⁺": (0.50391, (4401.2, 121.34, 0.74144), (2321.7, 66.2, 1.052), 0),
    "I₂ B, 300 K": (63.4522, (214.5, 0.614, 2.6663), (125.7, 0.764, 3.0247), 300),
    "OH A, 3000 K": (0.94809, (3737.8, 84.88, 0.96966), (3178.9, 92.92, 1.0121), 3000),
    "CN B, 3000 K": (6.46219, (2068.6, 13.09, 1.1718), (2163.9, 20.2, 1.150), 3000),
    "CO⁺ A": (6.85621, (2169.8, 13.29, 1.12832), (1562.1, 13.53, 1.24377), 0),
}
"""The reduced mass in Da; ωₑ and ωₑxₑ in cm⁻¹ and rₑ in Å, of each state; and the temperature in K."""


def morse(omega: Any, anharmonicity: Any, centre: Any, mass: Any = 1.0) -> Document:
    depth = np.atleast_1d(omega / (4 * anharmonicity))
    keys = {"depth": depth, "steepness": omega * np.sqrt(mass / (2 * depth)), "center": centre + 0 * depth}
    return {"kind": "morse"} | {name: values.tolist() for name, values in keys.items()}


def job_between(
    first: Document, final: Document, kelvins: float, observed: Document, mass: Any = 1.0
) -> Document:
    return {
        "system": {"units": "atomic", "mass": mass},
        "potential": final,
        "initial": {"kind": "vibration", "potential": first, "temperature": kelvins * KELVIN},
        "observe": [observed],
    }


def diatomic(name: str, width: float = 300) -> Document:
    """Both minima are at V = 0, and the band is moved up by its origin."""
    daltons, *states, kelvins = DIATOMICS[name]
    mass, (first, final) = daltons * DALTON, np.array(states)
    tables = [morse(w * WAVENUMBER, wx / w, r * ANGSTROM, mass) for w, wx, r in (first, final)]
    job = job_between(*tables, kelvins, {"kind": "band", "width": width * WAVENUMBER, "origin": 0.1}, mass)
    job["initial"]["position"] = first[2] * ANGSTROM
    return job


def _values(table: Document, axis: int, x: Any, mass: float) -> Any:
    apart = x - table["center"][axis]
    if table["kind"] == "harmonic":
        return mass * (table["frequency"][axis] * apart) ** 2 / 2
    return table["depth"][axis] * (1 - np.exp(-table["steepness"][axis] * apart)) ** 2


def _frequencies(table: Document, mass: Any) -> Any:
    if table["kind"] == "harmonic":
        return np.array(table["frequency"])
    return np.abs(table["steepness"]) * np.sqrt(2 * np.array(table["depth"]) / mass)


def exact_spectrum(
    job: Document, energies: Any, points: int = 200, reach: tuple[float, float] = (-9, 18)
) -> Any:
    """Σ |⟨f|Ô|i⟩|² in lines, at energies above the harmonic 0–0 line. Ô is 1, or a derivative coupling.

    The axes are independent, so the history is a product, with one or two factors replaced by Ô's own.
    """
    first, final, keys, mass = (
        job["initial"]["potential"],
        job["potential"],
        job["observe"][0],
        job["system"]["mass"],
    )
    sigma, warmth = keys["width"] / np.sqrt(8 * np.log(2)), job["initial"]["temperature"] or 1e-12
    omegas = [_frequencies(table, mass) for table in (first, final)]
    times = np.arange(0, 6.5 / sigma, np.pi / (np.abs(energies).max() + 12 * omegas[1].max()))
    plain, left, right, both = np.ones(len(times), complex), 0, 0, 0
    for axis, omega in enumerate(omegas[0]):
        x = first["center"][axis] + np.linspace(*reach, points) / np.sqrt(mass * omega)
        (before, starts), (after, ends) = (
            levels_on_grid(_values(t, axis, x, mass), x, mass, 1) for t in (first, final)
        )
        shares = np.exp((before[0] - before) / warmth)
        warm = shares > 1e-8
        apart = np.subtract.outer(np.arange(points), np.arange(points))
        slope = np.where(apart, (-1.0) ** apart / np.where(apart, apart, 1), 0) / (x[1] - x[0])
        coupling = keys.get("derivative_coupling", 0 * omegas[0])[axis] / mass
        overlaps, moments = starts[:, warm].T @ ends, (coupling * slope @ starts[:, warm]).T @ ends
        turns = np.exp(1j * np.outer(times, before[warm] - omega / 2)) * shares[warm] / shares.sum()
        later = np.exp(-1j * np.outer(times, after - omegas[1][axis] / 2))
        c, mixed, square = (
            np.sum(turns @ each * later, axis=1) for each in (overlaps**2, overlaps * moments, moments**2)
        )
        both = both * c + (left + right) * mixed + plain * square
        left = right = left * c + plain * mixed
        plain = plain * c
    history = (both if "derivative_coupling" in keys else plain) * np.exp(-((sigma * times) ** 2) / 2)
    return np.trapezoid(np.exp(1j * np.outer(energies, times)) * history, times).real / np.pi


def many_modes(m: int, anharmonicity: float, total: float, width: float = 200) -> Document:
    """From 300 to 3000 cm⁻¹ at 300 K, each 5 % stiffer at first. The Huang–Rhys factors add up to `total`."""
    omega, modes = np.linspace(300, 3000, m) * WAVENUMBER, np.arange(m)
    factors = 1 + 0.8 * np.cos(2.4 * modes)
    centre = np.sqrt(2 * total * factors / factors.sum() / omega) * (-1) ** modes
    band = {"kind": "band", "width": width * WAVENUMBER, "origin": 0.1}
    return job_between(morse(1.05 * omega, anharmonicity, centre), morse(omega, anharmonicity, 0), 300, band)


def rotated(job: Document, *sizes: int) -> Document:
    """The same problem in axes that mix all the modes, by a Kronecker product of turns of these sizes.

    Each factor is a definition of its own, since the Hessian of one dense turn is past a formula's limit.
    """
    m, random, definitions, last = math.prod(sizes), np.random.default_rng(0), {}, "x"
    for place, size in enumerate(sizes):
        turn = np.linalg.qr(random.normal(size=(size, size)))[0]
        matrix = np.kron(
            np.kron(np.eye(math.prod(sizes[:place])), turn), np.eye(math.prod(sizes[place + 1 :]))
        )
        rows = (" + ".join(f"{row[i]:.17g} * {last}[{i + 1}]" for i in np.flatnonzero(row)) for row in matrix)
        definitions[f"turned{place}"] = list(rows)
        last = f"turned{place}"

    def formula(table: Document) -> Document:
        text = f"sum(depth[k] * (1 - exp(-steepness[k] * ({last}[k] - center[k])))^2, k, 1, m)"
        parameters = {key: table[key] for key in ("depth", "steepness", "center")}
        return {"kind": "formula", "formula": text, "parameters": parameters, "definitions": definitions}

    initial = job["initial"] | {"potential": formula(job["initial"]["potential"])}
    system = job["system"] | {"dimension": m}
    return job | {"system": system, "potential": formula(job["potential"]), "initial": initial}


def five_modes(gap: float) -> Document:
    """Internal conversion from a harmonic surface into five Morse modes, across a gap in cm⁻¹."""
    omega = np.array([501, 827, 990, 1351, 3256]) * WAVENUMBER
    centre = np.sqrt(2 * np.array([0.35, 0.38, 0.42, 0.09, 0.003]) / omega) * [1, -1, 1, -1, 1]
    first = {"kind": "harmonic", "frequency": omega.tolist(), "center": centre.tolist()}
    rate = {"kind": "rate", "width": 600 * WAVENUMBER, "origin": gap * WAVENUMBER}
    return job_between(
        first, morse(omega, 0.02, 0), 0, rate | {"derivative_coupling": [2e-4, -3e-4, 1e-4, 2e-4, 1e-4]}
    )
