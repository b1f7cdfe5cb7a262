"""What a kind is told when it is built."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from fgsmpi.common.arrays import Floats
from fgsmpi.errors import JobError
from fgsmpi.units.messages import Message, in_units
from fgsmpi.units.quantities import WAVENUMBERS_PER_HARTREE

from .attributes import check_observable_attributes
from .checked import CheckedPotential, CheckedSampler
from .guards import call
from .options import Component, ObservableOptions, Options, defaults_of
from .registry import Registry


class _CopiedArray:
    """An attribute of which each reader gets a copy, so that `mass *= 2` in a plugin changes no run."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = f"_{name}"

    def __get__(self, holder: Any, owner: type | None = None) -> Floats:
        return self if holder is None else getattr(holder, self._name).copy()  # type: ignore[return-value]

    def __set__(self, holder: Any, value: Floats) -> None:
        setattr(holder, self._name, value)


class Setup:
    """The system. `potential` is there for samplers and observables, and `initial` for observables."""

    potential: CheckedPotential
    initial: CheckedSampler
    potential_table: Component | None = None
    """The job's own, with its options prepared."""
    mass = _CopiedArray()
    frozen_exponent = _CopiedArray()

    def __init__(
        self,
        dimension: int,
        epsilon: float,
        mass: Any = 1.0,
        frozen_exponent: Any = 1.0,
        power: float = 1.0,
        stop: float = 1.0,
    ) -> None:
        self.dimension = dimension
        self.epsilon = epsilon
        self.mass = self.per_axis(mass)
        self.frozen_exponent = self.per_axis(frozen_exponent)
        self.power = power
        self.stop = stop
        self.notes: list[str] = []
        """Append a line for the log and the result: a string, or a Message."""
        self.warnings: list[str] = []
        """Likewise, for a warning."""
        self._registry: Registry | None = None
        self._is_atomic = False
        self.output_units: Mapping[str, str] | None = None

    @property
    def width(self) -> Floats:
        """A packet's width sqrt(ε/γ), (m)."""
        return np.sqrt(self.epsilon / self.frozen_exponent)

    @property
    def is_atomic(self) -> bool:
        """Whether the job is in atomic units."""
        return self._is_atomic

    def per_axis(self, value: Any) -> Floats:
        """A PerAxis option as an array, (m)."""
        return np.broadcast_to(value, (self.dimension,)).astype(float)

    def in_energy_unit(self, energy: float | str) -> float:
        """A SpectralEnergy option as a number in the potential's `energy_unit`."""
        if not isinstance(energy, str):
            return energy
        return float(energy.split()[0]) * self.potential.per_energy_unit

    def energy_text(self, energy: float, digits: int = 4) -> str:
        """A value of V for a note: in the job's `output.units`, or else the potential's `energy_unit`."""
        unit = self.potential.energy_unit
        message = Message("", f"{{value:.{digits}g energy}}", value=energy, energy_unit=unit)
        return in_units(message, self.output_units)

    def frequency_text(self, frequency: float) -> str:
        """A vibration's angular frequency for a note: in cm⁻¹ if the job has units, whatever its others."""
        if self._is_atomic:
            return f"{frequency * WAVENUMBERS_PER_HARTREE:.4g} cm⁻¹"
        return self.energy_text(self.epsilon * frequency)

    def uniforms(self, count: int, dimension: int) -> Floats:
        """Evenly spread points in the unit cube, the same on every rank and with every seed."""
        from fgsmpi.sequences.streams import Streams

        return Streams(2**63, 1, dimension).points(np.zeros(count, np.int64), np.arange(count))

    def build_initial(self, state: Component | Mapping[str, Any]) -> CheckedSampler:
        """A sampler for an initial state of any kind: a Component, or a table as in a job."""
        component = state if isinstance(state, Component) else self._read("samplers", state)
        return CheckedSampler(component.kind, component.options.build(self), self.dimension, self.epsilon)

    def _read(self, family: str, table: Mapping[str, Any]) -> Component:
        self._registry = self._registry or Registry()
        keys = dict(table)
        entry = self._registry.find(family, keys.pop("kind"))
        read_potential = partial(self._read, "potentials")
        context = {"read_initial": partial(self._read, "samplers"), "read_potential": read_potential}
        options = entry.options.model_validate(keys, context=context)
        return Component(entry.kind, options)


def use_job(setup: Setup, job: Any) -> None:
    """Give it a job's own kinds, beside the installed ones, and that job's potential and units."""
    setup._registry, setup.potential_table = job.registry, job.potential
    setup.output_units = job.output.units
    setup._is_atomic = "atomic" in (job.system.units, defaults_of(job.potential.options).units)


def build(key: str, method: Any, *arguments: Any) -> Any:
    """Call a method of some options. Their refusal becomes a JobError that names `key`."""
    owner = getattr(method, "__self__", None)
    label = f"the plugin that [{key}] names" + f" ({type(owner).__name__})" * isinstance(owner, Options)
    try:
        returned = call(label, method, *arguments)
    except ValueError as error:
        raise JobError(f"{key}: {error}") from error
    if isinstance(owner, Options) and method == owner.prepare and not isinstance(returned, Options):
        raise JobError(f"{key}: prepare must return the options, or a copy of them, in {label}.")
    if isinstance(owner, ObservableOptions) and method == owner.build:
        check_observable_attributes(f"{key}: the observable '{owner.name}'", returned, arguments[0].dimension)
    return returned
