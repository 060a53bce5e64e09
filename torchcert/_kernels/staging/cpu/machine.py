"""From LLVM's instructions to machine code that can be called, by way of a cache on disk.

Numba's own pipeline would take twice as long, and its code reaches each constant through a register.
"""

import ctypes
import functools
import os
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

from llvmlite import binding, ir

from ..compiler import cached, optimised
from ..trace import LOCK
from . import loader

_SLACK = """
@fixed = private constant [4096 x i8] zeroinitializer, section ".rodata.slack"
@writable = private global [4096 x i8] zeroinitializer, section ".data.slack"
@llvm.compiler.used = appending global [2 x [4096 x i8]*] [[4096 x i8]* @fixed, [4096 x i8]* @writable],
    section "llvm.metadata"
"""
"""llvmlite's manager leaves no room to align sections, or for `memset`'s address. These are never loaded."""


class Code(NamedTuple):
    """A C function of one pointer."""

    address: int
    call: Callable[[int], None]
    engine: Any
    """It owns the memory."""


def load_or_compile(description: str, emit: Callable[[Any], None]) -> Code:
    """`emit` fills in a function, and has to follow from its `description` and the kernels' source."""
    with LOCK:
        code = cached((description, _processor(), sys.platform), "CPU", lambda: _compile(emit))
        engine, address = loader.load(code)
        return Code(address, ctypes.CFUNCTYPE(None, ctypes.c_void_p)(address), engine)


def avoids_masked_stores() -> bool:
    """Before AVX-512 they are microcoded on AMD, and would take half the time of small instances."""
    features = _processor()[1].split(",")
    return "+avx" in features and "+avx512f" not in features


def _compile(emit: Callable[[Any], None]) -> bytes:
    source, target = ir.Module(), loader.target_machine(*_processor())
    source.triple, source.data_layout = target.triple, str(target.target_data)
    emit(ir.Function(source, ir.FunctionType(ir.VoidType(), [ir.IntType(64).as_pointer()]), loader.ENTRY))
    code = target.emit_object(optimised(str(source) + _SLACK * loader.IN_ONE_PIECE, target))
    loader.require_loadable(code)
    return code


@functools.cache
def _processor() -> tuple[str, str]:
    binding.initialize_native_target()
    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:  # the name implies them
        features = ""
    return os.environ.get("NUMBA_CPU_NAME", binding.get_host_cpu_name()), os.environ.get(
        "NUMBA_CPU_FEATURES", features
    )
