"""The monodromy matrix (A, B) of a block of coupled axes, and the root of det Z, Z = (A + iB)/2.

Coordinates are scaled so that γ = 1. To *anchor* a matrix is to multiply it by Z⁻¹ and move
sqrt det Z into a running product. Z is then I and the matrix has norm at most 2, however chaotic
the trajectory. Afterwards, a shear of norm s turns any vector Zv by at most the angle s. So while the angles
add up to less than π/2, Z keeps a positive definite Hermitian part. It then factorises without pivoting,
every pivot lies in the right half-plane, and the product of their principal roots is the continuous branch.

Drifts back and forth need not all count. Move them past the kicks: a kick of norm s, made when the drifts
since the anchor add up to the norm d, becomes a shear of norm s (1 + d²), and only the net drift remains.

A matrix is laid out as [panel][A or B][row][2 columns][real or imaginary][lane]. A *tile* is two
rows of a panel: a 2×2 complex matrix in each lane. An odd block is padded with an idle axis.
"""

import math
from typing import Any, NamedTuple

from fgsmpi.jit import WIDTH, Code, Complex, Int, Memory, Real
from fgsmpi.jit.target import QUICK_FMA

from .roots import RootProduct

REACH = 1.5
"""The most that the angles may add up to."""
# A kick that would need more anchors than this belongs to a trajectory that has escaped.
LARGEST_KICK = 4096.0
ENTRY = 2 * WIDTH
ROW = 2 * ENTRY
TILE = 2 * ROW
BAND = 6 if WIDTH == 8 else 2 if QUICK_FMA else 3
"""The rows of a panel that a kick holds in registers. AVX-512 has 32 of them, and AVX2 16."""
# In a block up to this size, the innermost loops are written out.
_UNROLLED = 6
_CORNERS = range(0, TILE, ENTRY)


class Blocks(NamedTuple):
    """All blocks of one size. Their Hessians are kept by bands of rows, and in a band column by column."""

    size: int
    bands: Any
    """Where each band's columns start in `columns`."""
    columns: Any
    """Those in which a band has entries."""
    sources: Any
    """(block, entry): where the entry is in a buffer of forces."""
    scales: Any
    """(block, entry): 1/sqrt(γ γ')."""
    mobility: Any
    """(block, axis): γ/μ, and after the last axis its largest value."""
    fields: Any
    """(block): where its triangle starts in a state."""
    matrices: Any
    """(vector of trajectories, block, matrix_length)."""
    hessian: Any
    scratch: Any


def matrix_length(size: int) -> int:
    """Doubles in a matrix, with two last vectors for the kicks' angle and the net drift."""
    return 4 * ((size + 1) // 2) ** 2 * ROW + 2 * WIDTH


def scratch_length(size: int) -> int:
    """Doubles to factorise in: Z, one row of A, and the pivots' inverses."""
    panels = (size + 1) // 2
    return (panels + 2) * panels * TILE


class MonodromyBlocks:
    """Emits the work on the blocks of one size. `root` points at a running product, in rows of lanes."""

    def __init__(self, code: Code, blocks: Blocks, lanes: int) -> None:
        self.code, self.blocks, self.size, self._lanes = code, blocks, blocks.size, lanes
        self._panels = (blocks.size + 1) // 2
        self._tile_row = self._to_b = self._panels * TILE
        self._panel = 2 * self._to_b
        self._spent = self._panels * self._panel
        self._dense = blocks.sources.shape[1] == blocks.size**2

    def each(self, lane: Int) -> Any:
        """Loop over the blocks of a vector of trajectories. Yields each one's number and matrix."""
        for block in self.code.range(self.blocks.fields.shape[0]):
            yield block, self.blocks.matrices.part(lane // WIDTH, block)

    def _entry(self, row: Any, column: Any) -> Any:
        return column // 2 * self._panel + row * ROW + column % 2 * ENTRY

    def copy_triangle(self, matrix: Memory, triangle: Memory, saving: bool) -> None:
        """Between a state and one lane of an anchored matrix."""
        field = self.code.variable(0)
        for row in self.code.range(self.size):
            for column in self.code.range(row, self.size):
                for part in range(2):
                    offset = self._entry(row, column) + part * WIDTH
                    if saving:
                        triangle[field.value + part] = matrix.double(offset)
                    else:
                        matrix[offset] = triangle.double(field.value + part)
                field.value += 2

    def complete(self, matrix: Memory) -> None:
        """Fill in an anchored matrix from A's upper triangle: A is symmetric, and B = i(A − 2)."""
        code, size = self.code, self.size

        def put(offset: Any, a: Complex, diagonal: float) -> None:
            matrix.put_complex(offset, a)
            matrix.put_complex(offset + self._to_b, Complex(-a.imag, a.real - 2 * diagonal))

        for row in code.range(size):
            put(self._entry(row, row), matrix.complex(self._entry(row, row)), 1.0)
            for column in code.range(row + 1, size):
                a = matrix.complex(self._entry(row, column))
                put(self._entry(row, column), a, 0.0)
                put(self._entry(column, row), a, 0.0)
            if size % 2:
                put(self._entry(row, size), code.complex(0), 0.0)
                put(self._entry(size, row), code.complex(0), 0.0)
        if size % 2:
            put(self._entry(size, size), code.complex(1), 1.0)
        matrix.put_complex(self._spent, code.complex(0))

    def _plus_products(self, tile: list[Complex], left: Memory, right: Memory, count: Any) -> list[Complex]:
        """tile + Σ left[k] right[k], over a row of tiles and a column of the scratch's tiles."""
        totals = [self.code.variable(entry) for entry in tile]
        for k in self.code.range(count):
            a, b = left + k * TILE, right + k * self._tile_row
            for inner in range(2):
                column = [a.complex(row * ROW + inner * ENTRY) for row in range(2)]
                for j in range(2):
                    factor = b.complex(inner * ROW + j * ENTRY)
                    for total, other in zip(totals[j::2], column, strict=True):
                        total.value = total.value.plus_product(other, factor)
        return [total.value for total in totals]

    def _eliminated(self, tile: list[Complex], tiles: Memory, column: Any) -> list[Complex]:
        """The tile of −L that belongs in this column of a row whose earlier ones are in `tiles`."""
        scratch = self.blocks.scratch
        a, b, c, d = self._plus_products(tile, tiles, scratch + column * TILE, column)
        e, f, g, h = _load(scratch + ((self._panels + 1) * self._tile_row + column * TILE))
        return [(x * y).plus_product(z, w) for x, z in ((a, b), (c, d)) for y, w in ((e, g), (f, h))]

    def factorise(self, matrix: Memory, root: Memory) -> None:
        """Multiply `root` by sqrt det Z, and leave −L, U and its pivots' negated inverses in the scratch."""
        code, scratch, pivots = self.code, self.blocks.scratch, RootProduct(self.code)

        def z_tile(row: Any, column: Any) -> list[Complex]:
            a = matrix + (column * self._panel + row * TILE)
            return [(a + b.times_i()) * 0.5 for a, b in zip(_load(a), _load(a + self._to_b), strict=True)]

        for row in code.range(self._panels):
            tiles = scratch + row * self._tile_row
            for column in code.range(row):
                _store(tiles + column * TILE, self._eliminated(z_tile(row, column), tiles, column))
            for column in code.range(row, self._panels):
                upper = self._plus_products(z_tile(row, column), tiles, scratch + column * TILE, row)
                _store(tiles + column * TILE, upper)
            a, b, c, d = _load(tiles + row * TILE)
            determinant = (a * d).plus_product(-b, c)
            pivots.include(determinant)
            scale = determinant.reciprocal()
            inverse = scratch + ((self._panels + 1) * self._tile_row + row * TILE)
            _store(inverse, [-d * scale, b * scale, c * scale, -a * scale])
        root.put_complex(0, root.complex(0, self._lanes) * pivots.value(), self._lanes)

    def anchor(self, matrix: Memory, root: Memory) -> None:
        code, scratch, panels = self.code, self.blocks.scratch, self._panels
        code.call(self.factorise, matrix, root)
        tiles = scratch + panels * self._tile_row
        for row in code.range(panels):
            for column in code.range(panels):
                a = _load(matrix + (column * self._panel + row * TILE))
                _store(tiles + column * TILE, self._eliminated(a, tiles, column))
            # The row now holds −A U⁻¹. The result is symmetric, so substitution stops at the diagonal.
            for later in code.range(panels - row):
                column = panels - 1 - later
                tile, below = tiles + column * TILE, scratch + ((column + 1) * self._tile_row + column * TILE)
                solved = self._plus_products(_load(tile), tile + TILE, below, later)
                _store(tile, solved)
                _store(matrix + (column * self._panel + row * TILE), [-entry for entry in solved])
        code.call(self.complete, matrix)

    def _each_band(self) -> Any:
        """Loop over the bands. Yields each one's first row, height, and range in `columns`."""
        whole, rest = divmod(self.size, BAND)
        for first, end, height in ((0, whole, BAND), (whole, whole + (rest > 0), rest)):
            for band in self.code.range(first, end):
                if self._dense:
                    yield band * BAND, height, band * self.size, self.size
                else:
                    start = self.blocks.bands.integer(band)
                    yield band * BAND, height, start, self.blocks.bands.integer(band + 1) - start

    def _gather_hessian(self, block: Int, forces: Memory, kick: Real) -> Real:
        """Copy −kick H into the order of use. Returns its largest row sum, which bounds its norm."""
        code, blocks, bound = self.code, self.blocks, self.code.variable(0.0)
        for _, height, start, count in self._each_band():
            sums = [code.variable(0.0) for _ in range(height)]
            sources, scales = (table.part(block) + start * BAND for table in (blocks.sources, blocks.scales))
            target = blocks.hessian + start * (BAND * WIDTH)
            for column in code.range(count, unroll=_UNROLLED):
                for row, total in enumerate(sums):
                    entry = column * height + row
                    value = forces[sources.integer(entry)] * (scales.scalar(entry) * -kick)
                    target[entry * WIDTH] = value
                    total.value += abs(value)
            for total in sums:
                bound.value = total.value.maximum(bound.value)
        return bound.value

    def _kick_panel(self, panel: Memory, width: int) -> None:
        """B += (−kick H) A in the panel's first `width` columns."""
        code, parts = self.code, range(0, width * ENTRY, WIDTH)
        for first, height, start, count in self._each_band():
            b, hessian = panel + (self._to_b + first * ROW), self.blocks.hessian + start * (BAND * WIDTH)
            totals = {
                (row, part): code.variable(b[row * ROW + part]) for row in range(height) for part in parts
            }
            for index in code.range(count, unroll=_UNROLLED):
                a = panel + (index if self._dense else self.blocks.columns.integer(start + index)) * ROW
                entries = hessian + index * (height * WIDTH)
                factors = [entries[row * WIDTH] for row in range(height)]
                for part in parts:
                    value = a[part]
                    for row, factor in enumerate(factors):
                        totals[row, part].value += factor * value
            for (row, part), total in totals.items():
                b[row * ROW + part] = total.value

    def _shear_panels(self, matrix: Memory, block: Int, drift: Real) -> None:
        """Kick by the gathered Hessian, and drift."""
        code, whole = self.code, self.size // 2
        mobility = self.blocks.mobility.part(block)
        for first, end, width in ((0, whole, 2), (whole, self._panels, 1)):
            for index in code.range(first, end):
                panel = matrix + index * self._panel
                self._kick_panel(panel, width)
                with code.when((abs(drift) > 0.0).any(), likely=True):
                    for row in code.range(self.size, unroll=_UNROLLED):
                        a, rate = panel + row * ROW, drift * mobility.scalar(row)
                        for part in range(0, width * ENTRY, WIDTH):
                            a[part] += rate * a[self._to_b + part]

    def shear(
        self, matrix: Memory, block: Int, forces: Memory, root: Memory, kick: Real, drift: Real
    ) -> None:
        """A kick and then a drift of one matrix, anchoring as often as they need."""
        code, hessian = self.code, self.blocks.hessian

        def piece(kick_norm: Real, drift_norm: Real, drift: Real) -> None:
            def after() -> Complex:
                before = matrix.complex(self._spent)
                return before + Complex(kick_norm * (1.0 + before.imag * before.imag), drift_norm)

            spent, drifted = after(), matrix[self._spent + WIDTH]
            with code.when((spent.real + abs(spent.imag).maximum(abs(drifted)) > REACH).any()):
                code.call(self.anchor, matrix, root)
            matrix.put_complex(self._spent, after())
            code.call(self._shear_panels, matrix, block, drift)

        def scale_hessian(factor: Real) -> None:
            for offset in code.range(0, hessian.shape[0], WIDTH):
                hessian[offset] *= factor

        strength = self._gather_hessian(block, forces, kick)
        drift_norm, zero = drift * self.blocks.mobility.scalar((block, self.size)), code.real(0.0)
        # A shear is exactly the product of its pieces, so one that is too long is split: kicks, then drifts.
        with code.when((strength + abs(drift_norm) > REACH).any(), likely=False):
            root[0] = (strength > LARGEST_KICK).choose(math.nan, root[0])
            kick_norm = (strength > LARGEST_KICK).choose(0.0, strength)
            kicks = (kick_norm.spread(Real.maximum) / REACH).whole_part() + 1
            scale_hessian(1.0 / kicks.real())
            for _ in code.range(kicks):
                piece(kick_norm / kicks.real(), zero, zero)
            drifts = (abs(drift_norm) / REACH).whole_part() + 1
            scale_hessian(zero)
            for _ in code.range(drifts):
                piece(zero, drift_norm / drifts.real(), drift / drifts.real())
            code.leave(0)
        piece(strength, drift_norm, drift)

    def include_root(self, matrix: Memory, root: Memory, rest: Memory) -> None:
        """Multiply `rest` by sqrt det Z; or `root`, by anchoring, if that would soon be due."""
        spent = matrix.complex(self._spent)
        with self.code.when((spent.real + abs(spent.imag) > REACH / 2).any()):
            self.code.call(self.anchor, matrix, root)
            self.code.leave(0)
        self.code.call(self.factorise, matrix, rest)

    def determinant_bound(self, matrix: Memory, block: Int, forces: Memory, kick: Real | None) -> Real:
        """At least |det Z|² after this kick: the mean of Z's squared singular values, to the power m."""
        code = self.code
        sums = [code.variable(0.0) for _ in range(4)]
        for panel in code.range(self._panels):
            for row in code.range(2 * self._panels):
                a = matrix + (panel * self._panel + row * ROW)
                for side in range(2):
                    z = a.complex(side * ENTRY) + a.complex(self._to_b + side * ENTRY).times_i()
                    sums[2 * side].value += z.real * z.real
                    sums[2 * side + 1].value += z.imag * z.imag
        mean: Any = (0.25 * sum(total.value for total in sums) - float(self.size % 2)) * (1 / self.size)
        if kick is not None:
            # |Av| ≤ 2|Zv| for every v, so a kick lengthens Zv by at most this factor.
            growth = 1.0 + self._gather_hessian(block, forces, kick)
            mean = mean * growth * growth
        power = mean
        for bit in f"{self.size:b}"[1:]:
            power = power * power * mean if bit == "1" else power * power
        return power


def _load(tile: Memory) -> list[Complex]:
    return [tile.complex(corner) for corner in _CORNERS]


def _store(tile: Memory, entries: list[Complex]) -> None:
    for corner, entry in zip(_CORNERS, entries, strict=True):
        tile.put_complex(corner, entry)
