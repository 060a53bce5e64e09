"""Fused back ends. Kernels only propose candidates; the torch certifiers decide.

A back end is a module with these functions. Each returns `None` for inputs that it does not cover, and
the caller then takes the torch path.

- `scale`: a whole matrix-scaling solve (transport, markets).
- `play`: a whole game solve.
- `active_set`: a small quadratic program on a polytope, for a `ConvexLayer`'s Newton step.
- `dense_sweep`, `cloud_sweep`: both products of one scaling step, in one pass over the matrix.
"""

import functools
import importlib
import importlib.util
import os
from types import ModuleType

import torch

from .._extras import require

BACKENDS = ("auto", "torch", "numba", "triton")


@functools.cache
def load(backend: str, device: torch.device) -> ModuleType | None:
    """The kernels for `backend` on `device`, or `None` for plain torch."""
    if backend == "auto":
        backend = "numba" if device.type == "cpu" and importlib.util.find_spec("numba") else "torch"
    if backend == "torch":
        return None
    if backend == "numba":
        require("numba", "fast")
        usable = device.type == "cpu"
    else:
        require("triton", "triton")
        usable = device.type == "cuda" or os.environ.get("TRITON_INTERPRET") == "1"
    if not usable:
        home = "cpu" if backend == "numba" else "cuda"
        raise ValueError(
            f"backend={backend!r} runs on {home} tensors, but the inputs are on {device}; "
            'move them, or use backend="auto".'
        )
    return importlib.import_module(f"{__name__}.{'cpu' if backend == 'numba' else 'gpu'}")
