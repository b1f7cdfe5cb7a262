"""Compile a ForceProgram, whatever its parts."""

from fgsmpi.jit import PAIR, MachineCode

from .chain import Chain
from .compiled import NativeForce
from .compiled_chain import NativeChain
from .compiled_monomials import SPAN, compile_monomials
from .programs import ForceProgram


def lane_unit(force: ForceProgram | None) -> int:
    """The rows of its buffers must be a multiple of this long. None is for a force in Python."""
    return SPAN if force and (force.monomials or isinstance(force.program, Chain)) else PAIR


def compile_force(force: ForceProgram, dimension: int, lanes: int) -> MachineCode:
    """Its `address` is that of status = force(time, positions, out, count), on rows that are `lanes` long."""
    program = force.program
    addition = compile_monomials(force.monomials, dimension, lanes) if force.monomials else None
    native = NativeForce(program.instructions, program.outputs, lanes, addition)
    if not isinstance(program, Chain):
        return native
    outer = compile_force(program.outer, len(program.links.mixing), lanes)
    backward = NativeForce(program.backward.instructions, program.backward.outputs, lanes, None)
    return NativeChain(program, [native, outer, backward], lanes)
