"""The force field that `surface = "quartic"` computes."""

import itertools
import math
import shutil
import tomllib
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from ase import units
from fgsmpi_ase import MoleculeOptions, misfit, quartic
from fgsmpi_ase.forces import Forces

import fgsmpi
from support import PROGRAM, assert_same, launch, write

JOBS = Path(__file__).parent.parent / "jobs"
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def water(**potential):
    return {
        "potential": {"kind": "molecule", "geometry": str(JOBS / "water.xyz"), "surface": "quartic"}
        | potential,
        "initial": {"kind": "vibration", "displacement": 0.4},
        "sampling": {"trajectories": 8, "replicas": 4},
        "time": {"stop": 50, "step": 25},
        "observe": [{"kind": "autocorrelation"}],
    }


def test_differences_recover_every_constant_of_a_quartic():
    random, m = np.random.default_rng(5), 7
    terms = [modes for order in (3, 4) for modes in itertools.combinations_with_replacement(range(m), order)]
    exact = {modes: random.uniform(20, 300) * random.choice([-1, 1]) for modes in terms}
    omega, rough = np.array([400, 700, 900, 1300, 2100, 3000, 3300]), [390, 700, 930, 1250, 2100, 3050, 3400]
    stretch = np.sqrt(omega / rough)  # The stencil is in the q of the rough wavenumbers.
    q = quartic.stencil(m) * stretch
    gradients = q * omega
    for modes, value in exact.items():
        for place, mode in enumerate(modes):
            others = list(modes[:place] + modes[place + 1 :])
            gradients[:, mode] += (
                value * q[:, others].prod(axis=1) / math.prod(map(math.factorial, Counter(modes).values()))
            )
    np.testing.assert_allclose(misfit.Series(list(omega), exact).evaluate(q)[1], gradients, atol=1e-9)
    wavenumbers, constants = quartic.force_field(rough, gradients * stretch)
    assert wavenumbers == pytest.approx(omega, abs=1e-3)
    assert constants == pytest.approx(exact, abs=1e-3)


def test_the_constants_and_the_misfit_of_a_morse_bond():
    depth, steepness, bond = 5.0, 2.2, 0.95
    arguments = {"epsilon": depth, "rho0": steepness * bond, "r0": bond}
    options = MoleculeOptions(
        geometry=JOBS / "hf.xyz",
        calculator="morse",
        arguments=arguments,
        masses=[19, 2.014],
        surface="quartic",
    ).prepare()
    (omega,), depth = options.wavenumbers, depth / units.invcm
    a = np.sqrt(omega / (2 * depth))  # The steepness in q.
    assert quartic.from_lines(options.force_constants) == pytest.approx(
        {(0, 0, 0): -6 * depth * a**3, (0, 0, 0, 0): 14 * depth * a**4}, rel=3e-3
    )
    q = misfit.visited_points(misfit.Series([omega], quartic.from_lines(options.force_constants)), 1)
    assert 1.5 < q.max() < 2.6  # The turning point of one quantum is near √3.
    errors = depth * ((a * q) ** 2 - (a * q) ** 3 + 7 / 12 * (a * q) ** 4 - (1 - np.exp(-a * q)) ** 2)
    reported = float(options.field_notes[1].split(": ")[1].split()[0])
    assert reported == pytest.approx(np.sqrt(np.mean(errors**2)), rel=0.05)


def test_the_field_is_computed_once_and_its_file_is_a_force_field(calls):
    first = fgsmpi.run(water(), output="first.h5")
    (file,) = Path().glob("water-quartic-*.inp")
    assert any(file.name in note for note in first.notes)
    assert_same(fgsmpi.run(water() | {"potential": {"kind": "force-field", "file": file}}), first, 1e-8)

    calls.clear()
    text = file.read_text(encoding="utf-8")
    file.write_text(text[:200])
    fgsmpi.run(water(), output="first.h5", overwrite=True)
    assert (calls, file.read_text(encoding="utf-8")) == (
        [1],
        text,
    )  # It checks that the calculator is the same.
    fgsmpi.run(water(), overrides={"sampling.trajectories": 12}, output="first.h5")
    assert calls == [1]
    fgsmpi.run(water(), overrides={"sampling.seed": 2}, output="second.h5")
    assert calls == [1, 1]
    assert list(Path().glob("*.inp")) == [file]


def test_a_stale_or_damaged_field_is_never_taken(monkeypatch):
    def constants(output, **keys):
        result = fgsmpi.run(water(geometry="hf.xyz", **keys) | {"time": {"stop": 0}}, output=output)
        return quartic.from_lines(tomllib.loads(result.job)["potential"]["force_constants"])

    shutil.copy(JOBS / "hf.xyz", "hf.xyz")
    light = constants("a.h5")
    (journal,) = Path().glob("*.json")
    saved = journal.read_text()
    for index, damaged in enumerate([saved[:300], saved.replace("7", "8")]):
        journal.write_text(damaged)
        assert constants(f"damaged-{index}.h5") == light

    original = MoleculeOptions.make_calculator
    with monkeypatch.context() as patch:  # The same keys, and another program behind them.
        other = {"arguments": {"method": "GFN1-xTB"}}
        patch.setattr(
            MoleculeOptions, "make_calculator", lambda self: original(self.model_copy(update=other))
        )
        changed = constants("b.h5")
    assert changed == constants("c.h5", **other) != light

    Path("hf.xyz").write_text(Path("hf.xyz").read_text().replace("\nH", "\nD"))
    assert constants("d.h5")[0, 0, 0] == pytest.approx(light[0, 0, 0] * (2728.2 / 3763.3) ** 1.5, rel=3e-3)


def test_a_killed_calculation_keeps_what_it_has_finished(monkeypatch, calls):
    whole, needed = fgsmpi.run(water()), calls.copy()
    calls.clear()
    original = Forces._calculate

    def dying(self, geometries, allow_failure):
        if calls.count(8) == 2:
            raise KeyboardInterrupt
        return original(self, geometries, allow_failure)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Forces, "_calculate", dying)
        patch.setattr("fgsmpi_ase.journal._SECONDS_BETWEEN_SAVES", 0)
        fgsmpi.run(water(), output="job.h5")
    assert_same(fgsmpi.run(water(), output="job.h5"), whole, 1e-12)
    assert sum(calls) == sum(needed) + 1


@pytest.mark.mpi
def test_the_field_does_not_depend_on_the_ranks_and_serves_a_whole_sweep():
    done = launch(2, PROGRAM, write(water() | {"sweep": {"initial.displacement": [0.1, 0.4]}}))
    assert done.returncode == 0, done.stderr
    assert "on trajectories of the fundamentals" in done.stderr
    assert len(list(Path().glob("*.inp"))) == 1
    assert_same(fgsmpi.load("job-0001.h5"), fgsmpi.run(water()), 1e-10)
