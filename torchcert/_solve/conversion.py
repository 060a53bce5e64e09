"""Turn what callers pass into tensors, without changing a value."""

from typing import Any

import numpy as np
import torch
from torch import Tensor


def as_tensor(name: str, value: Any, device: torch.device | None = None) -> Tensor:
    """Tensors pass through. Arrays keep their dtype, and Python numbers keep their float64 value."""
    if not isinstance(value, Tensor):
        try:
            value = torch.from_numpy(np.array(value, order="C")).to(device)
        except (TypeError, ValueError, RuntimeError) as error:
            raise TypeError(
                f"{name} must be a tensor, an array or a rectangular list of numbers, not "
                f"{type(value).__name__}; convert it with torch.as_tensor or torch.stack."
            ) from error
    if value.is_complex() or value.layout != torch.strided:
        raise TypeError(f"{name} must be a real, dense tensor; convert it with .real or .to_dense().")
    if value.device.type == "mps":
        raise ValueError(f"{name} is on mps, which lacks the float64 that certificates need; use .cpu().")
    return value


def exact_double(name: str, tensor: Tensor) -> Tensor:
    """`tensor` in float64, which must hold its values exactly."""
    wide = tensor.double()
    if not bool(converts_exactly(tensor).all()):
        raise ValueError(f"{name} has integers that float64 cannot hold; shift them, or round with .double().")
    return wide


def converts_exactly(tensor: Tensor) -> Tensor:
    if tensor.dtype not in (torch.int64, torch.uint64):
        return tensor.new_ones((), dtype=torch.bool)
    wide = tensor.double()
    return (wide.to(tensor.dtype) == tensor) & (wide < float(torch.iinfo(tensor.dtype).max))
