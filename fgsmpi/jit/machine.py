"""Compile LLVM's text for this processor, and load it."""

import time
from typing import Any

import llvmlite.binding as llvm

from fgsmpi.errors import RunError

from . import cache
from .target import CPU_FEATURES, CPU_NAME, TRIPLE


class MachineCode:
    """`address` is that of the function `name` in the module `text`, for as long as this object lives.

    Code for one run alone is `transient`: it is compiled in haste, and is not cached.
    """

    seconds = 0.0
    """Spent on compiling and loading all code so far."""

    def __init__(self, text: str, name: str, transient: bool = False) -> None:
        start, self._text, self._transient = time.perf_counter(), text, transient
        try:
            llvm.check_jit_execution()
        except OSError as error:
            raise RunError(
                "this system forbids executable memory, which fgs-mpi needs for the code that it compiles. "
                "Ask for SELinux's execmem to be allowed, or for systemd's MemoryDenyWriteExecute to be off."
            ) from error
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        self._machine = llvm.Target.from_triple(TRIPLE).create_target_machine(
            cpu=CPU_NAME, features=CPU_FEATURES, opt=1 if transient else 2, jit=True
        )
        self._object = None if transient else cache.read(text)
        if self._object is None:
            self._object = self._machine.emit_object(self.module_for(self._machine))
            if not transient:
                cache.write(text, self._object)
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), self._machine)
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(self._object))
        self._engine.finalize_object()
        self.address: int = self._engine.get_function_address(name)
        MachineCode.seconds += time.perf_counter() - start

    def module_for(self, machine: Any) -> Any:
        module = llvm.parse_assembly(self._text)
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        if not self._transient:
            module.verify()
            # The code is vectorised and unrolled as written. It only needs its variables in registers.
            passes = llvm.create_new_module_pass_manager()
            passes.add_sroa_pass()
            passes.run(module, llvm.create_pass_builder(machine, llvm.PipelineTuningOptions()))
        return module

    def assembly(self) -> str:
        return str(self._machine.emit_assembly(self.module_for(self._machine)))
