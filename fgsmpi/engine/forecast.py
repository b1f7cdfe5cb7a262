"""The time that a running simulation has left."""

from .loop import Simulation
from .measurement import count_through

_SECONDS_A_PAIR = 3e-9
"""A guess, until a pair sum has been timed."""


def _likely_count(simulation: Simulation) -> int:
    """Where the run will end, if errors fall as the inverse root of the count."""
    tolerances, checks = simulation.plan.method.tolerances, simulation.plan.checks()
    excess = max((error / tolerances[name] for name, error in simulation.unmet.items()), default=0.0)
    return next(
        (count for count in checks if count >= max(simulation.count * excess**2, simulation.goal)), checks[-1]
    )


def _shares_of_round(simulation: Simulation) -> dict[str, float]:
    """By phase, how much of the present round is done."""
    plan, round_run = simulation.plan, simulation.round_run
    if not round_run:
        return {}
    place, pending = round_run.place, round_run.shard.pending
    part = 1 - pending.mean() if len(pending) else 0.0
    step = place.end if place.measuring else place.start + part * (place.end - place.start)
    shares = {
        "sample": 1.0 if place.end or place.measuring else part,
        "advance": step / max(plan.schedule.steps, 1),
    }
    for measurement in (measurement for measurement in plan.exchanging if measurement.phase not in shares):
        # Each ket of a pair sum meets the bras before it, so its work grows along the way.
        in_hand = part ** (1 + measurement.needs_whole_batches) * (measurement.name == place.measuring)
        shares[measurement.phase] = (
            count_through(measurement.pauses, round_run.whole_through) + in_hand
        ) / len(measurement.pauses)
    return shares


def seconds_left(simulation: Simulation) -> float:
    plan, spent, count = simulation.plan, simulation.pacer.timings, _likely_count(simulation)
    numbers = simulation.round_run.shard.round.numbers if simulation.round_run else range(0)
    shares, left = _shares_of_round(simulation), 0.0
    for phase in {"sample", "advance", *(measurement.phase for measurement in plan.exchanging)}:
        done = (
            (numbers.start if numbers else simulation.count) + len(numbers) * shares.get(phase, 0.0)
        ) / count
        if done > 0 and (phase != "pairs" or spent.get(phase, 0.0) > 0.5):
            left += spent.get(phase, 0.0) * (1 / done - 1)
        elif phase == "pairs":
            times = sum(len(m.pauses) for m in plan.exchanging if m.phase == phase)
            pairs = count * min(plan.ensemble.batch or count, count) / 2
            left += (1 - done) * times * pairs * _SECONDS_A_PAIR / simulation.team.size
    return max(left, 0.0)
