"""Say which of a number's two errors is the larger, and so what would help."""

import numpy as np

from fgsmpi.engine import Findings


def add_verdict(findings: Findings, remedy: str) -> None:
    """By the numbers that the user has asked for. `remedy` is what would lower the method's error, if any."""
    by_method: dict[bool, list[str]] = {}
    for name, found in findings.observations.items():
        peaks = found.peaks
        own, sampling = np.linalg.norm(found.method_error), np.linalg.norm(found.stderr)
        if len(peaks.get("energy_method_error", ())):
            own, sampling = (
                np.linalg.norm(peaks["energy_method_error"]),
                np.linalg.norm(peaks["energy_stderr"]),
            )
        if own >= 0 and sampling:
            by_method.setdefault(bool(own > sampling), []).append(f"'{name}'")
    limited, noisy = (", ".join(by_method.get(key, ())) for key in (True, False))
    if limited:
        more = f"more trajectories would help only {noisy}" if noisy else "more trajectories would be wasted"
        advice = f"; {remedy} would lower it" * bool(remedy)
        findings.note("method", f"the method's error is the larger for {limited}, so {more}{advice}")
    elif noisy:
        findings.note("method", "the sampling error is the larger, so more trajectories would help")
