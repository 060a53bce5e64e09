"""The other half of `driver.c`. Once that is loaded, `cuda-bindings` takes it for the driver."""

import collections
import ctypes
import functools
import importlib.util
import re
from pathlib import Path
from typing import NamedTuple

import torch

from . import machine
from .device import enqueue

_LAUNCH_FAILED = 719

MODULES = []
"""The PTX of each that has been loaded."""
LAUNCHED = collections.deque(maxlen=256)
ADDRESSED = collections.deque(maxlen=256)
"""The tensors whose addresses have been asked for since the last launch, which may touch no others."""
FAULTS = []
"""What a launch has raised. It cannot pass through C."""


class Launched(NamedTuple):
    program: machine.Program
    blocks: int
    threads: int
    stream: int
    is_cooperative: bool


def nvidia_folder():
    """Triton ships NVIDIA's headers and tools."""
    return Path(importlib.util.find_spec("triton").origin).parent / "backends" / "nvidia"


@functools.cache
def install():
    options = "-Wall", "-Werror", "-Wl,-soname,libcuda.so.1", "-I", str(nvidia_folder() / "include")
    library = machine.built("driver.c", *options)
    for name, callback in ("on_load", _on_load), ("on_launch", _on_launch):
        ctypes.c_void_p.in_dll(library, name).value = ctypes.cast(callback, ctypes.c_void_p).value


@ctypes.CFUNCTYPE(ctypes.c_long, ctypes.c_char_p)
def _on_load(ptx):
    MODULES.append(ptx.decode())
    return len(MODULES)


@ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_long, *[ctypes.c_uint] * 2, *[ctypes.c_void_p] * 2, ctypes.c_int)
def _on_launch(module, blocks, threads, parameter, stream, cooperative):
    try:
        ptx, tensors = MODULES[module - 1], [*ADDRESSED]
        size, most_threads = map(int, re.search(r"_param_0\[(\d+)\]\s*\)\s*\.maxntid (\d+)", ptx).groups())
        assert threads == most_threads and size <= 4096
        words, program = (ctypes.c_uint64 * (size // 8)).from_address(parameter)[:], machine.program(ptx)

        def work():
            for own in tensors:
                if own.dtype == torch.uint8:  # scratch, in which nothing may count on what was there
                    ctypes.memset(torch._C.TensorBase.data_ptr(own), 255, own.nbytes)
            program.run(words, tensors, (blocks,), threads, cooperative=cooperative)

        ADDRESSED.clear()
        LAUNCHED.append(Launched(program, blocks, threads, stream or 0, bool(cooperative)))
        enqueue(work)
    except BaseException as fault:
        FAULTS.append(fault)
        return _LAUNCH_FAILED
    return 0
