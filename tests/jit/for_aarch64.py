"""A pytest plugin that also compiles every module for aarch64, and notes the lines that asked for them."""

import inspect
import os
from pathlib import Path

import llvmlite.binding as llvm

from fgsmpi.jit.machine import MachineCode

AARCH64 = (183).to_bytes(2, "little")
"""Its number in the header of an ELF file."""


def pytest_configure():
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    machine = llvm.Target.from_triple("aarch64-unknown-linux-gnu").create_target_machine(opt=1, jit=True)
    load = MachineCode.__init__

    def load_and_cross_compile(self, *arguments, **options):
        load(self, *arguments, **options)
        assert machine.emit_object(self.module_for(machine))[18:20] == AARCH64
        with Path(os.environ["FGSMPI_TEST_CALLERS"]).open("a", encoding="utf-8") as file:
            file.writelines(f"{frame.filename}:{frame.lineno}\n" for frame in inspect.stack(0)[1:3])

    MachineCode.__init__ = load_and_cross_compile
