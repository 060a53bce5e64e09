"""The compiled back ends, and the choice among them. `interface.py` says what they do."""

import functools
import importlib
import importlib.util
import logging
import os
import warnings

import torch

from .._extras import require
from .interface import Kernels

BACKENDS = ("auto", "torch", "numba", "cuda", "triton")

_OLDEST_TRITON = 3, 4
"""The first that passes named tuples to kernels. It comes with torch 2.8."""

_CUDA_NEEDS = {"llvmlite": "llvmlite", "cuda.bindings": "cuda-bindings"}

_retired: set[str] = set()


@functools.cache
def load(backend: str, device: torch.device) -> Kernels | None:
    """The kernels for `backend` on `device`, or `None` for plain torch."""
    if backend == "torch":
        return None
    if backend != "auto":
        _require_usable(backend, device)
    if device.type == "cuda":
        if has_cuda() and "cuda" not in _retired:
            return importlib.import_module(f"{__name__}.gpu.kernels").GpuKernels()
        if not has_cuda() and torch.version.hip is None:
            _suggest_cuda()
        return load_triton()
    if backend == "triton":
        return load_triton()
    if device.type == "cpu" and importlib.util.find_spec("numba") and "numba" not in _retired:
        return importlib.import_module(f"{__name__}.cpu").CpuKernels()
    return None


def load_triton() -> Kernels | None:
    if "triton" in _retired or not has_triton():
        return None
    return importlib.import_module(f"{__name__}.gpu.triton").TritonKernels()


@functools.cache
def has_cuda() -> bool:
    """Whether the fused kernels can be compiled and launched on a GPU. ROCm's tensors say `cuda` too."""
    try:
        return torch.version.hip is None and all(map(importlib.util.find_spec, _CUDA_NEEDS))
    except ImportError:
        return False


def has_triton() -> bool:
    try:
        return not _is_too_old(importlib.import_module("triton").__version__)
    except ImportError:
        return False


def retire(backend: str, failure: str, error: Exception) -> None:
    """For the rest of the process, with one warning."""
    _retired.add(backend)
    load.cache_clear()
    warnings.warn(
        f"{failure} ({type(error).__name__}: {str(error).strip()[-300:]}). Plain torch takes over, which is "
        'slower and just as certified. Pass backend="torch" to silence this.',
        RuntimeWarning,
        stacklevel=3,
    )


@functools.cache
def _suggest_cuda() -> None:
    logging.getLogger("torchcert").warning(
        "torchcert's GPU kernels need llvmlite and cuda-bindings, which its extra `cuda` installs. "
        'Without them a solve takes hundreds of launches. Pass backend="torch" to silence this.'
    )


def _require_usable(backend: str, device: torch.device) -> None:
    home = "cpu" if backend == "numba" else "cuda"
    if backend == "numba":
        require("numba", "fast")
    elif backend == "cuda":
        for module, package in _CUDA_NEEDS.items():
            require(module, "cuda", package)
    elif _is_too_old(version := require("triton", "triton").__version__):
        raise ImportError(
            f'backend="triton" needs Triton 3.4, which comes with torch 2.8, and not {version}; '
            'upgrade torch, or use backend="auto".'
        )
    if device.type != home and not (backend == "triton" and os.environ.get("TRITON_INTERPRET") == "1"):
        raise ValueError(
            f"backend={backend!r} runs on {home} tensors, but the inputs are on {device}; "
            'move them, or use backend="auto".'
        )


def _is_too_old(version: str) -> bool:
    return tuple(map(int, version.split(".")[:2])) < _OLDEST_TRITON
