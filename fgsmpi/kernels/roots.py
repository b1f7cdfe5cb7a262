"""A product of principal square roots, for the price of one root."""

from . import elementary
from .code import Code
from .vectors import Complex, Real


class RootProduct:
    """Π sqrt z is ± sqrt Π z. The sign changes each time the product passes the negative real axis."""

    def __init__(self, code: Code) -> None:
        self._product, self._sign = code.variable(code.complex(1)), code.variable(1.0)

    def include(self, z: Complex) -> None:
        before, builder = self._product.value, z.real.builder
        self._product.value = after = before * z
        # It has passed if two numbers on one side of the axis have a product on the other.
        sides = [builder.xor(factor.imag.bits(), after.imag.bits()) for factor in (before, z)]
        self._sign.value = z.real.with_bits(builder.xor(self._sign.value.bits(), builder.and_(*sides)))

    def parts(self) -> tuple[Complex, Real]:
        """Π z, and the factor ±1 of its principal root."""
        sign = self._sign.value
        return self._product.value, sign.like(1.0).intrinsic("copysign", sign)

    def value(self) -> Complex:
        product, sign = self.parts()
        return elementary.principal_root(product) * sign
