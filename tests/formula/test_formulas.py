"""The formula language, against SymPy."""

import contextlib
import ctypes
import itertools
import re

import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st

import fgsmpi
from fgsmpi import Formula, JobError
from fgsmpi.common import limits
from fgsmpi.formula.binding import constant
from fgsmpi.formula.chain import Chain
from fgsmpi.formula.compiled import FORCE_CALLBACK
from fgsmpi.formula.compiled_monomials import SPAN
from fgsmpi.formula.function import ForceProgram, force_program, gradient_program, substituted
from fgsmpi.formula.native import compile_force

UNARY = (
    "exp log sqrt sin cos tan asin acos atan sinh cosh tanh asinh atanh erf erfc sech csch coth sec csc cot"
)


def compiled(formula, x, time, hessian=True):
    """The rows V, ∇V and the Hessian's entries, by the machine code."""
    program = force_program(formula)[1] if hessian else ForceProgram(gradient_program(formula))
    rows = np.ascontiguousarray(np.pad(x, [(0, -len(x) % SPAN), (0, 0)]).T)
    native = compile_force(program, len(rows), rows.shape[1])
    out = np.empty((program(x[:1]).shape[1], rows.shape[1]))
    function = ctypes.cast(native.address, FORCE_CALLBACK)
    assert function(time, rows.ctypes.data, out.ctypes.data, len(x)) == 0
    return out.T[: len(x)]


@pytest.mark.parametrize(
    "text",
    [
        *(f"{name}(0.3*x*y + 0.2*t)" for name in UNARY.split()),
        "acosh(1.5 + x*y)",
        "atan2(x, y - 2)",
        "x**y + 2**x - x**-3 + y**2.5 / (1 + x**7)",
        "-x**2 + 2**-y**2 - x/y/3",
    ],
)
def test_values_and_derivatives(text):
    symbols = sympy.symbols("x y")
    expression = sympy.sympify(text).subs("t", 0.7)
    slopes = [expression.diff(symbol) for symbol in symbols]
    parts = [expression, *slopes, *(slope.diff(symbol) for slope in slopes for symbol in symbols)]
    x = np.random.default_rng(0).uniform(0.2, 1.2, (8, 2))
    function = sympy.lambdify(symbols, parts, "mpmath")
    expected = np.array([function(*point) for point in x], dtype=float)

    formula = Formula(text, 2, 0.1)
    value, gradient, hessian = formula.evaluate(x, 0.7)
    np.testing.assert_allclose(
        np.column_stack([value, gradient, hessian.reshape(8, 4)]), expected, rtol=1e-11
    )
    np.testing.assert_allclose(compiled(formula, x, 0.7), force_program(formula)[1](x, 0.7), rtol=1e-12)


@pytest.mark.parametrize(("name", "reach"), [("exp", 700), ("sinh", 700), ("cosh", 700), ("tanh", 30)])
def test_vector_exponentials_keep_their_relative_accuracy(name, reach):
    x = np.concatenate([np.linspace(-reach, reach, 4000), np.geomspace(1e-30, 1, 96)])
    found = compiled(Formula(f"{name}(x)", 1, 1), x[:, None], 0)[:, 0]
    np.testing.assert_allclose(found, getattr(np, name)(x), rtol=2e-15)


def test_vector_functions_at_their_ends():
    x = np.array([-np.inf, -1e300, -800, 0, 800, 1e300, np.inf, np.nan])[:, None]
    np.testing.assert_array_equal(
        compiled(Formula("exp(x)", 1, 1), x, 0)[:, 0], [0, 0, 0, 1, *[np.inf] * 3, np.nan]
    )
    angles = np.linspace(-1e6, 1e6, 8000)
    sine, cosine, _ = compiled(Formula("sin(x)", 1, 1), angles[:, None], 0).T
    np.testing.assert_allclose(cosine + 1j * sine, np.exp(1j * angles), rtol=0, atol=1e-15)


def test_sums_lists_and_the_users_names():
    parameters = {"lambda": 2, "gamma": 3, "E": 5, "S": 7, "I": 11, "w": [1, 10, 100], "k": [[1, 2], [3, 4]]}
    text = "lambda*gamma*E*S*I + sum(w[i]*x[i], i, 1, m) + prod(j + epsilon, j, 2, 3)"
    text += " + k[2][1] + sum(1, i, 1, 0)"
    assert Formula(text, 3, 0.5, parameters).value(np.array([1.0, 2, 3])) == 2310 + 321 + 2.5 * 3.5 + 3
    assert Formula("max(x, y) - min(x, z) + abs(x2)", 3, 1).value(np.array([1.0, -2, 0.5])) == 2.5


def test_a_hessian_costs_only_its_non_zeros():
    chain = Formula("sum(cos(x[i] - x[i+1]), i, 1, m - 1)", 60, 1)
    assert sorted(force_program(chain)[0]) == [(i, j) for i in range(60) for j in (i, i + 1) if j < 60]


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1/96", 1 / 96),
        ("−π", -np.pi),
        ("2×3²", 18),
        ("10⁻²", 0.01),
        ("2^3^2", 512),
        ("-2^2", -4),
        ("1e3", 1000),
    ],
)
def test_constants(text, value):
    assert constant(text) == pytest.approx(value, rel=1e-15)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2x", r"write 2\*x"),
        ("0,5*x", "comma marks decimals"),
        ("“x”", "Quotation marks"),
        ("½*x", "ambiguous"),
        ("coss(x)", "Did you mean cos"),
        ("a*x + b", "a is not defined.*b is not defined"),
        ("x[3]", "axes run from 1 to 2"),
        ("(x", "ends after"),
        ("9**9**9", "not a finite real number"),
        ("x**9**9", "past the limit"),
        ("(" * 200 + "x" + ")" * 200, "nested deeper"),
        ("x+" * 200_000 + "x", "longer than the limit"),
        ("sum(x, i, 1, 1e12)", "past the limit"),
        ("__import__('os').mkdir('ran')", "Quotation marks"),
        ("x.__class__", "expected an operator"),
        ("eval(x)", "not a known function"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals_name_their_cause(text, message):
    with pytest.raises(JobError, match=message):
        Formula(text, 2, 1)


PIECES = "x y t m i w pi sum prod exp sqrt max atan2 0 1 2.5 1e308 + - * / ^ ** ( ) ( ) [ ] , , . ' ² − __"
TREES = st.recursive(
    st.sampled_from(["x", "y", "t", "0", "1", "2.5", "-1", "w[1]", "1e200"]),
    lambda inner: (
        st.builds("({}){}({})".format, inner, st.sampled_from("+-*/^"), inner)
        | st.builds("{}({})".format, st.sampled_from([*UNARY.split(), "abs"]), inner)
    ),
    max_leaves=8,
)


@given(st.text(max_size=20) | st.lists(st.sampled_from(PIECES.split()), max_size=12).map("".join) | TREES)
def test_any_text_is_a_formula_or_a_clean_refusal(text):
    with contextlib.suppress(JobError):
        formula = Formula(text, 2, 0.1, {"w": [1.0, 2.0]})
        assert formula.evaluate(np.full((3, 2), 0.4), 0.3)[2].shape == (3, 2, 2)
        assert isinstance(formula.polynomial(0.3), dict | None)


def test_heaviside_is_a_half_at_zero_and_its_name_stays_free():
    x = np.array([[-2.0], [1.0], [1.5]])
    formula = Formula("heaviside*x*heaviside(x - 1)", 1, 1, {"heaviside": 4})
    assert formula.value(x).tolist() == [0, 2, 6]
    assert compiled(formula, x, 0).tolist() == [[0, 0], [2, 2], [6, 4]]
    assert constant("heaviside(0)") == 0.5


def test_a_force_field_has_its_derivatives_in_few_operations():
    symbols, random = sympy.symbols("x1:5"), np.random.default_rng(0)
    field = sum(
        int(random.integers(-9, 10)) * sympy.prod(monomial) / 7
        for degree in range(6)
        for monomial in itertools.combinations_with_replacement(symbols, degree)
    )
    rest = (symbols[0] - 100) ** 4 / 10**8 + symbols[1] * sympy.cos(symbols[3])
    formula = Formula(f"({field})/2 + {rest} + 2*({field})", 4, 1)
    entries, program = force_program(formula)
    slopes = [(5 * field / 2 + rest).diff(symbol) for symbol in symbols]
    parts = [5 * field / 2 + rest, *slopes, *(slopes[i].diff(symbols[j]) for i, j in entries)]
    x = random.normal(size=(9, 4))
    expected = np.array(sympy.lambdify(symbols, parts)(*x.T)).T

    assert len(entries) == 10
    np.testing.assert_allclose(program(x), expected, rtol=1e-11)
    np.testing.assert_allclose(compiled(formula, x, 0), expected, rtol=1e-11)
    assert len(program.program.instructions) < 200


@pytest.mark.parametrize("seed", range(4))
def test_long_formulas_compile_to_what_numpy_computes(seed):
    random, texts = np.random.default_rng(seed), ["x1", "x2", "x3", "t", "0.7"]
    forms = "sin({}) cos({}) tanh({}) exp(-({})^2) atan({}) abs({}) max({},{}) atan2({},2+({})^2)"
    forms += " (1+({})^2)^0.3 sqrt(1+({})^2) ({})/(2+cos({})) ({})*({}) 3*({})-({}) ({})*heaviside({})"
    while len(texts) < 50:
        texts.append(
            random.choice(forms.split()).format(*random.choice([t for t in texts if len(t) < 99], 2))
        )
    formula, x = Formula("+".join(texts), 3, 1), random.normal(size=(11, 3))
    np.testing.assert_allclose(compiled(formula, x, 0.4), force_program(formula)[1](x, 0.4), 1e-11, 1e-12)


def test_a_polynomial_of_definitions_is_the_formula_written_out():
    random = np.random.default_rng(3)
    inner = {"r": "sqrt((1.3 + x - 0.4*y)^2 + (z + 0.2*x4)^2)", "c": "cos(x4 - 0.7*y + t) + r*z"}
    mixed = [f"{a:.2f}/r + {b:.2f}*c + {c:.2f}*x - 0.3" for a, b, c in random.normal(size=(4, 3))]
    names = [*(f"s[{k}]" for k in range(1, 5)), "y"]
    products = [each for n in (1, 2, 3, 4) for each in itertools.combinations_with_replacement(names, n)]
    text = " + ".join(f"{random.normal():.3f}*{'*'.join(each)}" for each in products) + " + t*tanh(x*r) + 2"
    formula = Formula(text, 4, 1, definitions=inner | {"s": mixed})
    for name, meaning in [*zip(names, mixed, strict=False), *reversed(inner.items())]:
        text = re.sub(rf"\b{re.escape(name)}(?!\w)", f"({meaning})", text)
    plain, x = Formula(text, 4, 1), random.normal(size=(37, 4)) * 0.3
    assert isinstance(gradient_program(formula), Chain)
    expected = force_program(plain)[1](x, 0.6)
    for found in (force_program(formula)[1](x, 0.6), compiled(formula, x, 0.6)):
        np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-10)
    np.testing.assert_allclose(compiled(formula, x, 0.6, hessian=False), expected[:, :5], 1e-10, 1e-10)
    origin, turn = random.normal(size=4) * 0.1, random.normal(size=(4, 3)) * 0.5
    turned = [substituted(each, origin, turn).evaluate(x[:, :3], 0.6)[2] for each in (formula, plain)]
    np.testing.assert_allclose(*turned, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(
    ("definitions", "message"),
    [
        ({"a": "b + x", "b": "y"}, "definition of a, b is not defined yet"),
        ({"a": "a + x"}, "a is not defined yet"),
        ({"a": "x +"}, "definition of a, the formula ends"),
        ({"a": "x", "y": "2"}, "'y' cannot name a definition"),
        ({"a": "x", "k": "2"}, "'k' cannot name a definition"),
        ({"a": ["x", "y"]}, "a is a list"),
    ],
)
def test_mistakes_in_definitions(definitions, message):
    with pytest.raises(JobError, match=message):
        Formula("a^2", 2, 1, {"k": 1.0}, definitions=definitions)


def test_a_job_takes_its_dimension_from_its_definitions():
    job = {
        "system": {"epsilon": 0.05, "mass": 2},
        "potential": {"kind": "formula", "definitions": {"d": "y - 1", "e": "d^2"}, "formula": "x^2 + 9*e"},
        "levels": {},
        "sampling": {"trajectories": 4, "replicas": 4},
    }
    assert fgsmpi.run(job)["levels"].value == pytest.approx([0.05, 0.15], rel=1e-3)


def test_a_polynomial_past_the_limit_on_the_degree_is_not_expanded():
    degree = limits.POLYNOMIAL_DEGREE
    assert Formula(f"x^{degree}", 1, 1.0).polynomial() == {(0,) * degree: 1.0}
    assert Formula(f"x * x^{degree}", 1, 1.0).polynomial() is None
