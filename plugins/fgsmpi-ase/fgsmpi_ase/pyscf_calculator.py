"""Hartree–Fock and DFT through PySCF, as an ASE calculator that gives the dipole with the forces."""

import warnings
from typing import Any

from ase import Atoms, units
from ase.calculators.calculator import CalculationFailed, Calculator, all_changes
from pyscf import dft, gto, scf  # type: ignore[import, unused-ignore]
from pyscf.lib.exceptions import BasisNotFoundError  # type: ignore[import, unused-ignore]

from .calculators import DEFAULT_METHODS


class PySCF(Calculator):
    """An open shell is unrestricted. Each SCF starts from the last density."""

    implemented_properties = ["energy", "forces", "dipole"]
    default_parameters = DEFAULT_METHODS["pyscf"] | {
        "charge": 0,
        "multiplicity": 1,
        "cart": False,
        "density_fit": False,
        "grid_level": 3,
        "conv_tol_grad": 1e-7,
        "max_cycle": 100,
    }
    _density: Any = None

    def calculate(self, atoms: Any = None, properties: Any = None, system_changes: Any = all_changes) -> None:
        super().calculate(atoms)
        solver = self._solver(self.atoms)
        energy = solver.kernel(dm0=self._density)
        if not solver.converged:
            self._density = None
            raise CalculationFailed(
                f"PySCF's SCF did not converge in {solver.max_cycle} cycles. Raise arguments.max_cycle."
            )
        self._density, gradient = solver.make_rdm1(), solver.nuc_grad_method()
        if hasattr(solver, "grids"):
            gradient.grid_response = True  # Without it, the forces are not the slope of the energy.
        self.results = {
            "energy": energy * units.Hartree,
            "forces": -gradient.kernel() * units.Hartree / units.Bohr,
            "dipole": solver.dip_moment(unit="AU", verbose=0) * units.Bohr,
        }

    def _solver(self, atoms: Atoms) -> Any:
        keys = self.parameters
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # A missing basis comes with advice to install other packages.
            molecule = gto.M(
                atom=list(zip(atoms.symbols, atoms.positions / units.Bohr, strict=True)),
                unit="bohr",
                basis=keys["basis"],
                ecp={
                    symbol: keys["basis"] for symbol in set(atoms.symbols) if _has_core(keys["basis"], symbol)
                },
                charge=keys["charge"],
                spin=keys["multiplicity"] - 1,
                cart=keys["cart"],
                verbose=0,
            )
        if keys["method"].lower() in ("hf", "rhf", "uhf"):
            solver = scf.HF(molecule)
        else:
            solver = dft.KS(molecule, xc=keys["method"])
            solver.grids.level = keys["grid_level"]
        solver = solver.density_fit() if keys["density_fit"] else solver
        return solver.set(
            conv_tol=1e-10, conv_tol_grad=keys["conv_tol_grad"], max_cycle=keys["max_cycle"], chkfile=None
        )


def _has_core(basis: Any, symbol: str) -> bool:
    """Whether the basis is made for a core potential, which PySCF would otherwise leave out silently."""
    try:
        return isinstance(basis, str) and bool(gto.basis.load_ecp(basis, symbol))
    except (BasisNotFoundError, RuntimeError, OSError, TypeError):
        return False
