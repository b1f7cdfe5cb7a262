"""The three hooks. Each returns a mapping from kind names to Options classes."""

from collections.abc import Mapping

import pluggy

PROJECT = "fgsmpi"
hookspec = pluggy.HookspecMarker(PROJECT)
hookimpl = pluggy.HookimplMarker(PROJECT)


class Hooks:
    @hookspec
    def fgsmpi_potentials(self) -> Mapping[str, type] | None:
        """Kinds for `[potential]`."""

    @hookspec
    def fgsmpi_samplers(self) -> Mapping[str, type] | None:
        """Kinds for `[initial]`."""

    @hookspec
    def fgsmpi_observables(self) -> Mapping[str, type] | None:
        """Kinds for `[[observe]]`."""
