"""What the methods share that follow a state on one real surface."""

from fgsmpi import Result
from fgsmpi.engine import Method


class WavePacketMethod(Method):
    solvers = "split-step", "hagedorn"
    divides_by_norm = True

    def solve_exactly(self, solver: str | None, tolerance: float | None) -> Result:
        from fgsmpi.reference.solve import Reference  # Its imports take as long as a small job.

        return Reference(self, self.divides_by_norm).solve(solver, tolerance)
