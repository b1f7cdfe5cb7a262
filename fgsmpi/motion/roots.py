"""A product of principal square roots, for the price of one root."""

from fgsmpi.jit import elementary
from fgsmpi.jit.code import Code
from fgsmpi.jit.target import WIDTH
from fgsmpi.jit.vectors import Complex, Real


class RootProduct:
    """Π sqrt z is ± sqrt Π z. The sign changes each time the product passes the negative real axis."""

    def __init__(self, code: Code, width: int = WIDTH, headroom: float = 1.0) -> None:
        """The product is held divided by the square of `headroom`, a power of two, lest it overflow."""
        first, zero = (Real.broadcast(code.builder, value, width) for value in (headroom**-2, 0))
        self._product, self._sign = code.variable(Complex(first, zero)), code.variable(zero)
        self._headroom = headroom

    def include(self, z: Complex) -> None:
        before, builder = self._product.value, z.real.builder
        self._product.value = after = before * z
        # It has passed if two numbers on one side of the axis have a product on the other.
        sides = [builder.xor(factor.imag.bits(), after.imag.bits()) for factor in (before, z)]
        self._sign.value = z.real.with_bits(builder.xor(self._sign.value.bits(), builder.and_(*sides)))

    def value(self) -> Complex:
        sign = self._sign.value
        return elementary.principal_root(self._product.value) * sign.like(self._headroom).intrinsic(
            "copysign", sign
        )
