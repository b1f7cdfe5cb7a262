"""The electronic half of a step: carry the amplitudes to the new eigenvectors, choose a hop, and form D.

Over a step, c is multiplied by exp(−iV₁δt/2ε) exp(−iV₀δt/2ε), with V at its two ends.
"""

from collections.abc import Iterator
from typing import Any

from fgsmpi.jit import WIDTH, Code, Complex, Int, Memory, Real, elementary
from fgsmpi.sequences.uniforms import keyed_hash

from .jacobi import Jacobi, Numbers, conjugate, multiply
from .lanes import FEWEST_SWITCHES, MASH, MEAN_FIELD, Flow, Part
from .surfaces import Sparse

_DEGENERATE = 1e-24
"""A squared gap, relative to the squared energies, that is only rounding."""


class Electrons(Part):
    def __init__(self, code: Code, flow: Flow) -> None:
        super().__init__(code, flow)
        self._jacobi, self._surfaces = Jacobi(code, flow.jacobi), flow.surfaces

    def _work(self) -> list[Numbers]:
        return [Numbers(self.flow.work + k * self.size * 2 * WIDTH, 2) for k in range(4)]

    def amplitudes(self, rows: Memory) -> Numbers:
        return Numbers(self.column(rows, "amplitudes"), 2)

    def states(self) -> Iterator[tuple[Any, Real]]:
        """A loop over the eigenvectors: each one's number, and the same in every lane."""
        for k in self.code.range(self.size, unroll=2):
            yield k, self.code.integer(k).real()

    def pick(self, rows: Memory, state: Real, value: Any) -> Real:
        """value(k), for each lane's own k."""
        found = self.code.variable(0.0)
        for k, number in self.states():
            found.value = (state == number).choose(value(k), found.value)
        return found.value

    def energy(self, rows: Memory, state: Real) -> Real:
        return self.pick(rows, state, lambda k: self.column(rows, "energies")[k, 0])

    def _to_diabatic(self, rows: Memory, source: Memory, out: Memory) -> None:
        vectors, size = Numbers(self.column(rows, "vectors"), self.flow.jacobi.parts), self.size
        multiply(
            self.code,
            size,
            lambda i, k: vectors[k * size + i],
            Numbers(source, 2),
            Numbers(out, 2).__setitem__,
        )

    def _to_adiabatic(self, rows: Memory, source: Memory, out: Memory) -> None:
        vectors, size = Numbers(self.column(rows, "vectors"), self.flow.jacobi.parts), self.size
        put = Numbers(out, 2).__setitem__
        multiply(self.code, size, lambda k, i: conjugate(vectors[k * size + i]), Numbers(source, 2), put)

    def _component(self, rows: Memory, state: Real, out: Memory) -> None:
        """The part of c along one eigenvector, in the diabatic basis."""
        alone = self._work()[3]
        for k, number in self.states():
            alone[k] = self.amplitudes(rows)[k] * (state == number).choose(1.0, 0.0)
        self.code.call(self._to_diabatic, rows, alone.memory, out)

    def _turn(self, rows: Memory, angle: Real) -> None:
        amplitudes, energies = self.amplitudes(rows), self.column(rows, "energies")
        # A common phase changes nothing, so the first state keeps its own.
        for k in self.code.range(1, self.size):
            amplitudes[k] = amplitudes[k] * elementary.cis((energies[0] - energies[k, 0]) * angle)

    def _sum(self, terms: Sparse, row: Any, source: Memory, start: Any = 0.0) -> Real:
        total = self.code.variable(start)
        for term in self.code.range(terms.starts.integer(row), terms.starts.integer(row + 1)):
            total.value += source[terms.offsets.integer(term)] * terms.coefficients.scalar(term)
        return total.value

    def _assemble(self, rows: Memory, lane: Int) -> None:
        tables, last = self._surfaces, self._surfaces.elements.shape[0] - 1

        def element(index: Any) -> Real:
            return self._sum(tables.forward, index, tables.values + lane, tables.constants.scalar(index))

        for index in self.code.range(last):
            a, b, part = (tables.elements.integer((index, k)) for k in range(3))
            tables.matrix[a, b, part, 0] = value = element(index)
            tables.matrix[b, a, part, 0] = value * (1 - 2 * part).real()
        self.column(rows, "common")[0] = element(last)

    def follow(self, rows: Memory, lane: Int, half_step: Real) -> None:
        """Once the nuclei have moved. Leaves the state that each lane would hop to as its target."""
        code, amplitudes, (diabatic, own, carried, _) = self.code, self.amplitudes(rows), self._work()
        angle, active = half_step * self.flow.inverse_epsilon.scalar(0), self.column(rows, "active")[0]
        self.column(rows, "target")[0] = active
        self._assemble(rows, lane)
        code.call(self._turn, rows, angle)
        code.call(self._to_diabatic, rows, amplitudes.memory, diabatic.memory)
        with code.when(self.rule_is(FEWEST_SWITCHES)):
            code.call(self._component, rows, active, own.memory)
        self._jacobi.diagonalise(
            self._surfaces.matrix, self.column(rows, "vectors"), self.column(rows, "energies")
        )
        code.call(self._to_adiabatic, rows, diabatic.memory, amplitudes.memory)
        with code.when(self.rule_is(FEWEST_SWITCHES)):
            code.call(self._to_adiabatic, rows, own.memory, carried.memory)
            self._switch(rows, carried)
        code.call(self._turn, rows, angle)
        with code.when(self.rule_is(MASH)):
            largest, target = code.variable(0.0), code.variable(active)
            for k, number in self.states():
                size = amplitudes[k].squared_modulus()
                target.value = (size > largest.value).choose(number, target.value)
                largest.value = size.maximum(largest.value)
            self.column(rows, "target")[0] = target.value

    def _switch(self, rows: Memory, carried: Numbers) -> None:
        """Share what the active state has lost among the others, by what flows to each from it alone.

        `carried` is what the step has made of its amplitude. One uniform number serves until it falls to a
        hop, which has the law of a fresh one at each step, but gives the same hops when the step is halved.
        """
        code, amplitudes, active = self.code, self.amplitudes(rows), self.column(rows, "active")[0]
        luck = self.column(rows, "luck")

        def flux(k: Any, number: Real) -> Real:
            return (active == number).choose(0.0, (amplitudes[k] * conjugate(carried[k])).real)

        before, net, outward = (code.variable(0.0) for _ in range(3))
        for k, number in self.states():
            before.value += carried[k].squared_modulus()
            net.value += (flow := flux(k, number))
            outward.value += flow.maximum(0.0)
        loss = 1.0 - self.pick(rows, active, lambda k: amplitudes[k].squared_modulus()) / before.value
        chance = (net.value > 1e-14 * before.value).choose(loss * outward.value / net.value, 0.0).maximum(0.0)
        tries = luck[0] < chance
        luck[0] = (luck[0] - chance) / (1.0 - chance)
        with code.when(tries.any(), likely=False):
            key = self.column(rows, "key")
            bits = key[0].bits()
            new = [
                (keyed_hash(bits, bits.like(k)) >> 12 | 1023 << 52).as_real() - (1 - 2.0**-53)
                for k in (1, 2, 3)
            ]
            key[0], luck[0] = tries.choose(new[0], key[0]), tries.choose(new[1], luck[0])
            left, target = code.variable(new[2] * outward.value), code.variable(active)
            for k, number in self.states():
                flow = flux(k, number).maximum(0.0)
                target.value = (tries & (left.value > 0.0) & (flow > 0.0)).choose(number, target.value)
                left.value -= flow
            self.column(rows, "target")[0] = target.value

    def _add_form(self, left: Memory, right: Memory, factor: Real) -> None:
        """To D, such that Σ D_ab V_ba gains factor × Re⟨left|V|right⟩."""
        tables, bra, ket = self._surfaces, Numbers(left, 2), Numbers(right, 2)
        ends = 0, tables.real_count, tables.elements.shape[0] - 1
        for part in (0, 1):
            for index in self.code.range(ends[part], ends[part + 1]):
                a, b = tables.elements.integer((index, 0)), tables.elements.integer((index, 1))
                upper, lower = conjugate(bra[a]) * ket[b], conjugate(bra[b]) * ket[a]
                form = (lower - upper).imag if part else (upper + lower).real * (a == b).choose(0.5, 1.0)
                tables.density[index, 0] += form * factor

    def _reset(self, diagonal: Real, trace: float) -> None:
        tables, last = self._surfaces, self._surfaces.elements.shape[0] - 1
        for index in self.code.range(last):
            on_diagonal = tables.elements.integer((index, 0)) == tables.elements.integer((index, 1))
            tables.density[index, 0] = on_diagonal.choose(diagonal, 0.0)
        tables.density[last, 0] = trace

    def _weigh_features(self, lane: Int) -> None:
        tables = self._surfaces
        for feature in self.code.range(tables.weights.shape[0]):
            tables.weights[feature, lane] = self._sum(tables.backward, feature, tables.density)

    def weigh_force(self, rows: Memory, lane: Int) -> None:
        code, gain, (vector, alone, *_) = self.code, self.flow.numbers.scalar(0), self._work()
        for k, number in self.states():
            amplitude, is_active = self.amplitudes(rows)[k], self.column(rows, "active")[0] == number
            mean = self.rule_is(MEAN_FIELD)
            alone[k] = Complex(
                mean.choose(amplitude.real, is_active.choose(1.0, 0.0)), mean.choose(amplitude.imag, 0.0)
            )
        code.call(self._to_diabatic, rows, alone.memory, vector.memory)
        self._reset((1.0 - gain) * (1 / self.size), 1.0)
        code.call(self._add_form, vector.memory, vector.memory, gain)
        code.call(self._weigh_features, lane)

    def weigh_hop(self, rows: Memory, lane: Int) -> None:
        """For the direction of a hop from a to b. With d_ka = ⟨k|∇V|a⟩/(E_a − E_k), it is Re[c̄_b d_ba c_a]
        for fewest switches. For MASH it is Σₖ Re[c̄ₖ d_ka c_a − c̄ₖ d_kb c_b], along which
        |c_a|² − |c_b|² grows."""
        code, (left, right, *_) = self.code, self._work()
        active, target = self.column(rows, "active")[0], self.column(rows, "target")[0]
        self._reset(code.real(0.0), 0.0)
        with code.when(self.rule_is(FEWEST_SWITCHES)):
            code.call(self._component, rows, target, left.memory)
            code.call(self._component, rows, active, right.memory)
            code.call(self._add_form, left.memory, right.memory, 1.0)
        with code.when(self.rule_is(MASH)):
            code.call(self._add_growth, rows, active, 1.0)
            code.call(self._add_growth, rows, target, -1.0)
        code.call(self._weigh_features, lane)

    def _add_growth(self, rows: Memory, state: Real, sign: Real) -> None:
        (left, right, scaled, _), energy = self._work(), self.energy(rows, state)
        for k, _ in self.states():
            gap = energy - self.column(rows, "energies")[k, 0]
            inverse = (gap * gap > energy * energy * _DEGENERATE).choose(1.0 / gap, 0.0)
            scaled[k] = self.amplitudes(rows)[k] * inverse
        self.code.call(self._to_diabatic, rows, scaled.memory, left.memory)
        self.code.call(self._component, rows, state, right.memory)
        self.code.call(self._add_form, left.memory, right.memory, sign)

    def decohere(self, rows: Memory, kinetic: Real, half_step: Real) -> None:
        """Granucci and Persico's damping of the other states, with τ = ε (1 + C/T)/|E − E_active|."""
        amplitudes, active = self.amplitudes(rows), self.column(rows, "active")[0]
        share = (kinetic / (kinetic + self.flow.numbers.scalar(1))).maximum(0.0)
        rate, energy = half_step * self.flow.inverse_epsilon.scalar(0) * share, self.energy(rows, active)
        lost, own = (
            self.code.variable(0.0),
            self.pick(rows, active, lambda k: amplitudes[k].squared_modulus()),
        )
        for k, _ in self.states():
            damping = elementary.exp(-abs(self.column(rows, "energies")[k, 0] - energy) * rate)
            lost.value += amplitudes[k].squared_modulus() * (1.0 - damping * damping)
            amplitudes[k] = amplitudes[k] * damping
        growth = (own > 0.0).choose((1.0 + lost.value / own).sqrt(), 1.0)
        for k, number in self.states():
            amplitudes[k] = amplitudes[k] * (active == number).choose(growth, 1.0)

    def mean_energy(self, rows: Memory) -> Real:
        """Σ D_ab V_ba, without V's common part."""
        gain, total = self.flow.numbers.scalar(0), self.code.variable(0.0)
        for k, number in self.states():
            mean = gain * self.amplitudes(rows)[k].squared_modulus() + (1.0 - gain) * (1 / self.size)
            share = self.rule_is(MEAN_FIELD).choose(
                mean, (self.column(rows, "active")[0] == number).choose(1.0, 0.0)
            )
            total.value += share * self.column(rows, "energies")[k, 0]
        return total.value
