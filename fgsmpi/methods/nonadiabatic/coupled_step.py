"""The kernel of a whole step, which all rules share: velocity Verlet, the amplitudes, and perhaps a hop.

A step depends on a trajectory's columns alone, so a pause between two steps changes no bit.
"""

from collections.abc import Callable, Iterator
from typing import Any

from fgsmpi.jit import FLOATS, INDICES, WIDTH, Code, Int, Memory, Real, Routine

from .electrons import Electrons
from .lanes import MASH, Flow, Part


def compile_advance(flow: Flow) -> Routine:
    """advance(values, slopes, state, count, times, steps, marks, history, row length).

    The first two are the addresses of force functions. With no step, it diagonalises V where the nuclei are.
    """
    return Routine(_emit, flow, [int, int, FLOATS, int, FLOATS, int, INDICES, FLOATS, int])


class Nuclei(Part):
    def __init__(self, code: Code, flow: Flow) -> None:
        super().__init__(code, flow)
        self.electrons, self._axes, self._surfaces = Electrons(code, flow), flow.axes, flow.surfaces

    def _coordinates(self) -> Iterator[tuple[Any, Iterator[Int]]]:
        """A loop over the coordinates, each with a loop over its axes."""
        for group in self.code.range(self._surfaces.coordinate_count):
            yield group, self.code.range(self._axes.edges.integer(group), self._axes.edges.integer(group + 1))

    def _kicked(self, rows: Memory, axis: Int, slope: Real, half_step: Real) -> Real:
        x, p = self.column(rows, "position")[axis, 0], self.column(rows, "momentum")[axis, 0]
        return x.fused(self._axes.stiffness.scalar(axis), slope * self._axes.coupling.scalar(axis)).fused(
            -half_step, p
        )

    def locate(self, rows: Memory, lane: Int, half_step: Real | None = None) -> None:
        """Find the coordinates; with a `half_step`, after a kick and a drift."""
        position, momentum = self.column(rows, "position"), self.column(rows, "momentum")
        for group, axes in self._coordinates():
            total, slope = self.code.variable(0.0), self._surfaces.slopes[group, lane]
            for axis in axes:
                x = position[axis, 0]
                if half_step is not None:
                    momentum[axis, 0] = p = self._kicked(rows, axis, slope, half_step)
                    position[axis, 0] = x = (p * self._axes.inverse_mass.scalar(axis)).fused(
                        2.0 * half_step, x
                    )
                total.value = x.fused(self._axes.coupling.scalar(axis), total.value)
            self._surfaces.values[group, lane] = total.value

    def kick(self, rows: Memory, lane: Int, half_step: Real) -> None:
        for group, axes in self._coordinates():
            slope = self._surfaces.slopes[group, lane]
            for axis in axes:
                self.column(rows, "momentum")[axis, 0] = self._kicked(rows, axis, slope, half_step)

    def _squares(self, rows: Memory, name: str, factors: Memory) -> Real:
        """Σ factor × value²/2"""
        total = self.code.variable(0.0)
        for axis in self.code.range(factors.shape[0]):
            value = self.column(rows, name)[axis, 0]
            total.value += value * factors.scalar(axis) * value
        return 0.5 * total.value

    def decohere(self, rows: Memory, lane: Int, half_step: Real) -> None:
        self.electrons.decohere(rows, self._squares(rows, "momentum", self._axes.inverse_mass), half_step)

    def _drive(self, lane: Int) -> Real:
        """What the step's time alone has added to Σ D_ab V_ba."""
        tables, total = self._surfaces, self.code.variable(0.0)
        for row in self.code.range(tables.coordinate_count, tables.values.shape[0]):
            total.value += tables.weights[row, lane] * (tables.values[row, lane] - tables.earlier[row, lane])
        return total.value

    def hop(self, rows: Memory, lane: Int, half_step: Real) -> None:
        """Add λδ to the momentum, such that the energy is kept. The slopes hold the direction δ.

        If no λ does that, the momentum along δ is reversed; but not where δ is the velocity, nor under MASH
        if it points back already. A hop that is owed to V's change in time more than to the motion takes its
        energy from the field.
        """
        code, momentum, inverse_mass = self.code, self.column(rows, "momentum"), self._axes.inverse_mass
        active, target = self.column(rows, "active"), self.column(rows, "target")[0]

        def directions() -> Iterator[tuple[Int, Real, Real]]:
            for group, axes in self._coordinates():
                for axis in axes:
                    along = self._surfaces.slopes[group, lane] * self._axes.coupling.scalar(axis)
                    yield axis, along, (self.flow.switches.integer(2) > 0).choose(momentum[axis, 0], along)

        square, speed, motion = (code.variable(0.0) for _ in range(3))
        for axis, along, direction in directions():
            square.value += direction * inverse_mass.scalar(axis) * direction
            speed.value += direction * inverse_mass.scalar(axis) * momentum[axis, 0]
            motion.value += along * inverse_mass.scalar(axis) * momentum[axis, 0]
        a, b, tries = square.value, speed.value, target != active[0]
        gap = self.electrons.energy(rows, target) - self.electrons.energy(rows, active[0])
        if self.flow.is_driven:
            gap = (abs(self._drive(lane)) > abs(motion.value) * 2.0 * half_step).choose(0.0, gap)
        room = b * b - 2.0 * a * gap
        hops = tries & ((room > 0.0) | (gap == 0.0))
        blocked = tries & ~hops & (self.rule_is(MASH).choose(b, -1.0) < 0.0)
        reverses = blocked & ((self.flow.switches.integer(2) > 0).choose(0.0, 1.0) > 0.0)
        length = hops.choose(-2.0 * gap / (b + room.sqrt().intrinsic("copysign", b)), -2.0 * b / a)
        moves = (hops & (gap != 0.0)) | reverses
        for axis, _, direction in directions():
            momentum[axis, 0] = moves.choose(direction.fused(length, momentum[axis, 0]), momentum[axis, 0])
        active[0] = hops.choose(target, active[0])
        self.column(rows, "hops")[0] += hops.choose(1.0, 0.0)
        self.column(rows, "frustrated")[0] += blocked.choose(1.0, 0.0)

    def settle(self, rows: Memory, lane: Int) -> None:
        """Fill in the potential energy. Where that is not finite, the factor marks the trajectory as lost."""
        harmonic = self._squares(rows, "position", self._axes.stiffness)
        potential = harmonic + self.column(rows, "common")[0] + self.electrons.mean_energy(rows)
        self.column(rows, "potential")[0] = potential
        self.column(rows, "factor")[0] += 0.0 * potential


class Block(Part):
    """The trajectories that step together, in several vectors if V has functions."""

    def __init__(self, code: Code, flow: Flow, addresses: tuple[Int, Int], count: Int) -> None:
        super().__init__(code, flow)
        self.nuclei, self._addresses, self._count = Nuclei(code, flow), addresses, count
        self._electrons, self._surfaces = self.nuclei.electrons, flow.surfaces

    def vectors(self) -> Iterator[tuple[Memory, Int]]:
        for lane in self.code.range(0, self._count, WIDTH):
            yield self.flow.rows + lane * self.flow.rows.shape[1], lane

    def each(self, function: Callable[..., None], *arguments: Any) -> None:
        for rows, lane in self.vectors():
            self.code.call(function, rows, lane, *arguments)

    def _call(self, address: Int, time: Real, out: Memory) -> None:
        if self._surfaces.has_functions:
            status = self.code.call_address(address, time, self._surfaces.values, out, self._count)
            with self.code.when(status != 0, likely=False):
                self.code.leave(1)

    def _values(self, time: Real, buffer: Memory) -> None:
        self._call(self._addresses[0], time, buffer.part(self._surfaces.coordinate_count))

    def find_force(self, time: Real) -> None:
        self.each(self._electrons.weigh_force)
        self._call(self._addresses[1], time, self._surfaces.slopes)

    def diagonalise(self, time: Real, half_step: Real) -> None:
        self._values(time, self._surfaces.values)
        self.each(self._electrons.follow, half_step)

    def step(self, start: Real, end: Real) -> None:
        code, nuclei, half_step = self.code, self.nuclei, 0.5 * (end - start)
        self.each(nuclei.locate, half_step)
        self.diagonalise(end, half_step)
        self.find_force(end)
        self.each(nuclei.kick, half_step)
        tries = code.variable(0)
        for rows, _ in self.vectors():
            tries.value += (self.column(rows, "target")[0] != self.column(rows, "active")[0]).any().count()
        with code.when(tries.value > 0):
            self.each(self._electrons.weigh_hop)
            self._call(self._addresses[1], end, self._surfaces.slopes)
            if self.flow.is_driven:
                self._values(start, self._surfaces.earlier)
            self.each(nuclei.hop, half_step)
            self.find_force(end)
        with code.when(self.flow.switches.integer(1) > 0):
            self.each(nuclei.decohere, half_step)

    def copy(self, state: Memory, inward: bool) -> None:
        """Between the states and the lanes. Spare lanes repeat the last trajectory."""
        width, count = self.flow.columns.width, self._count
        for index in self.code.range((count + WIDTH - 1) // WIDTH * WIDTH if inward else count):
            row, place = state + index.minimum(count - 1) * width, (index // WIDTH, 0, index % WIDTH)
            lane = self.flow.rows + place
            for column in self.code.range(width):
                if inward:
                    lane[column * WIDTH] = row.double(column)
                else:
                    row[column] = lane.double(column * WIDTH)


def _emit(code: Code, flow: Flow, values: Int, slopes: Int, state: Memory, count: Int, *rest: Any) -> None:
    times, steps, marks, history, row_length = rest
    lanes, recorded = flow.rows.shape[0] * WIDTH, flow.columns.recorded
    for first in code.range(0, count, lanes):
        block = Block(code, flow, (values, slopes), (count - first).minimum(lanes))
        block.copy(state + first * flow.columns.width, inward=True)
        block.each(block.nuclei.locate)
        with code.when(steps == 0):
            block.diagonalise(times.scalar(0), code.real(0.0))
        with code.when(steps > 0):
            block.find_force(times.scalar(0))
        records = code.variable(0)
        for step in code.range(steps):
            block.step(times.scalar(step), times.scalar(step + 1))
            with code.when(marks.integer(step) > 0):
                block.each(block.nuclei.settle)
                for rows, lane in block.vectors():
                    record = history + (records.value * recorded * row_length + first + lane)
                    for column in code.range(recorded):
                        record[column * row_length] = rows[column * WIDTH]
                records.value += 1
        block.each(block.nuclei.settle)
        block.copy(state + first * flow.columns.width, inward=False)
