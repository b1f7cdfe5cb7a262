"""A kernel does what its Python says, or raises."""

import operator
import re

import numpy as np
import pytest

from fgsmpi.jit.routine import FLOATS, INDICES, ArrayOf, Routine
from fgsmpi.jit.target import WIDTH
from support import ROOT


def test_the_example_of_the_manual():
    (example,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs/kernels.md").read_text("utf-8"), re.S)
    exec(example, names := {})
    assert names["y"][20] == pytest.approx(3 * np.exp(-2))


@pytest.mark.parametrize("name", ["lt", "le", "eq", "ne", "ge", "gt"])
def test_comparisons_are_those_of_numpy(name):
    compare, x, out = getattr(operator, name), np.resize([-1, 5, 6, np.nan], WIDTH), np.zeros((3, WIDTH))

    def emit(code, data, n):
        x, out = data
        out[0, 0], out[1, 0] = compare(x[0], 5).choose(1.0, 0.0), (~compare(5, n)).count().real()
        with code.when(compare(n, 5)):
            out[2, 0] = 1.0

    routine = Routine(emit, (x, out), [int])
    for n in (-1, 5, 6):
        out[:] = 0
        routine(n)
        assert out.tolist() == [compare(x, 5).tolist(), [not compare(5, n)] * WIDTH, [compare(n, 5)] * WIDTH]


MISTAKES = {
    "if on a comparison": lambda code, n, x, k: 1 if n > 5 else 0,
    "if on an equality": lambda code, n, x, k: 1 if n == 0 else 0,
    "if on an Int": lambda code, n, x, k: 1 if n else 0,
    "if on a Real": lambda code, n, x, k: 1 if x[0] else 0,
    "if on a mask": lambda code, n, x, k: 1 if (x[0] != 0.0).any() else 0,
    "Python's max": lambda code, n, x, k: max(x[0], x[1]),
    "a Complex compared": lambda code, n, x, k: x.complex(0) == 0,
    "a variable without .value": lambda code, n, x, k: code.variable(0) == 0,
    "a fraction of an Int": lambda code, n, x, k: n * 0.5,
    "an Int and a Real": lambda code, n, x, k: x[0] + n,
    "doubles as integers": lambda code, n, x, k: x.integer(0),
    "integers as doubles": lambda code, n, x, k: k.scalar(0),
    "a double among integers": lambda code, n, x, k: k.store(0, x[0]),
}


@pytest.mark.parametrize("name", MISTAKES)
def test_a_mistake_in_a_kernel_raises(name):
    with pytest.raises(TypeError, match=r"kernel|as an integer"):
        Routine(lambda code, _, *arguments: MISTAKES[name](code, *arguments), None, [int, FLOATS, INDICES])


def test_a_value_cannot_leave_its_loop():
    def emit(code, _, n, x):
        for index in code.range(n):
            last = x[index]
        x[0] = last

    with pytest.raises(RuntimeError, match="does not dominate"):
        Routine(emit, None, [int, FLOATS])


def test_a_function_follows_the_shapes_of_each_call():
    def mark(rows):
        rows[1, 0] = 1.0

    def emit(code, x):
        for length in (WIDTH, 2 * WIDTH):
            code.call(mark, x.shaped(2, length))

    Routine(emit, x := np.zeros(4 * WIDTH), [])()
    assert x[::WIDTH].tolist() == [0, 1, 1, 0]


def double(code, _, x, offset):
    x[offset] *= 2.0


def test_a_call_checks_its_arguments():
    routine, x = Routine(double, None, [FLOATS, int]), np.ones(2 * WIDTH)
    for wrong in [(x.astype("f4"), 0), (x.astype(">f8"), 0), (x.astype(int), 0), (0, 0), (x, 0.0), (x, x)]:
        with pytest.raises(TypeError):
            routine(*wrong)
    for wrong in [(x,), (x, 0, 0)]:
        with pytest.raises(TypeError, match="takes 2 arguments"):
            routine(*wrong)
    with pytest.raises(ValueError, match="contiguous"):
        routine(x[::2], 0)
    for data, error in [(x.astype("f4"), TypeError), (x[::2], ValueError)]:
        with pytest.raises(error, match="a kernel needs"):
            Routine(double, data, [FLOATS, int])
    assert (x == 1).all()


def test_a_strided_array_needs_contiguous_rows():
    routine, x = Routine(double, None, [ArrayOf(float, strided=True), int]), np.ones((2, 2 * WIDTH))
    routine(x[:, :WIDTH], 2 * WIDTH)
    assert x[:, ::WIDTH].tolist() == [[1, 1], [2, 1]]
    with pytest.raises(ValueError, match="contiguous"):
        routine(x.T, 0)
