"""Compile launches for a GPU that is not there, and run their PTX on the host. It needs gcc."""

import contextlib
import functools
import os
import shutil
import warnings
from unittest import mock

import torch

from torchcert import _kernels

from . import driver, machine
from .device import DEVICE, STREAM, DeviceTensor, enqueue

ARCHITECTURE = int(os.environ.get("TORCHCERT_TEST_ARCHITECTURE", "86"))
"""For Triton. The other kernels have one PTX for all."""

_LAUNCHES = "torchcert._kernels.gpu.launches"
GEOMETRIES = {
    "as it is": {},
    "across": {f"{_LAUNCHES}.BlockLaunches.fewest_across": lambda _: 2},
    "teams of blocks": {
        f"{_LAUNCHES}._WORTH_A_TEAM": 0,
        f"{_LAUNCHES}._LEAST_SHARE": 1,
        f"{_LAUNCHES}._WIDE_ROW": 0,
        f"{_LAUNCHES}._WIDE_BLOCK": 64,
        "torchcert._problems.game.operation._MOST_PLANTED_NASH": 0,  # a team leaves its pivots to the host
    },
}


def is_available():
    """A process has one `libcuda.so.1`, so not beside a real GPU."""
    has_tools = _kernels.has_triton() and _kernels.has_cuda() and shutil.which("gcc") is not None
    return has_tools and not torch.cuda.is_available()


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
    values = [*_flat(arguments, compiled.src.signature.values())]
    tensors = [own for own in values if isinstance(own, torch.Tensor)]
    assert all(own.is_contiguous() for own in tensors)
    words = [own.data_ptr() if isinstance(own, torch.Tensor) else own for own in values]
    threads, shared = 32 * compiled.metadata.num_warps, compiled.metadata.shared
    machine.program(compiled.asm["ptx"]).run(words, tensors, grid, threads, shared_bytes=shared)


@contextlib.contextmanager
def _triton(execute):
    from triton.backends.compiler import GPUTarget
    from triton.runtime import driver as runtime
    from triton.runtime.jit import JITFunction

    compile_only, launched = JITFunction.run, {}

    def run(kernel, *args, grid, warmup, **options):
        if warmup:  # from within another such context
            return compile_only(kernel, *args, grid=grid, warmup=True, **options)
        args, options = _on_host(args), {name: _on_host(value) for name, value in options.items()}
        compiled = compile_only(kernel, *args, grid=grid, warmup=True, **options)
        launched[compiled.hash] = compiled
        arguments = [*args, *(options[name] for name in kernel.arg_names[len(args) :])]
        enqueue(functools.partial(_execute, compiled, grid, arguments) if execute else lambda: None)

    absent = mock.Mock(get_current_target=lambda: GPUTarget("cuda", ARCHITECTURE, 32))
    absent.get_current_device, absent.get_current_stream = (lambda: "simulated"), (lambda _: 0)
    with (
        mock.patch.object(type(runtime), "active", absent, create=True),
        mock.patch.object(JITFunction, "run", run),
    ):
        yield launched


@contextlib.contextmanager
def compiled_kernels(*, execute=True):
    """Within it, the simulated device counts as CUDA, and so does the CPU under a GPU's `backend=`.

    Yields the Triton kernels that have been launched, by their hashes. Without `execute`, those do nothing.
    """
    driver.install()
    from torchcert._kernels.staging.gpu import Card

    load, launch = _kernels.load, Card.launch

    def load_as_cuda(backend, device):
        return load(
            backend, torch.device("cuda") if device == DEVICE or backend in ("cuda", "triton") else device
        )

    def noted_address(tensor):
        driver.ADDRESSED.append(tensor)
        return torch._C.TensorBase.data_ptr(tensor)

    def launch_loudly(*arguments, **options):
        try:
            launch(*arguments, **options)
        finally:
            if driver.FAULTS:
                raise driver.FAULTS.pop()

    load_as_cuda.cache_clear = load.cache_clear
    with (
        _triton(execute) as launched,
        mock.patch.object(_kernels, "load", load_as_cuda),
        mock.patch.object(torch.Tensor, "data_ptr", noted_address),
        mock.patch.object(Card, "launch", launch_loudly),
        mock.patch("torch.cuda.current_stream", lambda _: STREAM),
    ):
        yield launched


@contextlib.contextmanager
def cpu_as_gpu(geometry="as it is"):
    """CPU tensors take every path of a GPU's under `backend="cuda"`, without the simulated device's overhead.

    The `geometry` makes small problems take the launches of larger ones.
    """
    with (
        compiled_kernels(),
        mock.patch("torchcert._core.streams.DEVICE_TYPE", "cpu"),
        mock.patch("torchcert._core.streams.is_off_host", lambda _: True),
        mock.patch.object(_kernels, "_retired", set()),
        warnings.catch_warnings(),
        contextlib.ExitStack() as stack,
    ):
        warnings.filterwarnings("error", "A (GPU|Triton) kernel")  # or torch would pass in a kernel's place
        for name, value in GEOMETRIES[geometry].items():
            stack.enter_context(mock.patch(name, value))
        yield
