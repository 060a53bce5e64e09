"""Compile Triton's launches for a GPU that is not there, and run their PTX on the host. It needs gcc."""

import contextlib
import ctypes
import functools
import hashlib
import os
import shutil
import subprocess
import tempfile
from pathlib import Path
from unittest import mock

import torch

from torchcert import _kernels

from .device import DEVICE, USAGES, DeviceTensor
from .ptx import Translation, parse

ARCHITECTURE = int(os.environ.get("TORCHCERT_TEST_ARCHITECTURE", "86"))

_MACHINE = Path(__file__).with_name("machine.c")
_FAULTS = None, "a warp's lanes wait at different places", "warps wait at different places", "a bad address"


class KernelFault(BaseException):
    """It would hang or crash a GPU. No `Exception`, so that the product cannot fall back from it."""


class _Launch(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.POINTER(ctypes.c_uint64)) for name in ("parameters", "extents")),
        *((name, ctypes.c_int64) for name in ("tensors", "shared_bytes", "threads")),
        *((name, ctypes.c_int64 * 3) for name in ("grid", "block")),
        *((name, ctypes.c_int64) for name in ("fault", "place")),
    )


def is_available():
    return _kernels.has_triton() and shutil.which("gcc") is not None


@functools.cache
def _library(ptx):
    translation = Translation(ptx)
    digest = hashlib.sha256((translation.code + _MACHINE.read_text()).encode()).hexdigest()[:24]
    path = _MACHINE.parent / "__pycache__" / f"ptx-{digest}.so"
    if not path.exists():
        path.parent.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            Path(folder, "kernel.c").write_text(translation.code)
            options = "-w", "-O0", "-fwrapv", "-ffp-contract=off", "-shared", "-fPIC", "-I", folder
            registers, built = f"-DREGISTERS={len(translation.registers)}", Path(folder, "kernel.so")
            subprocess.run(["gcc", *options, registers, _MACHINE, "-o", built, "-lm"], check=True)
            built.replace(path)
    return ctypes.CDLL(str(path))


def _flat(values, kinds):
    for value, kind in zip(values, kinds):
        if isinstance(kind, tuple):
            yield from _flat(value, kind)
        elif kind != "constexpr":
            yield value


def _on_host(value):
    if isinstance(value, tuple):
        parts = map(_on_host, value)
        return type(value)(*parts) if hasattr(value, "_fields") else tuple(parts)
    return value.stored if isinstance(value, DeviceTensor) else value


def _execute(compiled, grid, arguments):
    parameters, extents, ptx = [], [], compiled.asm["ptx"]
    for value in _flat(arguments, compiled.src.signature.values()):
        if isinstance(value, torch.Tensor):
            assert value.is_contiguous()
            extents += [value.data_ptr(), value.data_ptr() + value.nbytes]
        parameters.append(value.data_ptr() if isinstance(value, torch.Tensor) else value)
    arrays = [(ctypes.c_uint64 * (len(own) + 2))(*own) for own in (parameters, extents)]  # and null scratch
    sizes = len(extents) // 2, compiled.metadata.shared, 32 * compiled.metadata.num_warps
    launch = _Launch(*arrays, *sizes, (*grid, 1, 1)[:3])
    _library(ptx).run(ctypes.byref(launch))
    if launch.fault:
        sources = [own.source for own in parse(ptx) if own.line == launch.place]
        raise KernelFault(f"{compiled.name}: {_FAULTS[launch.fault]}, at {sources}")


@contextlib.contextmanager
def compiled_kernels(*, execute=True):
    """Within it, the simulated device counts as CUDA, and so does the CPU under `backend="triton"`.

    Yields the compiled kernels that have been launched, by their hashes.
    """
    from triton.backends.compiler import GPUTarget
    from triton.runtime import driver
    from triton.runtime.jit import JITFunction

    compile_only, load, launched = JITFunction.run, _kernels.load, {}

    def run(kernel, *args, grid, warmup, **options):
        args, options = _on_host(args), {name: _on_host(value) for name, value in options.items()}
        compiled = compile_only(kernel, *args, grid=grid, warmup=True, **options)
        launched[compiled.hash] = compiled
        if USAGES:
            USAGES[-1].launch()
        if execute:
            _execute(compiled, grid, [*args, *(options[name] for name in kernel.arg_names[len(args) :])])

    def load_as_cuda(backend, device):
        return load(backend, torch.device("cuda") if device == DEVICE or backend == "triton" else device)

    load_as_cuda.cache_clear = load.cache_clear
    absent = mock.Mock(get_current_target=lambda: GPUTarget("cuda", ARCHITECTURE, 32))
    absent.get_current_device, absent.get_current_stream = (lambda: "simulated"), (lambda _: 0)
    with (
        mock.patch.object(type(driver), "active", absent, create=True),
        mock.patch.object(JITFunction, "run", run),
        mock.patch.object(_kernels, "load", load_as_cuda),
    ):
        yield launched
