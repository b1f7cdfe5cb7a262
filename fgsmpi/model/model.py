"""A job's problem, as both a method and a reference solver need it."""

import math
from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any, cast

import numpy as np
import tomli_w

from fgsmpi import Formula, Packets, Result, RunError, Setup, check_observable, check_potential
from fgsmpi.common.arrays import Floats
from fgsmpi.job.dataset_units import with_unit_names
from fgsmpi.job.definition import Job, plain
from fgsmpi.plugin_api import pulses
from fgsmpi.plugin_api.interruption import InterruptiblePotential
from fgsmpi.plugin_api.registry import BUILT_IN
from fgsmpi.result import as_exact
from fgsmpi.units.display import with_messages_in
from fgsmpi.version import __version__

from .checked_observable import CheckedObservable


class Model:
    probe: Packets
    """A few likely packets, on which plugins are tried before the run. A subclass sets this."""
    shorter_run = "an earlier time.stop"
    """What to advise where the run is too long."""
    quantities: Mapping[str, str] = {}
    """What the datasets that no observable describes are measured in."""

    def __init__(self, job: Job, setup: Setup, uses_hessian: bool = True) -> None:
        self.job, self.setup, self._uses_hessian = job, setup, uses_hessian
        self.potential = cast(InterruptiblePotential, setup.potential)
        self.observables: list[CheckedObservable] = []

    def _may_try(self, observable: CheckedObservable) -> bool:
        """The energy between packets needs a Hessian."""
        return self._uses_hessian or not getattr(observable.source, "is_energy", False)

    def check_plugins(self) -> None:
        """Warn of derivatives that are not those of the value, and of elements that are no operator's."""
        setup, checks = self.setup, {}
        if not isinstance(setup.potential.source, Formula):
            time = None if self.depends_on_time else 0.0
            tolerant = partial(check_potential, tolerance=5e-3, hessian=self._uses_hessian)
            checks[setup.potential.label] = partial(
                tolerant, setup.potential, setup, self.probe.position[:2], time
            )
        for observable in self.observables:
            if self.job.registry.find("observables", observable.kind).source != BUILT_IN and self._may_try(
                observable
            ):
                checks[observable.label] = partial(check_observable, observable.source, setup, self.probe)
        for label, check in checks.items():
            try:
                check()
            except AssertionError as error:
                setup.warnings.append(f"in {label}, {error}. Fix it before trusting this run.")
            except RunError:
                continue  # The run may never go where this check does; if it does, it says so.

    @cached_property
    def _potential_over_time(self) -> Floats | None:
        return pulses.scan(self.setup, self.probe.position[:2])

    @property
    def depends_on_time(self) -> bool:
        return self._potential_over_time is not None

    @cached_property
    def resolving_step(self) -> float:
        """The longest step that jumps over no pulse of the potential."""
        values = self._potential_over_time
        return math.inf if values is None else pulses.resolving_step(values, self.setup)

    def with_unit_names(self, result: Result) -> Result:
        named = with_unit_names(result, self.job, self.potential.energy_unit, self.quantities)
        return with_messages_in(named, self.job.output.units)

    def exact_result(self, solver: str, found: Any, notes: Any, warnings: Any, seconds: float) -> Result:
        """From a reference solver's observations. Where it is exact, their `stderr` is its whole error."""
        found = {name: each if each.why_unknown else as_exact(each) for name, each in found.items()}
        facts: Any = {"solver": solver, "versions": self.versions(), "timings": {"solve": seconds}}
        job, diagnostics = self.filled_job(None, None), {"time": np.zeros(0)}
        return self.with_unit_names(Result(found, job, True, diagnostics, (*warnings,), (*notes,), **facts))

    def closed_form(self) -> Result | None:
        """The whole result, if it needs no trajectories."""
        return None

    def versions(self) -> dict[str, str]:
        plugins = {name: version for name, version in self.job.registry.versions.items() if name != BUILT_IN}
        return {"fgs-mpi": __version__, **plugins}

    def filled_job(self, step: float | None, output_name: str | None) -> str:
        """TOML that repeats this run."""
        document = self.job.document()
        document["sampling"] |= {"power": self.setup.power} if self.job.initial else {}
        document["time"] |= {"step": step} if step else {}
        document["output"] |= {"file": output_name} if output_name else {}
        for table, observable in zip(document.get("observe", []), self.observables, strict=True):
            table |= observable.source.defaults
            if not table.keys() & {"times", "every"} and observable.times is not None:
                every = observable.source.every
                table |= {"every": every} if every else {"times": observable.times.tolist()}
        return tomli_w.dumps(plain(document))
