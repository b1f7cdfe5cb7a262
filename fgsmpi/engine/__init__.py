"""Plan a run, take its rounds of trajectories through time, and keep their sums.

The names here are those that a method is written with.
"""

# ruff: noqa: F401
from fgsmpi.parallel.team import Team
from fgsmpi.propagation.schedule import Schedule

from .ensemble import Ensemble
from .measurement import Exchanging, Findings, Measurement, Sums
from .method import Method
from .rounds import Round
from .shard import Chunk, Shard
