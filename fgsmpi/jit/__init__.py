"""The code generator: Python that writes vector machine code. It knows no physics."""

from .code import Code, Memory
from .machine import MachineCode
from .routine import COMPLEXES, FLOATS, INDICES, WORDS, Routine
from .target import PAIR, WIDTH, aligned_empty, aligned_zeros, round_up
from .vectors import Complex, Int, Real

__all__ = [
    "COMPLEXES", "FLOATS", "INDICES", "PAIR", "WIDTH", "WORDS", "Code", "Complex", "Int", "MachineCode",
    "Memory", "Real", "Routine", "aligned_empty", "aligned_zeros", "round_up",
]  # fmt: skip
