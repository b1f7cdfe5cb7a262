"""Complete a job, once its potential has done what must be done only once."""

import dataclasses
from pathlib import Path
from typing import Any

from fgsmpi.extension.options import Component, Options
from fgsmpi.extension.setup import build
from fgsmpi.job.definition import Job
from fgsmpi.job.reader import complete
from fgsmpi.job.validation import Validator
from fgsmpi.parallel.team import Team

from .existing import Earlier


def prepare(job: Job, team: Team, earlier: Earlier | None = None) -> tuple[Job, dict[str, Any]]:
    """The complete job and its fingerprint.

    What a potential prepares need not come out the same twice. So rank 0 alone does it, an earlier
    run's findings are taken over, and the fingerprint has the keys as they were given.
    """
    given = job.potential
    if type(given.options).prepare is not Options.prepare:

        def validated(table: dict[str, Any]) -> Component:
            validator = Validator(job.registry, Path.cwd())
            component = validator.component("potentials", table, "potential")
            validator.raise_problems()
            assert component
            return component

        def prepared_table() -> dict[str, Any]:
            found = earlier.prepared_potential(job.fingerprint()) if earlier else {}
            return Component(
                given.kind, build("potential", validated(found | given.table()).options.prepare)
            ).table()

        job = dataclasses.replace(job, potential=validated(team.from_leader(prepared_table)))
    job = complete(job)
    return job, team.from_leader(dataclasses.replace(job, potential=given).fingerprint)
