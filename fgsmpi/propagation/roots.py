"""A product of principal square roots, for the price of one root."""

from fgsmpi.jit import WIDTH, Code, Complex, elementary


class RootProduct:
    """Π sqrt z is ± sqrt Π z. The sign changes each time the product passes the negative real axis."""

    def __init__(self, code: Code, width: int = WIDTH, headroom: float = 1.0) -> None:
        """The product is held divided by the square of `headroom`, a power of two, lest it overflow."""
        first, zero = (code.real(value, width) for value in (headroom**-2, 0))
        self._product, self._sign = code.variable(Complex(first, zero)), code.variable(zero)
        self._headroom = headroom

    def include(self, z: Complex) -> None:
        before = self._product.value
        self._product.value = after = before * z
        # It has passed if two numbers on one side of the axis have a product on the other.
        first, second = (factor.imag.bits() ^ after.imag.bits() for factor in (before, z))
        self._sign.value = (self._sign.value.bits() ^ first & second).as_real()

    def value(self) -> Complex:
        root, sign = elementary.principal_root(self._product.value), self._sign.value
        return root * sign.like(self._headroom).intrinsic("copysign", sign)
