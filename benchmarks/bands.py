"""Bands and rates, against exact answers in which both surfaces are anharmonic."""

import tempfile
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fgsmpi.job.overrides import with_values
from tests import morse_bands
from tests.driving import Document
from tests.lanczos import lanczos_band
from tests.vibronic import checkpoint, distance, springs

from .timing import ROOT, print_table, process

_JOBS = ROOT / "plugins/fgsmpi-ase/jobs"
_HEAD = ["harmonic", "effective", "value", "its error bar", "its method_error", "seconds"]
_SULPHIDE = "3\n\nS 0 0 0.102\nH 0 0.974 -0.817\nH 0 -0.974 -0.817\n"


def _row(done: Any, exact: Any) -> list[Any]:
    band = done.result["band"]
    errors = (np.linalg.norm(each) / np.linalg.norm(exact) for each in (band.stderr, band.method_error))
    curves = band.harmonic, band.effective, band.value
    return [*(distance(curve, exact) for curve in curves), *errors, done.seconds]


def _morse_row(job: Document, *grid: Any, run_as: Document | None = None) -> list[Any]:
    done = process(run_as or job)
    energies = done.result["band"].axes["energy"] - job["observe"][0]["origin"]
    return _row(done, morse_bands.exact_spectrum(job, energies, *grid))


def _ionised(geometry: Path, settings: Document) -> Document:
    job = tomllib.loads((_JOBS / "formaldehyde-band.toml").read_text(encoding="utf-8"))
    files = dict.fromkeys(["potential.geometry", "initial.potential.geometry"], str(geometry))
    return with_values(job, files | settings)


def few_modes() -> Iterator[list[Any]]:
    for name in morse_bands.DIATOMICS:
        yield [name, *_morse_row(morse_bands.diatomic(name), 350, (-14, 45))]
    with tempfile.TemporaryDirectory() as folder:
        (sulphide := Path(folder, "h2s.xyz")).write_text(_SULPHIDE, encoding="utf-8")
        ions = (
            ("H₂S⁺", sulphide, 28),
            ("H₂O⁺", _JOBS / "water.xyz", 28),
            ("H₂CO⁺", _JOBS / "formaldehyde.xyz", 10),
        )
        for name, geometry, points in ions:
            done = process(_ionised(geometry, {"initial.temperature": 0}))
            yield [name, *_row(done, lanczos_band(done.result, points, 500))]


def many_modes() -> Iterator[list[Any]]:
    for sizes, total in (((2, 3, 5), 3.0), ((2, 2, 3, 5), 1.5)):
        m = int(np.prod(sizes))
        job = with_values(morse_bands.many_modes(m, 0.01, total), {"observe.band.model": "effective"})
        yield [m, total, *_morse_row(job, 70, (-7, 11), run_as=morse_bands.rotated(job, *sizes))]


def tail_of_a_rate(power: float) -> list[Any]:
    """Above the peak: the largest error down to a thousandth of it, and the depth where it passes 15 %."""
    job = with_values(morse_bands.five_modes(6000), {"sampling": {"trajectories": 2**18, "power": power}})
    done = process(job)
    rate = done.result["rate"]
    exact = 2 * np.pi * morse_bands.exact_spectrum(job, rate.gap, 120, (-8, 14))
    depth, errors = (each[exact.argmax() :] for each in (exact / exact.max(), abs(rate.by_gap / exact - 1)))
    return [power, errors[depth > 1e-3].max(), depth[errors > 0.15].max(initial=depth[-1]), done.seconds]


def closed_form() -> list[Any]:
    """From two checkpoints of 17 atoms, with a spring between each pair."""
    from ase.data import s22

    atoms, random = s22.create_s22_system("Benzene-methane_complex"), np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        tables = []
        for energy in (0, 0.15):
            positions = atoms.positions / 0.529 + random.normal(0, 0.03, (17, 3))
            hessian = springs(positions, random.uniform(0.01, 0.05, 136))
            tables.append(
                checkpoint(Path(folder, f"{energy}.fchk"), atoms.numbers, positions, hessian, energy)
            )
        initial = {"kind": "vibration", "potential": tables[0], "temperature": "300 K"}
        observe = [{"kind": "band", "width": "100 cm^-1"}]
        done = process({"potential": tables[1], "initial": initial, "observe": observe})
    return [45, done.seconds]


def main() -> None:
    print_table("Bands in few modes: relative L² errors", ["band", *_HEAD], few_modes())
    print_table("Turned Morse modes at 300 K: relative L² errors", ["modes", "ΣS", *_HEAD], many_modes())
    head = ["power", "error down to 1e-3", "depth reached", "seconds"]
    print_table("Internal conversion into five Morse modes", head, map(tail_of_a_rate, (0.7, 1.0, 1.4)))
    print_table("Two harmonic surfaces at 300 K", ["modes", "seconds"], [closed_form()])
