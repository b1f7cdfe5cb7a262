"""Marginals with their fringes, grids in momentum, and overlaps."""

import numpy as np
import pytest

import fgsmpi
from driving import distances, exact, final_packets, run
from fgsmpi.job.overrides import with_values
from fgsmpi.methods.herman_kluk.pairs import ring
from problems import two_slits_in_eight_dimensions
from support import PROGRAM, assert_same, every_observable, launch, small_job, write

SLITS = [
    {"kind": "gaussian", "position": [side, -0.4], "momentum": [-1.5 * side, 0.2], "exponent": [1.4, 0.9]}
    for side in (-0.5, 0.6)
]
LINE, PLANE = [[-1.5, 1.4, 23]], [[-1.2, 0.7, 5], [-1, 1.1, 6]]


def two_slits(*observe, **sampling):
    """The parts meet by the end."""
    job = every_observable({"observe": list(observe), "time.step": 0.1})
    return job | {"initial": {"kind": "mixture", "components": SLITS}, "sampling": sampling}


def cell_integrals(setup, packets, axis, span, space):
    """(j, k, cell), by quadrature. The transform to momentum is a sum too."""
    epsilon, gamma = setup.epsilon, setup.frozen_exponent[axis]

    def g(x):
        y = x - packets.position[:, axis, None]
        exponent = -gamma * y**2 / 2 + 1j * packets.momentum[:, axis, None] * y
        return (gamma / np.pi / epsilon) ** 0.25 * np.exp(exponent / epsilon)

    x, step = np.linspace(-4, 4, 900, retstep=True)
    if span is None:
        return g(x).conj() @ g(x).T * step
    centres, cell = np.linspace(*span, retstep=True)
    nodes, weights = np.polynomial.legendre.leggauss(40)
    at = (centres[:, None] + nodes * cell / 2).ravel()
    waves = np.exp(-1j * np.outer(x, at) / epsilon) * step / np.sqrt(2 * np.pi * epsilon)
    values = (g(at) if space == "position" else g(x) @ waves).reshape(len(packets), len(centres), -1)
    return np.einsum("jcn,kcn->jkc", values.conj() * weights / 2, values, optimize=True)


@pytest.mark.parametrize(
    ("axes", "space", "estimator"),
    [
        ([1], "position", "unbiased"),
        ([1], "momentum", "plain"),
        ([2, 1], "position", "plain"),
        ([1, 2], "momentum", "unbiased"),
    ],
)
def test_a_marginal_is_the_sum_over_pairs_of_each_cells_integral(axes, space, estimator):
    grid = LINE if len(axes) == 1 else PLANE
    table = {"kind": "marginal", "axes": axes, "grid": grid, "space": space}
    job = two_slits(table, trajectories=200, replicas=4, estimator=estimator)
    setup, packets, weight = final_packets(job)
    pairs = np.outer(weight.conj(), weight) / 200**2
    if estimator == "unbiased":
        pairs *= np.arange(200)[:, None] % 4 != np.arange(200) % 4
    whole = [cell_integrals(setup, packets, axis, None, space) for axis in (0, 1)]
    cells = [cell_integrals(setup, packets, a - 1, span, space) for a, span in zip(axes, grid, strict=True)]
    second = cells[1] if len(axes) == 2 else whole[1][..., None]
    expected = np.einsum("jk,jka,jkb->ab", pairs, cells[0], second).real.squeeze()
    expected /= np.sum(pairs * whole[0] * whole[1]).real if estimator == "unbiased" else 1
    found = run(job)["marginal"]
    assert list(found.axes) == ["time", *(f"{'x' if space == 'position' else 'p'}{axis}" for axis in axes)]
    np.testing.assert_allclose(found.value[0], expected, atol=1e-7 * expected.max(), rtol=0)


def test_fringes_grids_in_momentum_and_overlaps_agree_with_the_grid_solver():
    plane = [[-2.4, 2.2, 60], [-1, 1.6, 40]]
    excited = {"kind": "gaussian", "position": [0, -0.1], "momentum": [0.9, 0.4], "quanta": [1, 0]}
    job = two_slits(
        {"kind": "marginal", "axes": 1, "grid": [[-1, 1, 81]]},
        {"kind": "marginal", "axes": 1, "grid": plane[:1], "space": "momentum", "name": "in p"},
        {"kind": "wavefunction", "grid": plane, "space": "momentum"},
        {"kind": "density", "grid": [plane[0], 0.3], "space": "momentum"},
        {"kind": "overlap", "state": excited},
        trajectories=8192,
    )
    result, reference = run(job), exact(job, tolerance=1e-3)
    assert not result.warnings
    fringes = reference["marginal"].value[0]
    assert fringes[36:48].min() < 0.2 * fringes.max()
    assert (list(result["density"].axes), result["density"].slices) == (["time", "p1"], {"p2": 0.3})
    for name, found in result.items():
        assert np.linalg.norm(found.value - reference[name].value) < 0.08 * np.linalg.norm(found.value), name


def test_two_slits_in_eight_dimensions_show_the_fringes_of_one():
    job = two_slits_in_eight_dimensions(16384)
    alone = {f"initial.components[{k}].position": side for k, side in ((1, -0.5), (2, 0.5))}
    expected = exact(with_values(job, alone | {"potential.formula": "1.3*(1 - cos(x))"}))["marginal"].value[0]
    found = run(job)["marginal"].value[0]
    assert found[40:60].min() < 0.1 * found.max()
    assert np.linalg.norm(found - expected) < 0.1 * np.linalg.norm(expected)


def test_the_two_solvers_agree_in_momentum_and_on_overlaps():
    state = {"kind": "gaussian", "position": [0.2, 0], "momentum": [-0.6, 0.5], "exponent": [[2, 1], [1, 3]]}
    observe = [
        {"kind": "wavefunction", "grid": [[-2, 1, 20], [-1, 1.5, 21]], "space": "momentum"},
        {"kind": "overlap", "state": state, "every": 0.5},
        # On the solver's own grid, one of these would fold back onto ψ.
        *(
            {"kind": "overlap", "name": f"fast {p}", "state": state | {"momentum": [p, 0.5]}}
            for p in range(3, 9)
        ),
    ]
    job = every_observable({"potential.formula": "0.6*x^2 + 0.4*y^2 + 0.3*x*y", "observe": observe})
    first, second = exact(job, "hagedorn"), exact(job, "split-step", 1e-3)
    assert abs(first["overlap"].value[-1]) > 0.3
    assert max(max(distances(first, second, name)) for name in first) < 2e-3


def test_there_is_no_overlap_with_a_thermal_state():
    state = {"kind": "gaussian", "position": 0, "temperature": 0.1}
    with pytest.raises(fgsmpi.JobError, match="has no φ"):
        run(small_job({"observe": [{"kind": "overlap", "state": state}]}))


def test_classical_transport_has_a_marginal_in_momentum():
    table = {"kind": "marginal", "axes": 1, "grid": [[-1.8, 0.2, 21]], "space": "momentum"}
    job = small_job({"observe": [table], "sampling": {"estimator": "classical", "trajectories": 16384}})
    assert distances(run(job), exact(job), "marginal")[0] < 0.02


def test_a_grid_in_momentum_has_its_units_and_is_no_initial_state(cli):
    table = {"kind": "wavefunction", "grid": [["-9 hbar/bohr", 9, 64]], "space": "momentum"}
    job = small_job({"system": {"units": "atomic", "mass": 20}, "observe": [table]})
    assert cli(write(job)).returncode == cli("plot", "job.h5").returncode == 0
    units = fgsmpi.load("job.h5")["wavefunction"].units
    assert (units["p1"], units["value"]) == ("hbar bohr^-1", "hbar^-0.5 bohr^0.5")
    with pytest.raises(fgsmpi.JobError, match="xpected momentum"):
        run(job, {"observe[1].grid": [["-1 bohr", 9, 64]]})
    with pytest.raises(fgsmpi.JobError, match=r"holds no ψ\(x\)"):
        run(job, {"initial": {"kind": "file", "file": "job.h5"}})


def test_a_marginal_warns_of_a_grid_that_misses_the_packet():
    job = small_job({"observe": [{"kind": "marginal", "axes": 1, "grid": [[0.2, 1.5, 20]]}]})
    assert "misses up to" in " ".join(run(job, {"sampling.trajectories": 2048}).warnings)


def test_a_marginal_is_the_same_after_stops_and_on_three_ranks(cli, stop_after, monkeypatch):
    table = {"kind": "marginal", "axes": 1, "grid": LINE, "every": 1}
    job = two_slits(table, {"kind": "norm"}, trajectories=400, replicas=4)
    unbroken = run(job)
    monkeypatch.setattr(ring, "_PAIRS_PER_TURN", 80_000)
    for _ in range(3):
        stop_after(2)
        assert cli(write(job)).returncode == 75
    assert launch(3, PROGRAM, "job.toml").returncode == 0
    assert_same(fgsmpi.load("job.h5"), unbroken, 1e-8)
