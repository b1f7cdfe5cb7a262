"""Numbers with units, such as "20 fs", in atomic units.

pint defines the units. It takes 0.4 s to start, so it is asked only about a name that is not yet in
`KNOWN`. Since ħ = 1, a frequency is an energy and a wave number is a momentum.
"""

import contextlib
import contextvars
import functools
import math
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from fgsmpi.errors import JobError, suggestion
from fgsmpi.formula.binding import constant
from fgsmpi.formula.parser import Tree, normalise, parse

Dimension = tuple[float, ...]
"""The powers of energy, length and charge."""


class Quantity(NamedTuple):
    value: float
    """In atomic units."""
    dimension: Dimension | None
    """None for "a.u.", which fits any."""


DIMENSIONS: dict[str, Dimension] = {
    "energy": (1, 0, 0),
    "time": (-1, 0, 0),
    "length": (0, 1, 0),
    "mass": (-1, -2, 0),
    "momentum": (0, -1, 0),
}
MASS_WEIGHTED = DIMENSIONS | {"length": (-0.5, 0, 0), "mass": (0, 0, 0), "momentum": (0.5, 0, 0)}

WAVENUMBERS_PER_HARTREE = 219474.6313632
"""For where starting pint would take longer than the job."""

KNOWN: dict[str, Quantity | None] = {}
"""What pint has said of each name so far; None if it is no unit."""

# pint reads nearly any short word as a unit: Ha as a hundred years, au as the distance to the sun.
# And it reads Ps as petaseconds, and kK, the spectroscopist's 1000 cm⁻¹, as kilokelvins.
_WITH_PREFIXES = "electron_volt joule calorie hertz volt watt"
_WITH_SMALL_PREFIXES = "second meter gram hartree rydberg kelvin newton dyne radian"
_WITHOUT_PREFIXES = (
    "angstrom bohr micron dalton unified_atomic_mass_unit electron_mass proton_mass atomic_unit_of_time "
    "mole erg degree debye elementary_charge coulomb dirac_constant"
)
_SPELLINGS = {
    "ha": "hartree", "mh": "millihartree", "mha": "millihartree", "ev": "eV", "mev": "meV", "kj": "kJ",
    "amu": "amu", "ang": "angstrom", "me": "m_e", "thz": "THz", "mol": "mol",
}  # fmt: skip
# CODATA 2022. pint's own change with its version, and would make one job file into two jobs.
_MEASURED_CONSTANTS = (
    "rydberg_constant = 1.0973731568157e7 / m = R_∞ = R_inf",
    "atomic_mass_constant = 1.66053906892e-27 kg = m_u",
    "electron_mass = 9.1093837139e-31 kg = m_e = atomic_unit_of_mass = a_u_mass",
    "proton_mass = 1.67262192595e-27 kg = m_p",
)
_BULK = 1e15
"""In atomic units. An energy or a mass past this is that of a mole, and not of a molecule."""
_CYCLES = re.compile(r"(hz|hertz|wavenumbers?|^cm)$", re.IGNORECASE)
_USUAL = "fs ps angstrom bohr nm eV meV hartree kcal/mol kJ/mol cm^-1 THz K amu degree"
_MOST_CHARACTERS = 1000
_ATOMIC = re.compile(r"a\.? ?u\.?|atomic units?", re.IGNORECASE)
_NAME = r"[^\W\d]\w*"
# Numbers, functions, and the other names, with the first of which a unit starts.
_PIECE = re.compile(rf"[\d.]+(?:[eE][-+]?\d+)?|pi\b|{_NAME}(?=\()|({_NAME})")
_may_ask_pint = contextvars.ContextVar("may_ask_pint", default=True)


class NotYetKnownError(Exception):
    pass


@contextlib.contextmanager
def without_pint() -> Iterator[None]:
    """In this block, a name that is not in `KNOWN` raises NotYetKnownError."""
    token = _may_ask_pint.set(False)
    try:
        yield
    finally:
        _may_ask_pint.reset(token)


def read_quantity(text: str) -> Quantity | None:
    """A constant formula and a unit after it. None if the text is not of that form."""
    text = normalise(text).strip()
    name = next((piece for piece in _PIECE.finditer(text) if piece[1]), None)
    if name is None or len(text) > _MOST_CHARACTERS or _is_constant(text):
        return None
    number = re.sub(r"(?:\s+1(?=\s*/))?[\s*/(]*$", "", text[: name.start()])
    unit = text[len(number) :]
    spaced = unit[:1].isspace() and unit.strip()[0] not in "*/"
    # In 2*m or 3d-2, a single letter is a slip in a formula, and not a metre or a day.
    if not re.search(r"\d|pi", number) or (len(name[1]) == 1 and name[1].isascii() and not spaced):
        return None
    if not _ATOMIC.fullmatch(unit.strip()) and not spaced and _look_up(name[1]) is None:
        return None
    if constant(f"{number} * 2") != 2 * constant(number):
        raise JobError(f"in {text[:60]!r}, put the sum in parentheses, and one unit after it.")
    size, dimension = read_unit(re.sub(r"^\s*(\*|(?=/))", "1*" if "*" in unit.lstrip()[:1] else "1", unit))
    if not math.isfinite(value := constant(number) * size):
        raise JobError(f"{text[:60]!r} is too large.")
    if dimension in (DIMENSIONS["energy"], DIMENSIONS["mass"]) and size > _BULK and abs(value) > _BULK:
        raise JobError(f"{text[:60]!r} is far too much for one molecule. If it is per mole, add /mol.")
    has_pi_as_factor = abs(constant(re.sub(r"\bpi\b", "(2*pi)", number))) > abs(constant(number))
    if has_pi_as_factor and dimension == DIMENSIONS["energy"] and _CYCLES.search(name[1]):
        raise JobError(
            f"{text[:60]!r} has 2π twice, since a frequency ν already stands for ω = 2πν. "
            "Leave out the 2*pi, or use rad/ps."
        )
    return Quantity(value, dimension)


def _is_constant(text: str) -> bool:
    try:
        constant(text)
    except JobError:
        return False
    return True


def read_unit(text: str, words: Mapping[str, Dimension] | None = None) -> Quantity:
    """One of a unit such as "eV / angstrom^2". `words` are further names, for atomic units."""
    if _ATOMIC.fullmatch(text.strip()):
        return Quantity(1.0, None)
    powers = _powers(_parse_unit(text))
    units = {name: Quantity(1.0, words[name]) if words and name in words else _unit(name) for name in powers}
    _check_moles(text, powers, units)
    if powers.get("cm", 0) < 0 and _is_wavenumber(text, powers, units):
        # A photon of this wavelength has the energy hc/λ.
        units["cm"] = Quantity(1 / _unit("wavenumber").value, DIMENSIONS["time"])
    try:
        size = math.prod(units[name].value ** power for name, power in powers.items())
    except OverflowError:
        raise JobError(f"{text.strip()[:60]!r} is too large.") from None
    parts = [[power * entry for entry in units[name].dimension or ()] for name, power in powers.items()]
    return Quantity(size, tuple(round(sum(axis), 9) for axis in zip((0, 0, 0), *parts, strict=True)))


def _check_moles(text: str, powers: Mapping[str, float], units: Mapping[str, Quantity]) -> None:
    """A mole has no dimension, so no other check sees that one is missing or misplaced."""
    moles = sum(power for name, power in powers.items() if re.fullmatch("mol|moles?", name, re.IGNORECASE))
    amounts = (DIMENSIONS["energy"], DIMENSIONS["mass"])
    bulk = [name for name, unit in units.items() if unit.dimension in amounts and unit.value > _BULK]
    if moles and not any(powers[name] == -moles for name in bulk):
        raise JobError(
            f"in {text.strip()[:60]!r}, mol is out of place. It divides a unit such as kJ, kcal or g, "
            "as in kJ/mol. The others, such as eV, are per molecule already."
        )
    if not moles and (
        molar := [name for name in bulk if re.match("kj|kilojoule|.*cal", name, re.IGNORECASE)]
    ):
        raise JobError(f"{molar[0]} alone is 6e23 times {molar[0]}/mol. Write {molar[0]}/mol.")


def _parse_unit(text: str) -> Tree:
    plain = re.sub(r"(?<=[^\W\d])(-\d+)", r"^(\1)", normalise(text).strip())
    gap = r"(?<=[\w)])\s+(?=[^\W\d]|\()"
    if re.search(rf"/\s*{_NAME}(\^\S+)?{gap}", plain):
        raise JobError(f"{text.strip()[:60]!r} is ambiguous. Put what follows the / in parentheses.")
    return parse(re.sub(gap, "*", plain))


def _powers(tree: Tree) -> dict[str, float]:
    """Of each name, in the order of writing."""
    match tree:
        case ("name", name):
            return {name: 1.0}
        case ("number", 1.0):
            return {}
        case ("power", base, exponent):
            return {name: power * _exponent(exponent) for name, power in _powers(base).items()}
        case ("chain", first, rest) if all(symbol in "*/" for symbol, _ in rest):
            powers = _powers(first)
            for symbol, operand in rest:
                for name, power in _powers(operand).items():
                    powers[name] = powers.get(name, 0) + (power if symbol == "*" else -power)
            return powers
    raise JobError('write one number and then its unit, as in "4.6 eV" or "2.2 / angstrom".')


def _exponent(tree: Tree) -> float:
    match tree:
        case ("number", value):
            return float(value)
        case ("negate", operand):
            return -_exponent(operand)
        case ("chain", first, [("/", second)]) if _exponent(second):
            return _exponent(first) / _exponent(second)
    raise JobError("the power of a unit is a number, as in angstrom^2 or amu^(1/2).")


def _is_wavenumber(text: str, powers: Mapping[str, float], units: Mapping[str, Quantity]) -> bool:
    """cm^-1 is an energy in "cm^-1 / angstrom^2", but not in "MV / cm" or "W / cm^2"."""
    first = next(iter(powers))
    if first == "cm" and powers["cm"] == -1:
        return True
    if first.endswith(("W", "watt")) or any(unit.dimension and unit.dimension[2] for unit in units.values()):
        return False
    raise JobError(
        f"in {text.strip()[:60]!r}, cm^-1 could be an energy or an inverse length. "
        "Write wavenumber for the energy, or use another length."
    )


def _unit(name: str) -> Quantity:
    if (unit := _look_up(name)) is None:
        advice = "For ångström, write angstrom or Å." if name == "A" else suggestion(name, _USUAL.split())
        if name.lower() in _USUAL.split():
            advice = f"Did you mean {name.lower()}?"
        raise JobError(f"{name[:60]} is not a known unit. {advice}")
    return unit


def _look_up(name: str) -> Quantity | None:
    if name not in KNOWN:
        if not _may_ask_pint.get():
            raise NotYetKnownError(name)
        respelt = _SPELLINGS.get(name.lower(), name.lower() if len(name) > 3 else name)
        KNOWN[name] = _ask_pint(name) or _ask_pint(respelt)
    return KNOWN[name]


@functools.cache
def _pint_units() -> Any:
    import pint

    # An empty registry, since a full one has worked out its factors from the constants that it came with.
    units: Any = pint.UnitRegistry(None, on_redefinition="ignore")
    units.load_definitions(Path(pint.__file__).with_name("default_en.txt"))
    units.load_definitions(list(_MEASURED_CONSTANTS))
    return units


def _ask_pint(name: str) -> Quantity | None:
    units = _pint_units()
    if name in ("wavenumber", "wavenumbers"):
        return _in_atomic_units(units("planck_constant * speed_of_light / centimeter"))
    for prefix, base, _ in units.parse_unit_name(name):
        allowed = f"{_WITH_PREFIXES} {'' if prefix else _WITHOUT_PREFIXES}".split()
        is_small = prefix + base == "kilogram" or not prefix or units(f"{prefix}second").m_as("second") < 1
        if base in allowed or (base in _WITH_SMALL_PREFIXES.split() and is_small):
            # Hertz count cycles, so ν stands for the energy hν, or for ω = 2πν.
            return _in_atomic_units(units.Quantity(2 * math.pi if base == "hertz" else 1, prefix + base))
    return None


def _in_atomic_units(quantity: Any) -> Quantity:
    """A temperature stands for kT, and a mole for Avogadro's number."""
    units = _pint_units()
    bases = {
        "[mass]": units("electron_mass"),
        "[length]": units("bohr"),
        "[time]": units("atomic_unit_of_time"),
        "[current]": units("atomic_unit_of_current"),
        "[temperature]": units("atomic_unit_of_temperature"),
        "[substance]": units("1 / avogadro_constant"),
    }
    powers = [float(quantity.dimensionality.get(name, 0)) for name in bases]
    value = quantity.to_base_units().magnitude
    for base, power in zip(bases.values(), powers, strict=True):
        value /= base.to_base_units().magnitude ** power
    mass, length, time, current, temperature, _ = powers
    # Rounded, so that a bohr is exactly 1.
    return Quantity(float(f"{value:.14g}"), (current + temperature - mass - time, length - 2 * mass, current))
