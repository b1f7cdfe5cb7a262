"""Prepare a job whose state may start on another surface, and settle the defaults of that start.

A molecule's options may have three methods for this, each of which returns a copy of them:
`as_start_for(final)`, `about(first)` before they are prepared, and `seen_from(first)` afterwards.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from fgsmpi import Component
from fgsmpi.job.definition import Job
from fgsmpi.model.harmonic_wells import is_quadratic, require_related, suited_alignment
from fgsmpi.observables.bands.transition import TransitionOptions
from fgsmpi.parallel.team import Team
from fgsmpi.plugin_api.setup import build
from fgsmpi.states.vibration import VibrationOptions


def _has_band(job: Job) -> bool:
    return any(isinstance(entry.options, TransitionOptions) for entry in job.observe)


def _with_keys(component: Any, **keys: Any) -> Component:
    return Component(component.kind, component.options.model_copy(update=keys))


def _asked(place: str, component: Component, method: str, other: Component) -> Component:
    if not hasattr(component.options, method):
        return component
    return Component(component.kind, build(place, getattr(component.options, method), other.options))


def with_both_prepared(job: Job, prepared: Callable[..., Component], team: Team) -> Job:
    start: Any = job.initial and job.initial.options
    if not isinstance(first := getattr(start, "potential", None), Component):
        return replace(job, potential=prepared(job.potential, "potential"))
    is_vibration = isinstance(start, VibrationOptions)
    if is_vibration and (start.anharmonic or (start.anharmonic is None and _has_band(job))):
        first = _asked("initial.potential", first, "as_start_for", job.potential)
    first = prepared(first, "initial.potential")
    final = _asked("potential", job.potential, "about", first)
    # What was found about another initial minimum would be wrong, and the keys do not show that.
    final = prepared(final, "potential", final.options is job.potential.options)
    keys: dict[str, Any] = {"potential": first}
    if is_vibration and start.alignment is None:
        alignment = team.from_leader(
            lambda: build("initial.potential", suited_alignment, first, final, _has_band(job))
        )
        keys |= {"alignment": alignment} if alignment != "rigid" else {}
    initial = _with_keys(job.initial, **keys)
    alignment = getattr(initial.options, "alignment", None) if is_vibration else None
    build("initial.potential", require_related, first, final, alignment or "rigid")
    if _has_band(job) and hasattr(final.options, "seen_from"):
        found = team.from_leader(lambda: _asked("potential", final, "seen_from", first).options.__dict__)
        final = _with_keys(final, **found)
    return replace(job, initial=initial, potential=final)


def with_its_start(job: Job) -> tuple[Job, dict[str, Any]]:
    """The complete job with `initial.anharmonic` settled; and the start's keys for the fingerprint.

    Those are None where the state is the harmonic one, rigidly aligned, as in jobs that had no such keys.
    """
    start = job.initial and job.initial.options
    if not isinstance(start, VibrationOptions):
        return job, {}
    anharmonic = start.anharmonic
    if anharmonic or (anharmonic is None and _has_band(job)):
        setup = job.setup()
        anharmonic = anharmonic or not build("potential", is_quadratic, job.potential, setup)
        job = replace(job, initial=_with_keys(job.initial, anharmonic=anharmonic))
        anharmonic = anharmonic and not build(
            "initial", is_quadratic, start.potential or job.potential, setup
        )
    alignment = None if start.alignment == "rigid" else start.alignment
    return job, {"initial.anharmonic": anharmonic or None, "initial.alignment": alignment}
