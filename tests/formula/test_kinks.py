"""Kinks and jumps are told from switches that leave V twice differentiable."""

import numpy as np
import pytest

from fgsmpi import Formula
from fgsmpi.formula.kinks import switching_program

POINTS = np.array([[1.0, 0.4], [1.1, 0.3]])


@pytest.mark.parametrize(
    "text",
    [
        "abs(x - 0.3) + 50*y^2",
        "max(0, x - 0.3)^2",
        "min(x^2, (x - 0.6)^2) + y",
        "0.1*heaviside(0.3 - x) + x^2",
        "sqrt((x - 0.3)^2)",
        "sqrt(x^2 - 0.6*x + 0.09)",
        "((x - 0.3)^2)^0.75",
        "abs(x - 0.3)^1.5",
        "(x - 0.3)*abs(x - 0.3)",
        "sqrt(1 - cos(x - 0.3))",
        "heaviside(t - 4)*abs(x - 0.3) + abs(y)^3",
        "atan2(x - 0.3, y - 1)",
    ],
)
def test_a_kink_is_crossed_where_it_lies(text):
    path = np.column_stack([np.linspace(-0.95, 0.95, 20), np.linspace(-0.5, 0.5, 20)])
    values = switching_program(Formula(text, 2, 0.1), POINTS, 5.0)(path, 5.0)
    assert np.flatnonzero((values[1:] * values[:-1] < 0).any(axis=1)).tolist() == [12]


@pytest.mark.parametrize(
    "text",
    [
        "x^2 + cos(y)",
        "abs(x)^3",
        "1000 + abs(x - y)^2.5",
        "abs(x)^2",
        "x^2*abs(x)",
        "max(0, x)^3 + min(0, y - 2)^4",
        "heaviside(x - 1)*(x - 1)^3",
        "heaviside(2 - x)*(1 + cos(pi*x/2))^2",
        "sqrt(x^2)^3",
        "sqrt(x^4)",
        "-1/sqrt(x^2 + 0.01)",
        "(sqrt(x^2 + y^2) - 1)^2",
        "cos(3*atan2(y, x))",
        "x*heaviside(t - 1) + abs(sin(t))*y",
    ],
)
def test_a_twice_differentiable_formula_has_no_kink(text):
    assert switching_program(Formula(text, 2, 0.1), POINTS, 5.0) is None
