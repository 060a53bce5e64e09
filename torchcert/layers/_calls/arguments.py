"""Turn what callers pass into tensors with one flat batch dimension, or say what is wrong with it."""

import math
from typing import Any

import torch
from torch import Tensor

from ..._core.conversion import as_tensor, exact_double, is_array
from ..._core.memory import HUGE_PAGE, large_empty
from ..._core.records import Record, map_tensors
from ..._core.streams import is_capturing, is_cuda, stream_of
from ..._core.tape import cast, derived, device_constant, is_plain_call, shared_constant

_CPU = torch.device("cpu")
_LONGEST_KEPT = 2**15


class Arguments:
    """Reads the inputs of one call. The first decides the device, and the data decide the working dtype."""

    def __init__(self, *, may_be_empty: bool = False, precisions: list[torch.dtype] | None = None) -> None:
        """With `precisions`, the inputs have been derived from data that had those."""
        self.may_be_empty, self._is_derived = may_be_empty, precisions is not None
        self.batch: tuple[int, ...] = ()
        self.device: torch.device | None = None
        self.first = ""
        self.precisions: list[torch.dtype] = precisions or []
        self._owned: list[Tensor] = []

    @property
    def dtype(self) -> torch.dtype:
        """float64 if any data are; float32 for narrower floats; torch's default for integers and lists."""
        precisions = self.precisions or [torch.get_default_dtype()]
        return torch.float64 if torch.float64 in precisions else torch.float32

    @property
    def input_dtype(self) -> torch.dtype:
        return self.precisions[0] if self.precisions else self.dtype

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
        if data and not self._is_derived and tensor.is_floating_point() and is_array(value):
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
        if not self.may_be_empty and any(size == 0 for size in trailing):
            raise ValueError(f"{name} has shape {tuple(tensor.shape)}, but only a batch may be empty.")
        self.broadcast(name, tuple(tensor.shape[:lead]))
        return tensor

    def widened(self, matrix: Tensor) -> Tensor:
        """A matrix that has been read, widened only as far as keeps its entries exact."""
        narrow = matrix.is_floating_point() and matrix.dtype != torch.float64
        return cast(matrix, self.dtype if narrow else torch.float64)

    def vector(self, name: str, value: Any, length: int, default: float) -> Tensor:
        return (
            self.constant(default, length)
            if value is None
            else exact_double(self.read(name, value, (length,)))
        )

    def mask(self, name: str, value: Any, length: int) -> Tensor | None:
        if value is None:
            return None
        mask = self.read(name, value, (length,), data=False)
        if mask.is_floating_point():
            raise TypeError(
                f"{name} must be boolean, True for what takes part, not {mask.dtype}; use .bool()."
            )
        return cast(mask, torch.bool)

    def scalar(self, name: str, value: Any) -> Tensor:
        """An option: a number, or a tensor that broadcasts with the batch."""
        if isinstance(value, (int, float)):
            # The compiler takes a factor as an input once it has changed, but compiles anew for each filling.
            return self.constant(1.0) * value if torch.compiler.is_compiling() else self.constant(value)
        return cast(self.read(name, value, (), data=False), torch.float64)

    def constant(self, value: float, *shape: int) -> Tensor:
        """It may be shared with other calls."""
        may_share = is_plain_call() and sum(shape) <= _LONGEST_KEPT
        if may_share and self.device == _CPU:
            return self.own(shared_constant(value, shape, torch.is_inference_mode_enabled()))
        if may_share and self.device is not None and is_cuda(self.device) and not is_capturing():
            place = self.device, stream_of(self.device)
            return self.own(device_constant(value, shape, torch.is_inference_mode_enabled(), *place))
        return self.own(torch.full(shape, value, dtype=torch.float64, device=self.device))

    def own(self, tensor: Tensor) -> Tensor:
        """Note that the caller has no hold of it."""
        self._owned.append(tensor)
        return tensor

    def kept(self, tensor: Tensor) -> Tensor:
        """For a result to hold.

        What it reads later is then of the solve, even if the caller reuses its tensors.
        """
        if any([tensor is own for own in self._owned]):  # noqa: C419 - the compiler traces no generator here
            return tensor
        return derived(
            _large_copy if is_plain_call() and tensor.nbytes >= HUGE_PAGE else Tensor.clone, tensor
        )

    def per_instance(self, tensor: Tensor, rank: int) -> Tensor:
        """`tensor`, whose last `rank` dimensions are one instance, with all the batch's before them."""
        shape = self.batch + tuple(tensor.shape[tensor.dim() - rank :])
        return tensor if is_plain_call() and tensor.shape == shape else tensor.expand(shape)

    def flat(self, inputs: Record, ranks: tuple[int | None, ...]) -> Record:
        """Each input with a first dimension that is the whole batch, or 1 if the batch shares it."""
        record: Any = inputs
        fields = zip(record, ranks)
        return type(record)(*[t if t is None or rank is None else self._flat(t, rank) for t, rank in fields])

    def unflatten(self, outputs: Record) -> Record:
        if len(self.batch) == 1:
            return outputs
        if not self.batch:
            return map_tensors(_only_instance, outputs)
        return map_tensors(lambda field: field.reshape(self.batch + tuple(field.shape[1:])), outputs)

    def broadcast(self, name: str, shape: tuple[int, ...]) -> None:
        if not shape or not self.batch:
            self.batch = self.batch or shape
            return
        rank = max(len(shape), len(self.batch))
        ours, theirs = ((1,) * (rank - len(s)) + s for s in (self.batch, shape))
        if any(x != y and x != 1 and y != 1 for x, y in zip(ours, theirs)):
            raise ValueError(
                f"The leading dimensions of {name}, {shape}, do not broadcast with the batch {self.batch} "
                "of the other inputs; give it the same batch, or none."
            )
        self.batch = tuple(y if x == 1 else x for x, y in zip(ours, theirs))

    def _flat(self, tensor: Tensor, rank: int) -> Tensor:
        size, lead = math.prod(self.batch), tensor.dim() - rank
        if lead == 0:
            return tensor.unsqueeze(0) if size else tensor.expand(0, *tensor.shape)
        if lead == len(self.batch) == 1 and tensor.shape[0] == size:
            return tensor
        event = tensor.shape[lead:]
        if size and math.prod(tensor.shape[:lead]) == 1:
            return tensor.reshape(1, *event)
        whole = self.batch + tuple(event)
        return derived(lambda own: own.expand(whole).reshape(size, *event), tensor)


def _large_copy(tensor: Tensor) -> Tensor:
    return large_empty(tensor, tuple(tensor.shape), tensor.dtype).copy_(tensor)


def _only_instance(field: Tensor) -> Tensor:
    return field.squeeze(0)
