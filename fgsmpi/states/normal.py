"""Normal numbers from uniform ones, without the time that importing scipy.special takes.

The rational approximations, good to 1e-16, are those of M. J. Wichura's Algorithm AS 241 (Applied
Statistics 37, 477, 1988). Each is a numerator and a denominator, in falling powers.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

# fmt: off
_MIDDLE = (
    (2509.0809287301227, 33430.57558358813, 67265.7709270087, 45921.95393154987,
     13731.69376550946, 1971.5909503065513, 133.14166789178438, 3.3871328727963665),
    (5226.495278852854, 28729.085735721943, 39307.89580009271, 21213.794301586597,
     5394.196021424751, 687.1870074920579, 42.31333070160091, 1.0),
)
_TAIL = (
    (0.0007745450142783414, 0.022723844989269184, 0.2417807251774506, 1.2704582524523684,
     3.6478483247632045, 5.769497221460691, 4.630337846156546, 1.4234371107496835),
    (1.0507500716444169e-09, 0.0005475938084995345, 0.015198666563616457, 0.14810397642748008,
     0.6897673349851, 1.6763848301838038, 2.053191626637759, 1.0),
)
_FAR_TAIL = (
    (2.0103343992922881e-07, 2.7115555687434876e-05, 0.0012426609473880784, 0.026532189526576124,
     0.29656057182850487, 1.7848265399172913, 5.463784911164114, 6.657904643501103),
    (2.0442631033899397e-15, 1.421511758316446e-07, 1.8463183175100548e-05, 0.0007868691311456133,
     0.014875361290850615, 0.1369298809227358, 0.599832206555888, 1.0),
)
# fmt: on
_NUMBERS_IN_CACHE = 2**13


def _polynomial(x: Any, coefficients: Sequence[float]) -> Any:
    total = x * coefficients[0]
    for coefficient in coefficients[1:-1]:
        total += coefficient
        total *= x
    total += coefficients[-1]
    return total


def _ratio(x: Any, polynomials: Sequence[Sequence[float]]) -> Any:
    return _polynomial(x, polynomials[0]) / _polynomial(x, polynomials[1])


def normal_quantiles(u: Any) -> Any:
    """The standard normal distribution's quantile of each number in (0, 1)."""
    flat = np.ravel(u)
    centred = flat - 0.5
    tails = np.flatnonzero(np.abs(centred) > 0.425)
    depth = np.sqrt(-np.log(np.minimum(flat[tails], 1 - flat[tails])))
    sizes = _ratio(depth - 1.6, _TAIL)
    if (far := depth > 5).any():
        sizes[far] = _ratio(depth[far] - 5, _FAR_TAIL)
    signed = np.copysign(sizes, centred[tails])
    for start in range(0, len(flat), _NUMBERS_IN_CACHE):
        some = centred[start : start + _NUMBERS_IN_CACHE]
        some *= _ratio(0.180625 - some * some, _MIDDLE)
    centred[tails] = signed
    return centred.reshape(np.shape(u))
