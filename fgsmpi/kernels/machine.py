"""Compile straight through LLVM, for code that depends on the job.

That takes milliseconds where Numba takes seconds, so nothing need be cached.
"""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import llvmlite.binding as llvm
from llvmlite import ir

from .target import CPU_FEATURES, CPU_NAME
from .vectors import VECTOR, Real

INT = ir.IntType(64)


class MachineCode:
    """`address` is that of the function `name`, for as long as this object lives."""

    def __init__(self, module: Any, name: str, optimisation: int) -> None:
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        module.triple = llvm.get_process_triple()
        self._source = str(module)
        self._machine = llvm.Target.from_triple(module.triple).create_target_machine(
            cpu=CPU_NAME, features=CPU_FEATURES, opt=optimisation, jit=True
        )
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(self._source), self._machine)
        self._engine.finalize_object()
        self.address: int = self._engine.get_function_address(name)

    def assembly(self) -> str:
        return str(self._machine.emit_assembly(llvm.parse_assembly(self._source)))


@contextlib.contextmanager
def loop(
    builder: Any, end: Any, step: int = 1, carried: Sequence[Real] = ()
) -> Iterator[tuple[Any, list[Real]]]:
    """Emit a loop from 0 that runs at least once. Yields its counter, and a list of the values that it
    carries: the body replaces them there, and afterwards the list has the last ones."""
    before, body, after = builder.block, builder.append_basic_block(), builder.append_basic_block()
    builder.branch(body)
    builder.position_at_end(body)
    counter, entries = builder.phi(INT), [builder.phi(VECTOR) for _ in carried]
    values = [Real(builder, entry) for entry in entries]
    yield counter, values
    following = builder.add(counter, INT(step))
    counter.add_incoming(INT(0), before)
    counter.add_incoming(following, builder.block)
    for entry, first, last in zip(entries, carried, values, strict=True):
        entry.add_incoming(first.value, before)
        entry.add_incoming(last.value, builder.block)
    builder.cbranch(builder.icmp_signed("<", following, end), body, after)
    builder.position_at_end(after)
