"""Thirty problems with grid solutions, chosen with no knowledge of the methods' errors on them."""

import copy
import functools

import sympy
from blind_solver import solve

METHODS = ("order 1", "order 2", "classical", "mixed")
POSITION, MOMENTUM, ENERGY, AUTOCORRELATION = (
    {"kind": kind} for kind in ("position", "momentum", "energy", "autocorrelation")
)


def gaussian(position, momentum, exponent, **more):
    return {"kind": "gaussian", "position": position, "momentum": momentum, "exponent": exponent, **more}


def wkb(amplitude, phase):
    return {"kind": "wkb", "amplitude": amplitude, "phase": phase}


def mean(formula):
    return {"kind": "expectation", "name": "moment", "formula": formula}


def beyond(edge, *grid):
    """The probability of x > edge. The grid holds all of it."""
    formula, grid = f"heaviside(x - ({edge}))", [list(span) for span in grid]
    return {"kind": "expectation", "name": "probability", "formula": formula, "grid": grid}


def marginal(axis, *span):
    return {"kind": "marginal", "axes": [axis], "grid": [list(span)]}


def problem(epsilon, mass, potential, initial, stop, count, *observe):
    """A job's tables, observed at `count` even times after t = 0."""
    times = [round(stop * k / count, 6) for k in range(1, count + 1)]
    return {
        "system": {"epsilon": epsilon, "mass": mass},
        "potential": {"kind": "formula", "formula": potential} if isinstance(potential, str) else potential,
        "initial": initial,
        "time": {"stop": stop},
        "observe": [{"name": item["kind"], **item, "times": times} for item in observe],
    }


# fmt: off
PROBLEMS = {
    "sextic-well": problem(
        0.05, 1.7, "0.65*x^2 + 0.09*x^4 + 0.008*x^6", gaussian(1.1, 0, 1.9),
        18, 8, POSITION, mean("x^2"), AUTOCORRELATION),
    "morse-dephasing": problem(
        0.08, 2.3, {"kind": "morse", "depth": 3.2, "steepness": 0.55}, gaussian(-0.55, 0, 2.1),
        60, 8, POSITION, MOMENTUM, ENERGY, AUTOCORRELATION),
    "squeezed-pendulum": problem(
        0.02, 0.7, "1.6*(1 - cos(1.2*x))", gaussian(0.2, 0.85, 2.6),
        9, 7, POSITION, mean("x*p1"), marginal(1, -1.2, 1.2, 13)),
    "over-a-double-well": problem(
        0.04, 1.4, "0.35*(x^2 - 1.44)^2", gaussian(-1.2, 1.9, 2.4),
        8, 6, POSITION, MOMENTUM, beyond(0, (-0.2, 2.6, 281))),
    "near-a-barrier-top": problem(
        0.07, 1.9, "0.22*x^4 - 0.6*x^2 + 0.08*x", gaussian(1.55, 0, 2.2),
        7.5, 6, POSITION, ENERGY, beyond(0.07, (-0.2, 2.8, 201))),
    "driven-duffing": problem(
        0.03, 1.3, "0.8*x^2 + 0.07*x^4 - 0.22*x*sin(1.35*t)", gaussian(0.3, 0, 1.45),
        21, 7, POSITION, ENERGY, mean("p1^2")),
    "morse-in-a-pulse": problem(
        0.12, 1.6, "4.5*(1 - exp(-0.5*x))^2 - 0.3*x*exp(-(t - 9)^2/18)*cos(1.12*t)", gaussian(0, 0, 1.9),
        26, 8, POSITION, ENERGY, AUTOCORRELATION),
    "eckart-barrier": problem(
        0.06, 1.8, "0.75/cosh(0.9*x)^2", gaussian(-3.5, 1.85, 0.7),
        9, 6, POSITION, MOMENTUM, beyond(0, (-0.2, 11, 801))),
    "off-a-step": problem(
        0.025, 0.6, "0.7*(1 + tanh(1.6*x))", gaussian(-2, 0.95, 0.8),
        3, 6, MOMENTUM, mean("x^2"), marginal(1, -3, 0.6, 13)),
    "cusp-caustic": problem(
        0.015, 1.25, "0.15*x^2 + 0.2*cos(1.4*x)",
        wkb("(3.6/pi)^(1/4)*exp(-1.8*(x - 0.1)^2)", "-0.45*log(cosh(2*x))"),
        2, 5, mean("x^2"), MOMENTUM, marginal(1, -0.9, 0.9, 9)),
    "third-excited-state": problem(
        0.045, 2.1, "1.2*x^2 - 0.25*x^3 + 0.11*x^4", gaussian(0.45, 0, 2.25, quanta=3),
        24, 7, POSITION, mean("x^3"), beyond(0.3, (0, 2.2, 221)), AUTOCORRELATION),
    "warm-toda-well": problem(
        0.1, 1.5, "2.2*(exp(-0.8*x) + 0.8*x - 1)", gaussian(0.55, 0, 1.7, temperature=0.13),
        20, 8, POSITION, mean("x^2"), AUTOCORRELATION),
    "barbanis": problem(
        0.05, [1.2, 0.8], "0.7*x^2 + 0.9*y^2 - 0.2*x*y^2 + 0.03*y^4", gaussian([0.8, 0.6], 0, [1.3, 1.2]),
        20, 7, POSITION, ENERGY, AUTOCORRELATION),
    "pullen-edmonds": problem(
        0.09, [1.5, 2.2], "0.6*x^2 + 1.5*y^2 + 0.3*x^2*y^2", gaussian([1.1, 0], [0, 0.9], [1.35, 2.6]),
        32, 8, POSITION, mean("x^2"), marginal(1, -1.6, 1.6, 11)),
    "local-modes": problem(
        0.07, 1.85, "3.6*(1 - exp(-0.6*x))^2 + 3.6*(1 - exp(-0.6*y))^2 + 0.14*x*y/(1 + 0.05*(x^2 + y^2))",
        gaussian([0.85, 0], 0, 2.2),
        36, 8, POSITION, mean("p1^2"), AUTOCORRELATION),
    "proton-transfer": problem(
        0.06, [1.3, 3.4], "0.3*(x^2 - 1.3)^2 + 1.1*y^2 + 0.25*y*(x^2 - 1.3)",
        gaussian([-1.75, 0.1], 0, [2.3, 2.7]),
        6, 6, POSITION, MOMENTUM, beyond(0, (-0.2, 2.5, 91), (-1.4, 1.4, 57))),
    "reaction-channel": problem(
        0.08, [2.4, 1.4], "0.55/cosh(1.1*x)^2 + 1.25*y^2*(1 - 0.35*exp(-0.8*x^2))",
        gaussian([-2.8, 0.25], [2.15, 0], [1.15, 1.87]),
        7, 6, POSITION, MOMENTUM, mean("y^2"), marginal(1, -3, 5, 11)),
    "corrugated-surface": problem(
        0.05, 1.6, "0.4*(exp(-1.8*x)*(1 + 0.12*cos(2.2*y)) - 2*exp(-0.9*x))",
        gaussian([2.6, -0.4], [-1.4, 0.45], [1.2, 0.6]),
        5.5, 5, POSITION, MOMENTUM, mean("p1^2")),
    "off-a-bump": problem(
        0.04, 0.75, "0.6*exp(-0.9*x^2 - 1.3*y^2)", gaussian([-2, 0.55], [1.2, 0], [0.8, 0.65]),
        2.6, 5, POSITION, MOMENTUM, marginal(2, -1.2, 2.8, 11)),
    "driven-pair": problem(
        0.1, [0.9, 1.7], "0.55*x^2 + 0.05*x^4 + 0.5*y^2 + 0.12*x*y - 0.25*x*sin(0.3*t)^2*cos(1.2*t)",
        gaussian([0.2, -0.5], 0, [1.1, 1.3]),
        21, 7, POSITION, ENERGY, mean("x^2")),
    "modulated-trap": problem(
        0.03, 1.35, "0.75*x^2*(1 + 0.2*sin(2.1*t)) + 1.3*y^2 + 0.06*(x^2 + y^2)^2",
        gaussian([0.4, 0.3], [0, 0.2], [1.4, 1.9]),
        14, 7, MOMENTUM, mean("x^2"), ENERGY),
    "wkb-lens": problem(
        0.035, 1.45, "-0.5*exp(-0.6*(x^2 + y^2))",
        wkb("(40/pi^2)^(1/4)*exp(-4*(x + 1.2)^2 - 2.5*(y - 0.2)^2)", "1.1*x + 0.12*sin(1.7*y)"),
        3.5, 5, POSITION, mean("y^2"), marginal(2, -0.9, 0.9, 10)),
    "wkb-swirl": problem(
        0.08, [1.15, 1.9], "0.7*x^2 + 0.85*y^2 + 0.08*x^4 + 0.1*x^2*y^2",
        wkb("(63/pi^2)^(1/4)*exp(-3.5*(x - 0.5)^2 - 4.5*y^2)", "0.5*x*y + 0.1*x^3 + 0.4*y"),
        7, 6, POSITION, mean("x*p2 - y*p1"), AUTOCORRELATION),
    "fermi-resonance": problem(
        0.06, [1.1, 1.6], "2.2*x^2 + 0.82*y^2 + 0.3*x*y^2 + 0.05*y^4",
        gaussian([0.25, 0], 0, [2.2, 1.62], quanta=[0, 2]),
        30, 6, POSITION, mean("y^2"), marginal(2, -0.8, 0.8, 9), AUTOCORRELATION),
    "rotor-and-a-warm-mode": problem(
        0.11, [2.6, 1.2], "1.9*(1 - cos(1.15*x)) + 0.35*(y - 0.3*sin(1.15*x))^2",
        gaussian([0.8, 0.2], 0, [2.5, 0.92], temperature=[0, 0.07]),
        22, 7, POSITION, mean("x^2"), marginal(1, -1.2, 1.2, 9), AUTOCORRELATION),
    "mixed-phase-space": problem(
        0.15, [0.85, 1.2], "0.2*x^2 + 0.3*y^2 + 0.1*x^4 + 0.14*y^4 + 0.55*x^2*y^2",
        gaussian([1.2, 0.4], [0, 0.7], [1.2, 1.5]),
        10, 6, POSITION, MOMENTUM, mean("x^2*y^2")),
    "triatomic": problem(
        0.08, [1.2, 1.8, 1.4],
        "1.5*x^2 + 0.5*y^2 + 1.9*z^2 - 0.3*x^3 - 0.5*x*z^2 + 0.12*x*y^2 + 0.08*(x^2 + z^2)^2",
        gaussian([0.45, 0.55, 0], 0, [1.9, 1.35, 2.3]),
        13, 7, POSITION, mean("z^2"), AUTOCORRELATION),
    "morse-and-two-modes": problem(
        0.14, [1.7, 1.3, 0.8], "5*(1 - exp(-0.45*x))^2 + 0.4*(y - 0.12*x)^2 + 0.85*(z - 0.08*x)^2",
        gaussian([0.85, 0, 0], 0, [1.85, 1.02, 1.17]),
        26, 8, POSITION, mean("x^2"), marginal(1, -1, 1.5, 11)),
    "shaken-tweezer": problem(
        0.05, 1.55, "-2.5*exp(-0.3*x^2 - 0.42*y^2 - 0.16*z^2) - 0.12*x*sin(0.8*t)",
        gaussian([0, 0.35, -0.4], [0.25, 0, 0], [1.5, 1.8, 1.1]),
        10, 5, POSITION, MOMENTUM, ENERGY),
    "excited-chain": problem(
        0.1, [1.4, 2.0, 1.65],
        "0.8*x^2 + 0.6*y^2 + 1.05*z^2 + 0.15*(x - y)^2 + 0.05*(x - y)^4 + 0.12*(y - z)^2 + 0.04*(y - z)^4",
        gaussian([0.5, 0, -0.3], 0, [1.65, 1.85, 1.95], quanta=[1, 0, 0]),
        11, 6, POSITION, mean("p1^2"), ENERGY, AUTOCORRELATION),
}
# fmt: on

QUANTUM_AXES = {
    name: [1] for name, tables in PROBLEMS.items() if "y" in tables["potential"].get("formula", "")
} | {"off-a-bump": [2], "wkb-lens": [2], "fermi-resonance": [2], "triatomic": [1, 3]}

# The solver's box and step, and log₂ of the trajectories under each of the METHODS.
SIZES = {
    "sextic-well": ([(-2.2, 2.2, 160)], 0.05, (15, 15, 16)),
    "morse-dephasing": ([(-1.9, 9.3, 480)], 0.05, (13, 13, 16)),
    "squeezed-pendulum": ([(-2.3, 2.3, 225)], 0.05, (11, 11, 16)),
    "over-a-double-well": ([(-2.6, 2.6, 240)], 0.05, (15, 15, 16)),
    "near-a-barrier-top": ([(-2.8, 2.8, 162)], 0.05, (16, 16, 16)),
    "driven-duffing": ([(-1.9, 1.8, 162)], 0.05, (14, 14, 16)),
    "morse-in-a-pulse": ([(-1.7, 3.4, 80)], 0.05, (14, 14, 16)),
    "eckart-barrier": ([(-5.3, 10.7, 375)], 0.05, (14, 14, 16)),
    "off-a-step": ([(-3.2, 4.2, 250)], 0.05, (11, 11, 16)),
    "cusp-caustic": ([(-2.8, 3.0, 320)], 0.05, (11, 11, 15)),
    "third-excited-state": ([(-1.4, 1.6, 90)], 0.05, (14, 14, 16)),
    "warm-toda-well": ([(-2.1, 3.3, 96)], 0.05, (16, 16, 16)),
    "barbanis": ([(-1.8, 2.0, 72), (-1.7, 1.8, 60)], 0.1, (15, 14, 16, 15)),
    "pullen-edmonds": ([(-2.5, 2.5, 75), (-1.4, 1.4, 45)], 0.1, (11, 11, 16, 13)),
    "local-modes": ([(-1.3, 2.1, 60), (-1.3, 1.9, 54)], 0.1, (15, 14, 16, 15)),
    "proton-transfer": ([(-2.7, 2.7, 162), (-1.1, 1.2, 40)], 0.1, (14, 14, 16, 16)),
    "reaction-channel": ([(-4.2, 7.6, 240), (-1.6, 1.6, 40)], 0.1, (11, 11, 16, 12)),
    "corrugated-surface": ([(-1.7, 3.8, 135), (-3.1, 4.3, 128)], 0.1, (13, 13, 16, 15)),
    "off-a-bump": ([(-3.3, 5.1, 180), (-3.4, 3.7, 96)], 0.1, (11, 11, 16, 14)),
    "driven-pair": ([(-2.6, 2.6, 60), (-2.0, 2.1, 45)], 0.1, (14, 13, 16, 15)),
    "modulated-trap": ([(-1.8, 1.8, 128), (-1.2, 1.2, 60)], 0.1, (14, 13, 16, 15)),
    "wkb-lens": ([(-3.0, 3.1, 160), (-2.3, 2.5, 75)], 0.1, (11, 11, 14)),
    "wkb-swirl": ([(-2.6, 2.6, 108), (-1.8, 1.8, 60)], 0.1, (12, 12, 13)),
    "fermi-resonance": ([(-1.3, 1.3, 45), (-1.7, 1.7, 60)], 0.05, (11, 11, 17, 14)),
    "rotor-and-a-warm-mode": ([(-2.1, 2.0, 72), (-3.1, 3.0, 60)], 0.1, (16, 15, 16, 14)),
    "mixed-phase-space": ([(-3.1, 3.1, 64), (-2.6, 2.6, 60)], 0.1, (16, 15, 16, 16)),
    "triatomic": ([(-1.3, 1.5, 36), (-1.8, 1.8, 45), (-1.0, 1.0, 20)], 0.1, (14, 13, 16, 15)),
    "morse-and-two-modes": ([(-1.6, 2.9, 45), (-2.1, 2.1, 27), (-2.0, 2.0, 27)], 0.1, (11, 11, 16, 13)),
    "shaken-tweezer": ([(-1.3, 1.4, 36), (-1.2, 1.2, 36), (-1.5, 1.5, 36)], 0.2, (13, 13, 16, 16)),
    "excited-chain": ([(-1.8, 1.8, 40), (-1.4, 1.4, 30), (-1.5, 1.5, 30)], 0.1, (13, 13, 16, 15)),
}


def _allowed(observable, name, method):
    kind = observable["kind"]
    if method == "classical":
        return kind != "autocorrelation"
    if method != "mixed":
        return kind == "autocorrelation" or "temperature" not in PROBLEMS[name]["initial"]
    if kind == "marginal":
        return observable["axes"][0] in QUANTUM_AXES[name]
    if observable["name"] == "moment":
        own = {symbol for axis in QUANTUM_AXES[name] for symbol in ("xyz"[axis - 1], f"p{axis}")}
        return set(map(str, sympy.sympify(observable["formula"]).free_symbols)) <= own
    return kind in ("position", "momentum")


def job(name, method):
    """The job with the observables that the method allows, or None if the method cannot run it."""
    tables = copy.deepcopy(PROBLEMS[name])
    if method == "mixed" and (name not in QUANTUM_AXES or tables["initial"]["kind"] != "gaussian"):
        return None
    tables["observe"] = [item for item in tables["observe"] if _allowed(item, name, method)]
    tables["sampling"] = {
        "order 1": {"estimator": "unbiased", "order": 1},
        "order 2": {"estimator": "unbiased", "order": 2},
        "classical": {"estimator": "classical"},
        "mixed": {"estimator": "mixed", "quantum_axes": copy.copy(QUANTUM_AXES.get(name))},
    }[method] | {"trajectories": 2 ** SIZES[name][2][METHODS.index(method)]}
    return tables


@functools.cache
def exact(name):
    """Each observable's exact values by its name, in the shape of a result's `value`."""
    box, step, _ = SIZES[name]
    return solve(PROBLEMS[name], box, step)
