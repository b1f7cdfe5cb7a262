"""Molecular vibrations through ASE. ASE itself is imported only by the jobs that use it."""

from fgsmpi import hookimpl

from .options import MoleculeOptions

__all__ = ["MoleculeOptions"]

numerics_version = "0.1.0"
"""The package's version in which the plugin's numbers last changed."""


@hookimpl
def fgsmpi_potentials() -> dict[str, type]:
    return {"molecule": MoleculeOptions}
