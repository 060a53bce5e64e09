"""Each thread of a kernel computes in plain IEEE arithmetic, whatever mode it was left in.

`torch.set_flush_denormal` changes one thread only. Threads that share an instance would then disagree on a
branch, and wait for each other forever.
"""

import platform

from llvmlite import ir

from ..trace import TRACE
from ..values import BYTE, I32, I64, Value, call

_IS_X86 = platform.machine().lower() in ("x86_64", "amd64")
CAN_SET_MODE = _IS_X86 or platform.machine().lower() in ("aarch64", "arm64")
_X86_DEFAULT = 0x1F80
"""Round to nearest, keep denormals, and raise no exceptions. On Arm that is 0."""


def enter_ieee_mode() -> Value | None:
    """Returns the mode that the thread had."""
    if not CAN_SET_MODE:
        return None
    if _IS_X86:
        slot = TRACE.stack.alloca(I32)
        call("llvm.x86.sse.stmxcsr", ir.VoidType(), TRACE.builder.bitcast(slot, BYTE.as_pointer()))
        before = Value(TRACE.builder.load(slot))
    else:
        before = Value(call("llvm.aarch64.get.fpcr", I64))
    set_mode(Value(I32(_X86_DEFAULT) if _IS_X86 else I64(0)))
    return before


def set_mode(mode: Value | None) -> None:
    if mode is None:
        return
    if _IS_X86:
        TRACE.builder.store(mode.ir, slot := TRACE.stack.alloca(I32))
        call("llvm.x86.sse.ldmxcsr", ir.VoidType(), TRACE.builder.bitcast(slot, BYTE.as_pointer()))
    else:
        call("llvm.aarch64.set.fpcr", ir.VoidType(), mode.ir)
