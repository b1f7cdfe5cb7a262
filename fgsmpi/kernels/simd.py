"""The vectors of `vectors.py` as Numba types, so that kernels say what is vectorised.

Auto-vectorisation gives up silently, and cannot keep a tile of a matrix product in registers.
In a kernel, `+ - * /` work on vectors and mix with scalars. Offsets count doubles.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

from . import elementary
from .target import WIDTH
from .vectors import DOUBLE, VECTOR, Complex, Real

# What the annotations of kernels mean; Numba infers the types itself.
Pointer: TypeAlias = Any
Vector: TypeAlias = Any
Array: TypeAlias = Any


class _VectorType(types.Type):
    pass


REAL = _VectorType("fgsmpi.real_vector")
COMPLEX = _VectorType("fgsmpi.complex_vector")
POINTER = types.CPointer(types.float64)
_PAIR = ir.LiteralStructType([VECTOR, VECTOR])


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, VECTOR if kind == REAL else _PAIR)


def _wrap(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    """What an emitter sees of an argument: vectors, a pointer to an array's data, or an integer."""
    if kind == COMPLEX:
        return Complex(*(Real(builder, builder.extract_value(value, part)) for part in (0, 1)))
    if kind == REAL:
        return Real(builder, value)
    if isinstance(kind, types.Float):
        return Real.broadcast(builder, value)
    if isinstance(kind, types.Array):
        return context.make_array(kind)(context, builder, value).data
    return context.cast(builder, value, kind, types.int64) if isinstance(kind, types.Integer) else value


def _unwrap(context: Any, builder: Any, result: Any) -> Any:
    if isinstance(result, Complex):
        pair = builder.insert_value(ir.Constant(_PAIR, ir.Undefined), result.real.value, 0)
        return builder.insert_value(pair, result.imag.value, 1)
    if result is None:
        return context.get_dummy_value()
    return result.value if isinstance(result, Real) else result


def _lowering(emit: Callable[..., Any]) -> Callable[..., Any]:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        arguments = [_wrap(context, builder, *pair) for pair in zip(values, signature.args, strict=True)]
        return _unwrap(context, builder, emit(builder, *arguments))

    return lower


def _primitive(result: Any) -> Callable[[Callable[..., Any]], Any]:
    """Make `emit(builder, *arguments)` callable from kernels, without its first argument."""

    def register(emit: Callable[..., Any]) -> Any:
        def typer(a: Any, b: Any = None, c: Any = None, d: Any = None, e: Any = None) -> Any:
            return result

        def handle(*arguments: Any) -> None:
            raise TypeError(f"{emit.__name__} exists only inside kernels")

        type_callable(handle)(lambda context: typer)
        lower_builtin(handle, types.VarArg(types.Any))(_lowering(emit))
        return handle

    return register


def _register_operator(symbol: Any, operation: Callable[[Any, Any], Any]) -> None:
    def typer(left: Any, right: Any) -> Any:
        if not all(isinstance(side, _VectorType | types.Float) for side in (left, right)):
            return None
        return next((kind for kind in (COMPLEX, REAL) if kind in (left, right)), None)

    type_callable(symbol)(lambda context: typer)
    lower = _lowering(lambda builder, left, right: operation(left, right))
    for sides in ((_VectorType, _VectorType), (_VectorType, types.Float), (types.Float, _VectorType)):
        lower_builtin(symbol, *sides)(lower)


for _name in ("add", "sub", "mul", "truediv"):
    for _symbol in (_name, f"i{_name}"):
        _register_operator(getattr(operator, _symbol), getattr(operator, _name))


@_primitive(POINTER)
def at(builder: Any, memory: Any, offset: Any) -> Any:
    return builder.gep(memory, [offset])


@_primitive(REAL)
def load(builder: Any, memory: Any, offset: Any) -> Real:
    return Real.load(builder, memory, offset)


@_primitive(types.void)
def store(builder: Any, memory: Any, offset: Any, value: Real) -> None:
    value.store(memory, offset)


def _imaginary_offset(builder: Any, offset: Any, gap: Any) -> Any:
    return builder.add(offset, offset.type(WIDTH) if gap is None else gap)


@_primitive(COMPLEX)
def load_complex(builder: Any, memory: Any, offset: Any, gap: Any = None) -> Complex:
    """The imaginary parts lie `gap` after the real ones; by default, right behind them."""
    imag = Real.load(builder, memory, _imaginary_offset(builder, offset, gap))
    return Complex(Real.load(builder, memory, offset), imag)


@_primitive(types.void)
def store_complex(builder: Any, memory: Any, offset: Any, value: Complex, gap: Any = None) -> None:
    value.real.store(memory, offset)
    value.imag.store(memory, _imaginary_offset(builder, offset, gap))


@_primitive(REAL)
def broadcast(builder: Any, scalar: Real) -> Real:
    return scalar


@_primitive(REAL)
def lane_numbers(builder: Any, first: Real) -> Real:
    return first + Real(builder, ir.Constant(VECTOR, [float(lane) for lane in range(WIDTH)]))


@_primitive(COMPLEX)
def join(builder: Any, real: Real, imag: Real) -> Complex:
    return Complex(real, imag)


@_primitive(REAL)
def imag_part(builder: Any, z: Complex) -> Real:
    return z.imag


@_primitive(COMPLEX)
def times_i(builder: Any, z: Complex) -> Complex:
    return Complex(-z.imag, z.real)


@_primitive(COMPLEX)
def add_product(builder: Any, total: Complex, a: Complex, b: Complex) -> Complex:
    """total + a b, in four fused operations."""
    return Complex(
        total.real + a.real * b.real - a.imag * b.imag, total.imag + a.real * b.imag + a.imag * b.real
    )


@_primitive(COMPLEX)
def reciprocal(builder: Any, z: Complex) -> Complex:
    return Complex(z.real, -z.imag) * (1.0 / z.squared_modulus())


@_primitive(REAL)
def squared_modulus(builder: Any, z: Complex) -> Real:
    return z.squared_modulus()


@_primitive(COMPLEX)
def principal_root(builder: Any, z: Complex) -> Complex:
    return elementary.principal_root(z)


@_primitive(COMPLEX)
def cis(builder: Any, angle: Real) -> Complex:
    return elementary.cis(angle)


@_primitive(COMPLEX)
def exp_complex(builder: Any, z: Complex) -> Complex:
    return elementary.cis(z.imag) * elementary.exp(z.real)


@_primitive(REAL)
def magnitude(builder: Any, x: Real) -> Real:
    return abs(x)


@_primitive(REAL)
def if_above(builder: Any, x: Real, bound: Real, then: Real, otherwise: Real) -> Real:
    return x.if_above(bound, then, otherwise)


@_primitive(REAL)
def if_one_positive(builder: Any, x: Real, y: Real, then: Real) -> Real:
    """`then` in the lanes where just one of x and y is above zero, and zero elsewhere."""
    return x.choose(builder.xor(x.above(0.0), y.above(0.0)), then, 0.0)


@_primitive(types.float64)
def max_lanes(builder: Any, x: Real) -> Any:
    return x.reduced(lambda a, b: a.if_above(b, a, b))


FORCE_TYPE = ir.FunctionType(
    ir.IntType(64), [DOUBLE, DOUBLE.as_pointer(), DOUBLE.as_pointer(), ir.IntType(64), ir.IntType(64)]
)
"""status = force(time, positions, out, count, stride). Rows are `stride` apart; status 0 is success."""


@_primitive(types.int64)
def call_force(builder: Any, address: Any, time: Real, positions: Any, out: Any, extent: Any) -> Any:
    """Call the function at `address`; `extent` is the tuple (count, stride)."""
    function = builder.inttoptr(address, FORCE_TYPE.as_pointer())
    count, stride = (builder.extract_value(extent, index) for index in (0, 1))
    return builder.call(function, [time.lanes()[0], positions, out, count, stride])
