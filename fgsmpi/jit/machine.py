"""Compile LLVM's code for this processor, and load it."""

import contextlib
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import llvmlite.binding as llvm
from llvmlite import ir

from . import cache
from .target import CPU_FEATURES, CPU_NAME
from .vectors import VECTOR, Real

INT = ir.IntType(64)


class MachineCode:
    """`address` is that of the function `name`, for as long as this object lives.

    `module` is an LLVM module, its text, or a function that makes one. With a `key`, which must hold all
    that the code depends on besides this folder's files, the code is cached and the function may be spared.
    """

    seconds = 0.0
    """Spent on compiling and loading all code so far."""

    def __init__(self, module: Any, name: str, optimisation: int, key: str | None = None) -> None:
        start = time.perf_counter()
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        self._make_module: Callable[[], Any] = module if callable(module) else lambda: module
        self._optimisation = optimisation
        self._machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
            cpu=CPU_NAME, features=CPU_FEATURES, opt=optimisation, jit=True
        )
        self._object = cache.read(f"{name} {key}") if key else None
        if self._object is None:
            self._object = self._machine.emit_object(self._optimised())
            if key:
                cache.write(f"{name} {key}", self._object)
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), self._machine)
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(self._object))
        self._engine.finalize_object()
        self.address: int = self._engine.get_function_address(name)
        MachineCode.seconds += time.perf_counter() - start

    def _optimised(self) -> Any:
        module = llvm.parse_assembly(str(self._make_module()))
        module.triple, module.data_layout = self._machine.triple, str(self._machine.target_data)
        if self._optimisation > 1:
            # The code is vectorised and unrolled as written. It only needs its variables in registers.
            passes = llvm.create_new_module_pass_manager()
            passes.add_sroa_pass()
            passes.run(module, llvm.create_pass_builder(self._machine, llvm.PipelineTuningOptions()))
        return module

    def assembly(self) -> str:
        return str(self._machine.emit_assembly(self._optimised()))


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
