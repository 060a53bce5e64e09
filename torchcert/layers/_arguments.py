"""Turn what callers pass into tensors with one flat batch dimension, or say what is wrong with it."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._solve.batch import Tensors
from .._solve.conversion import as_tensor, exact_double


class Arguments:
    """The inputs of one call. The first decides the device, and the data decide the working dtype."""

    def __init__(self) -> None:
        self.tensors: Tensors = {}
        self.ranks: dict[str, int] = {}
        self.batch: tuple[int, ...] = ()
        self.device: torch.device | None = None
        self.first = ""
        self.precisions: list[torch.dtype] = []

    @property
    def dtype(self) -> torch.dtype:
        """float64 if any data are; float32 for narrower floats; torch's default for integers and lists."""
        precisions = self.precisions or [torch.get_default_dtype()]
        return torch.float64 if torch.float64 in precisions else torch.float32

    @property
    def mass_slack(self) -> float:
        """The relative difference in total mass that the data's rounding can explain."""
        return max([1e-4] + [4 * torch.finfo(dtype).eps for dtype in self.precisions])

    def hold(self, name: str, value: Any, *, data: bool = True) -> Tensor:
        """A tensor on the call's device. Only `data` have a say in the working dtype."""
        tensor = as_tensor(name, value, self.device)
        if self.device is None:
            self.device, self.first = tensor.device, name
        if tensor.device != self.device:
            if tensor.dim() > 0:
                raise ValueError(
                    f"{name} is on {tensor.device} but {self.first} is on {self.device}; move it with .to()."
                )
            tensor = tensor.to(self.device)
        if data and tensor.is_floating_point() and isinstance(value, Tensor | np.ndarray):
            self.precisions.append(tensor.dtype)
        return tensor

    def read(self, name: str, value: Any, event: tuple[int | str, ...], *, data: bool = True) -> Tensor:
        """Check one input. `event` is its trailing shape; a string stands for a size that is free."""
        tensor = self.hold(name, value, data=data)
        lead = tensor.dim() - len(event)
        trailing = tuple(tensor.shape[max(lead, 0) :])
        if lead < 0 or any(not isinstance(want, str) and want != got for want, got in zip(event, trailing)):
            wanted = ", ".join(["...", *map(str, event)])
            raise ValueError(f"{name} must have shape ({wanted}), not {tuple(tensor.shape)}.")
        if any(size == 0 for size in trailing):
            raise ValueError(f"{name} has shape {tuple(tensor.shape)}, but only a batch may be empty.")
        self.broadcast(name, tuple(tensor.shape[:lead]))
        return tensor

    def add(self, name: str, tensor: Tensor, rank: int) -> None:
        """Pass `tensor`, whose last `rank` dimensions are one instance, to the solver."""
        self.tensors[name], self.ranks[name] = tensor, rank

    def matrix(self, name: str, tensor: Tensor) -> None:
        """Like `add`, widening the entries only as far as keeps them exact."""
        narrow = tensor.is_floating_point() and tensor.dtype != torch.float64
        self.add(name, tensor.to(self.dtype if narrow else torch.float64), 2)

    def vector(self, name: str, value: Any, length: int, default: float) -> Tensor:
        tensor = self.constant(default, length) if value is None else self.read(name, value, (length,))
        self.add(name, exact_double(tensor), 1)
        return self.tensors[name]

    def scalar(self, name: str, value: Any, label: str | None = None) -> None:
        """An option: a number, or a tensor that broadcasts with the batch."""
        if isinstance(value, int | float):
            self.add(name, self.constant(value), 0)
        else:
            self.add(name, self.read(label or name, value, (), data=False).double(), 0)

    def constant(self, value: float, *shape: int) -> Tensor:
        return torch.full(shape, value, dtype=torch.float64, device=self.device)

    def flat(self) -> Tensors:
        """Each input with a first dimension that is the whole batch, or 1 if the batch shares it."""
        size, flat = math.prod(self.batch), {}
        for name, tensor in self.tensors.items():
            lead = tensor.dim() - self.ranks[name]
            event = tensor.shape[lead:]
            if lead == 0:
                flat[name] = tensor[None] if size else tensor.expand(0, *event)
            elif size and math.prod(tensor.shape[:lead]) == 1:
                flat[name] = tensor.reshape(1, *event)
            else:
                flat[name] = tensor.expand(*self.batch, *event).reshape(size, *event)
        return flat

    def unflatten(self, outputs: Tensors) -> Tensors:
        if len(self.batch) == 1:
            return outputs
        return {name: field.reshape(self.batch + tuple(field.shape[1:])) for name, field in outputs.items()}

    def broadcast(self, name: str, shape: tuple[int, ...]) -> None:
        rank = max(len(shape), len(self.batch))
        ours, theirs = ((1,) * (rank - len(s)) + s for s in (self.batch, shape))
        if any(x != y and x != 1 and y != 1 for x, y in zip(ours, theirs)):
            raise ValueError(
                f"The leading dimensions of {name}, {shape}, do not broadcast with the batch {self.batch} "
                "of the other inputs; give it the same batch, or none."
            )
        self.batch = tuple(y if x == 1 else x for x, y in zip(ours, theirs))
