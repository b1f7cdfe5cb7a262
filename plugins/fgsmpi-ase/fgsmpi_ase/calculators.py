"""What ASE's calculators call the charge and the multiplicity, and which arguments they know."""

import copy
import difflib
import importlib
import warnings
from dataclasses import dataclass, field
from typing import Any

from ase.calculators.calculator import Calculator, get_calculator_class


@dataclass(frozen=True)
class Spelling:
    """The names of a calculator's arguments. A dot leads into a table."""

    charge: str = "charge"
    multiplicity: str | None = None
    counts_unpaired: bool = False
    """Whether that argument is the multiplicity less one."""
    reads_moments: bool = False
    """Whether the multiplicity goes in by the atoms' magnetic moments instead."""
    open_shell: dict[str, Any] = field(default_factory=dict)
    """What else it must be told before it lets electrons be unpaired."""


USUAL = Spelling("charge", "multiplicity")
SPELLINGS = {
    "castep": Spelling("charge", "spin", counts_unpaired=True, open_shell={"spin_polarized": True}),
    "cp2k": Spelling("charge", "multiplicity", open_shell={"uks": True}),
    "dftb": Spelling("Hamiltonian_Charge"),
    "gamess_us": Spelling("contrl.icharg", "contrl.mult"),
    "gaussian": Spelling("charge", "mult"),
    "gpaw": Spelling("charge"),
    "mopac": Spelling("charge", reads_moments=True),
    "nwchem": Spelling("charge", "dft.mult", reads_moments=True),
    "orca": Spelling("charge", "mult"),
    "psi4": Spelling("charge", "multiplicity", open_shell={"reference": "uhf"}),
    "pyscf": USUAL,
    "qchem": USUAL,
    "tblite": USUAL,
    "turbomole": Spelling("total charge", "multiplicity", open_shell={"uhf": True}),
    "vasp": Spelling("charge", "nupdown", counts_unpaired=True, open_shell={"ispin": 2}),
}
DEFAULT_METHODS: dict[str, dict[str, Any]] = {
    "mopac": {"method": "PM7"},
    "orca": {"orcasimpleinput": "B3LYP def2-TZVP"},
    "psi4": {"method": "hf", "basis": "aug-cc-pvtz"},
    "pyscf": {"method": "b3lyp", "basis": "6-31g*"},
    "tblite": {"method": "GFN2-xTB"},
}
"""What these compute if the arguments do not say."""
PERIODIC = {"abinit", "castep", "elk", "espresso", "vasp"}
"""These know only crystals, and take a molecule in a box."""
NEED_A_BOX = {*PERIODIC, "cp2k", "gpaw"}
TALKATIVE = {"mopac", "orca"}
"""These print the same remark at every call."""
TURNING = {"gamessus", "gaussian", "nwchem", "psi4", "qchem"}
"""These may give the dipole in a frame of their own, which turns as the atoms move. By their classes."""

# These classes keep any argument and never look at it. They know their defaults, and the names given here.
# The others refuse a wrong name themselves, or write it into the input of a program that does.
_DEAF = {
    "EMT": "",
    "ForceField": "",
    "GULP": "",
    "LennardJones": "",
    "MOPAC": "",
    "MorsePotential": "",
    "ORCA": "charge mult orcasimpleinput orcablocks",
    "Psi4": "charge multiplicity reference memory num_threads PSI_SCRATCH ignore_bad_restart",
    "PySCF": "",
    "TBLite": "",
    "TIP3P": "",
    "TIP4P": "",
}


def is_one_of(calculator: Any, *names: str) -> bool:
    return any(base.__name__.lower() in names for base in type(calculator).__mro__)


def ask_for_forces(calculator: Any) -> None:
    """ORCA writes no gradient unless its input asks, and ASE does not."""
    if is_one_of(calculator, "orca") and is_from_ase(calculator):
        keywords = (DEFAULT_METHODS["orca"] | calculator.parameters)["orcasimpleinput"]
        if "engrad" not in keywords.lower():
            calculator.parameters["orcasimpleinput"] = f"{keywords} EnGrad"


def is_from_ase(calculator: Any) -> bool:
    """Whether it is, or extends, one of ASE's calculators, and not just their common base."""
    bases = [base for base in type(calculator).__mro__ if base not in Calculator.__mro__]
    return any(base.__module__.startswith("ase.") for base in bases)


def _argument(arguments: dict[str, Any], name: str | None) -> Any:
    table, _, key = (name or "").rpartition(".")
    return (arguments.get(table, {}) if table else arguments).get(key)


def electrons_in(arguments: dict[str, Any], spelling: Spelling) -> tuple[Any, Any]:
    """The charge and the multiplicity that the arguments set, or None."""
    spin = _argument(arguments, spelling.multiplicity)
    if spin is not None and spelling.counts_unpaired:
        spin = spin + 1 if spin >= 0 else None
    return _argument(arguments, spelling.charge), spin


def _with_electrons(
    arguments: dict[str, Any], spelling: Spelling, charge: int | None, multiplicity: int | None
) -> dict[str, Any]:
    wanted: dict[str, Any] = {} if charge is None else {spelling.charge: charge}
    if multiplicity and spelling.multiplicity and not spelling.reads_moments:
        wanted |= spelling.open_shell if multiplicity > 1 else {}
        if multiplicity > 1 or not spelling.counts_unpaired:
            wanted[spelling.multiplicity] = multiplicity - spelling.counts_unpaired
    arguments = copy.deepcopy(arguments)
    for name, value in wanted.items():
        table, _, key = name.rpartition(".")
        (arguments.setdefault(table, {}) if table else arguments).setdefault(key, value)
    return arguments


def make_named(name: str, arguments: dict[str, Any], charge: int | None, multiplicity: int | None) -> Any:
    if name in SPELLINGS:
        arguments = _with_electrons(arguments, SPELLINGS[name], charge, multiplicity)
    try:
        if name == "tblite":
            return importlib.import_module("tblite.ase").TBLite(**{"verbosity": 0, **arguments})
        if name == "pyscf":
            return importlib.import_module("fgsmpi_ase.pyscf_calculator").PySCF(**arguments)
        with warnings.catch_warnings():
            # In older versions of ASE, dftd3 only warns of an argument that it does not know.
            warnings.filterwarnings("error", ".*Ignoring the following unknown keywords")
            calculator = get_calculator_class(name)(**arguments)
    except (ImportError, AttributeError) as error:
        extra = {"pyscf": "pyscf", "tblite": "xtb"}.get(name)
        advice = f" Install the plugin with its extra [{extra}]." if extra else ""
        raise ValueError(f"the calculator {name} is not known or not installed ({error}).{advice}") from error
    except Exception as error:
        raise ValueError(
            f"the calculator {name} cannot be set up ({type(error).__name__}: {error}). "
            "Check its arguments, and ASE's configuration."
        ) from error
    if name == "vasp":
        calculator.float_params.setdefault("nelect", None)  # ASE 3.30 fails on a charge without this entry.
    if name == "castep":
        # Without a table of CASTEP's keywords, ASE drops those that it is given as arguments.
        for key in {"charge", "spin", "spin_polarized"} & set(arguments):
            setattr(calculator.param, key, arguments[key])
    return calculator


def refuse_ignored_arguments(calculator: Any, arguments: dict[str, Any]) -> None:
    kind = type(calculator)
    if kind.__name__ not in _DEAF or not kind.__module__.startswith(("ase.", "tblite.", "fgsmpi_ase.")):
        return
    known = [*getattr(kind, "default_parameters", {}), *_DEAF[kind.__name__].split()]
    for name in arguments:
        if name in calculator.parameters and name not in known:
            nearest = difflib.get_close_matches(name.lower(), known, n=1)
            advice = f"Did you mean {nearest[0]}?" if nearest else f"It knows: {', '.join(known) or 'none'}."
            raise ValueError(f"arguments.{name} would be ignored by the calculator {kind.__name__}. {advice}")
