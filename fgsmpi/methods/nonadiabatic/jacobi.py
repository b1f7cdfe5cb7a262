"""Diagonalise a Hermitian matrix in each lane, by Jacobi rotations from the last step's eigenvectors.

That takes two or three sweeps, and keeps the eigenvectors' order and phases. A lane whose element is small
enough turns by exactly nothing, so no bit of a trajectory depends on which others share its vector.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fgsmpi.jit import WIDTH, Code, Complex, Int, Memory, Real, aligned_zeros

_ANGLE, _DRIVEN_ANGLE = 1e-5, 1e-9
"""Smaller rotations are left out. Their error does not add up, since each step starts from V itself. But a
weak field at resonance acts through just such rotations."""
_ROUNDING = 1e-13
"""Of the largest energy. Below that, an element would only mix degenerate states at random."""
_MOST_SWEEPS = 40
_UNROLLED = 16
_KEPT = 6
"""Numbers for a rotation: its cosine and sine, the three new elements among its pair, and that pair."""


@dataclass(frozen=True)
class Numbers:
    """Real or complex numbers in a kernel's memory, a vector for each part."""

    memory: Memory
    parts: int

    def __getitem__(self, index: Any) -> Any:
        offset = index * (self.parts * WIDTH)
        return self.memory.complex(offset) if self.parts == 2 else self.memory[offset]

    def __setitem__(self, index: Any, value: Any) -> None:
        offset = index * (self.parts * WIDTH)
        if self.parts == 2:
            self.memory.put_complex(
                offset, value if isinstance(value, Complex) else Complex(value, value.like(0.0))
            )
        else:
            self.memory[offset] = value

    def after(self, index: Any) -> "Numbers":
        return Numbers(self.memory + index * (self.parts * WIDTH), self.parts)


def conjugate(z: Any) -> Any:
    return Complex(z.real, -z.imag) if isinstance(z, Complex) else z


def real_part(z: Any) -> Real:
    return z.real if isinstance(z, Complex) else z


def multiply(
    code: Code, size: int, element: Callable[..., Any], vector: Numbers, put: Any, last: Any = None
) -> None:
    """put(i, Σⱼ element(i, j) vector[j]) for each i, or at least up to `last`. Rows go side by side."""
    length = -(-size // -(-size * vector.parts // WIDTH))

    def rows(first: Any, count: int) -> None:
        sums = [code.variable(code.complex(0j) if vector.parts == 2 else 0.0) for _ in range(count)]
        for j in code.range(size, unroll=2):
            z = vector[j]
            for i, total in enumerate(sums):
                a = element(first + i, j)
                total.value = (
                    total.value.plus_product(a, z) if isinstance(a, Complex) else total.value + z * a
                )
        for i, total in enumerate(sums):
            put(first + i, total.value)

    whole = size - size % length
    for first in code.range(0, whole if last is None else (last + 1).minimum(whole), length, unroll=1):
        rows(first, length)
    if whole < size:
        with code.when(code.integer(size if last is None else last) >= whole):
            rows(whole, size - whole)


class Tables(NamedTuple):
    size: int
    parts: int
    angle: float
    pairs: Any
    """(rotation, 2), in rounds within which no two share a state, so that the processor overlaps them."""
    rounds: Any
    """Where each round starts."""
    places: Any
    """(N, N): where an element, or its conjugate, is in `triangle`."""
    signs: Any
    """(N, N): −1 where that is the conjugate."""
    triangle: Any
    column: Any
    rotations: Any


def tables(size: int, parts: int, is_driven: bool) -> Tables:
    rows, columns = np.triu_indices(size)
    places = np.zeros((size, size), np.int64)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows)) * parts * WIDTH
    pairs = sorted(np.transpose(np.triu_indices(size, 1)).tolist(), key=lambda pair: sum(pair) % size)
    rounds = np.searchsorted([sum(pair) % size for pair in pairs], range(size + 1))
    signs = np.where(np.tri(size, k=-1), -1.0, 1.0)
    buffers = (aligned_zeros(count * parts * WIDTH) for count in (len(rows), size, size * _KEPT))
    angle = _DRIVEN_ANGLE if is_driven else _ANGLE
    return Tables(
        size, parts, angle, np.array(pairs, np.int64).reshape(-1, 2), rounds, places, signs, *buffers
    )


class Jacobi:
    def __init__(self, code: Code, tables: Tables) -> None:
        self.code, self._tables, self._size, self._parts = code, tables, tables.size, tables.parts

    def _at(self, row: Any, column: Any) -> Numbers:
        return Numbers(self._tables.triangle + self._tables.places.integer((row, column)), self._parts)

    def diagonalise(self, matrix: Memory, vectors: Memory, energies: Memory) -> None:
        """`vectors` holds one eigenvector after another: the last step's, and then the new ones."""
        code, size = self.code, self._size
        self._transform(Numbers(matrix, self._parts), Numbers(vectors, self._parts))
        largest, turned = code.variable(0.0), code.variable(1)
        for k in code.range(size):
            largest.value = abs(real_part(self._at(k, k)[0])).maximum(largest.value)
        floor = largest.value * largest.value * _ROUNDING**2
        for _ in code.range(_MOST_SWEEPS if size > 2 else 1):
            with code.when(turned.value > 0):
                turned.value = 0
                for turn in code.range(size if size > 2 else 1):
                    self._round(turn + (size == 2), Numbers(vectors, self._parts), floor, turned)
        for k in code.range(size):
            energies[k * WIDTH] = real_part(self._at(k, k)[0])

    def _transform(self, matrix: Numbers, vectors: Numbers) -> None:
        """The upper triangle of U†VU. A block may pass the diagonal, into places that later columns fill."""
        code, size, column = self.code, self._size, Numbers(self._tables.column, self._parts)
        for k in code.range(0, code.integer(size)):
            multiply(
                code, size, lambda i, j: matrix[i * size + j], vectors.after(k * size), column.__setitem__
            )

            def put(row: Any, value: Any, k: Int = k) -> None:
                self._at(row, k)[0] = value

            multiply(code, size, lambda i, j: conjugate(vectors[i * size + j]), column, put, k)

    def _round(self, number: Any, vectors: Numbers, floor: Real, turned: Any) -> None:
        """No rotation of a round changes another's angle. So the angles come first, and overlap."""
        code, tables, count = self.code, self._tables, self.code.variable(0)
        for index in code.range(tables.rounds.integer(number), tables.rounds.integer(number + 1)):
            p, q = tables.pairs.integer((index, 0)), tables.pairs.integer((index, 1))
            first, second, between = self._at(p, p), self._at(q, q), self._at(p, q)
            low, high, b = real_part(first[0]), real_part(second[0]), between[0]
            gap, square = high - low, b.squared_modulus() if self._parts == 2 else b * b
            turns = square > gap * gap * tables.angle**2 + floor
            with code.when(turns.any()):
                root, sign = (gap * gap + 4.0 * square).sqrt(), (gap < 0.0).choose(-1.0, 1.0)
                norm = 1.0 / (2.0 * root * (root + abs(gap))).sqrt()
                shift = turns.choose(0.5 * sign * (root - abs(gap)), 0.0)
                kept = Numbers(tables.rotations, self._parts).after(count.value * _KEPT)
                kept[0] = turns.choose((root + abs(gap)) * norm, 1.0)
                kept[1] = b * turns.choose(2.0 * sign * norm, 0.0)
                kept[2], kept[3], kept[4] = low - shift, high + shift, b * turns.choose(0.0, 1.0)
                kept[5] = index.real()
                count.value += 1
        turned.value += count.value
        for index in code.range(count.value):
            self._rotate(Numbers(tables.rotations, self._parts).after(index * _KEPT), vectors)

    def _rotate(self, kept: Numbers, vectors: Numbers) -> None:
        code, size, cosine, sine = self.code, self._size, real_part(kept[0]), kept[1]
        pair = real_part(kept[5]).whole_part()
        p, q = self._tables.pairs.integer((pair, 0)), self._tables.pairs.integer((pair, 1))

        def rotated(x: Any, y: Any) -> tuple[Any, Any]:
            return x * cosine - y * conjugate(sine), y * cosine + x * sine

        def upright(z: Any, row: Any, column: Int) -> Any:
            return (
                Complex(z.real, z.imag * self._tables.signs.scalar((row, column))) if self._parts == 2 else z
            )

        # This spoils the three elements among p and q, which are set afterwards.
        for k in code.range(size if size > 2 else 0, unroll=_UNROLLED):
            x, y = self._at(p, k), self._at(q, k)
            new = rotated(upright(x[0], k, p), upright(y[0], k, q))
            x[0], y[0] = upright(new[0], k, p), upright(new[1], k, q)
        self._at(p, p)[0], self._at(q, q)[0], self._at(p, q)[0] = kept[2], kept[3], kept[4]
        x, y = vectors.after(p * size), vectors.after(q * size)
        for k in code.range(size, unroll=_UNROLLED):
            x[k], y[k] = rotated(x[k], y[k])
