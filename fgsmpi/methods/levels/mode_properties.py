"""What a potential whose axes are normal modes knows of them: Coriolis shifts and symmetry labels."""

from typing import Any

import numpy as np

from fgsmpi import RunError, Setup
from fgsmpi.common.arrays import Indices
from fgsmpi.plugin_api.guards import call, finite, shaped
from fgsmpi.propagation.normal_modes import NormalModes

from .perturbative import assigned_columns

_SAME_FREQUENCY, _SAME_MODE = 0.01, 0.9


def mode_properties(setup: Setup, modes: NormalModes, quanta: Indices) -> dict[str, Any]:
    """`coriolis` for each row of `quanta`, and `symmetry` for each mode, if the potential has them."""
    potential, found = setup.potential, dict[str, Any]()

    def ask(method: str, *arguments: Any) -> Any:
        own = getattr(potential.source, method, None)
        return own and call(potential.label, own, *arguments)

    # The search for the axes is spared where there is nothing to put in order.
    labels = ask("symmetry_labels")
    if labels is None and ask("coriolis_shifts", quanta[:1]) is None:
        return found
    if (axes := _axes_of(modes)) is None:
        setup.notes.append("no Coriolis shifts or symmetry labels: the axes are not this minimum's modes")
        return found
    if (shifts := ask("coriolis_shifts", quanta[:, np.argsort(axes)])) is not None:
        label = f"{potential.label}, for its coriolis_shifts,"
        found["coriolis"] = finite(label, shaped(label, shifts, (len(quanta),), real=True))
    if labels is not None:
        if np.shape(labels) != axes.shape or not all(isinstance(each, str) for each in labels):
            raise RunError(f"{potential.label} must return one string for each axis from symmetry_labels.")
        found["symmetry"] = [str(labels[axis]) for axis in axes]
    return found


def _axes_of(modes: NormalModes) -> Indices | None:
    """The axis that each mode lies along. None if a mode is a mixture, other than of degenerate axes."""
    if modes.vectors is None:
        return np.arange(len(modes.frequencies))
    weights = modes.vectors.T**2
    axes = assigned_columns(weights)
    alike = np.abs(np.divide.outer(modes.frequencies, modes.frequencies) - 1) < _SAME_FREQUENCY
    return axes if np.all(np.sum(weights[:, axes] * alike, axis=1) > _SAME_MODE) else None
