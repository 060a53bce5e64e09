"""Run a user's function in float64, whatever dtype the tensors that it holds are in."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

_CASTS = (Tensor.float, Tensor.half, Tensor.bfloat16, Tensor.to, Tensor.type, Tensor.type_as)


def widen(tensor: Tensor) -> Tensor:
    """`tensor` in float64 if it is a float, and in a form that autograd can save."""
    if tensor.is_floating_point() and tensor.dtype != torch.float64:
        return tensor.double()
    return tensor.clone() if tensor.is_inference() and not torch.is_inference_mode_enabled() else tensor


class Widening(TorchFunctionMode):
    """Widens every tensor that an operation reads or returns, and notes whether any needed it."""

    needed = False

    def __torch_function__(
        self, func: Callable, types: Any, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        args, kwargs = tree_map_only(Tensor, self._widen, (args, kwargs or {}))
        result = func(*args, **kwargs)
        if (
            func in _CASTS
            and isinstance(result, Tensor)
            and result.is_floating_point()
            and result.dtype != torch.float64
        ):
            self.needed = True
            return args[0].to(result.device, torch.float64)
        return self._widen(result) if isinstance(result, Tensor) else result

    def _widen(self, tensor: Tensor) -> Tensor:
        wide = widen(tensor)
        self.needed |= wide is not tensor
        return wide
