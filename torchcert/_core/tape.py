"""What a call does to tensors, noted so that the next like call can do only that; see `_ops/repeats.py`."""

import functools
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor


class Derived(NamedTuple):
    function: Callable[[Tensor], Tensor]
    source: Tensor
    result: Tensor


class Blank(NamedTuple):
    """Outputs that have been allocated for a kernel to fill."""

    tensors: Sequence[Tensor]


class Launched(NamedTuple):
    tensors: Sequence[Tensor]
    again: Callable[[Sequence[Tensor]], bool]
    """From other tensors in their memory's layout, to whether the kernel has then noted the same."""


class Applied(NamedTuple):
    """A node of autograd, with the steps of its forward pass."""

    call: Any
    inputs: Sequence[Tensor]
    outputs: Sequence[Tensor]
    steps: list


Step = Derived | Blank | Launched | Applied


@dataclass
class Tape:
    steps: list[Step] = field(default_factory=list)
    is_whole: bool = False
    """Whether kernels have ended every instance."""
    is_spoilt: bool = False
    """Whether the host has decided anything from a tensor's values."""


class _Thread(threading.local):
    tape: Tape | None = None


THREAD = _Thread()
_CONSTANTS: weakref.WeakValueDictionary[int, Tensor] = weakref.WeakValueDictionary()


@contextmanager
def taping() -> Iterator[Tape]:
    outer, THREAD.tape = THREAD.tape, (tape := Tape())
    try:
        yield tape
    finally:
        THREAD.tape = outer


def is_plain_call() -> bool:
    """Whether a new tensor would be an ordinary one, and not a tracer's or a transform's."""
    if torch.compiler.is_compiling():
        return False
    return not (torch._C._are_functorch_transforms_active() or torch._C._len_torch_dispatch_stack())


@functools.lru_cache(maxsize=64)
def shared_constant(value: float, shape: tuple[int, ...], is_inference: bool) -> Tensor:
    """Making a call's constants anew takes a tenth of a small fused solve."""
    constant = torch.full(shape, value, dtype=torch.float64, device="cpu")
    _CONSTANTS[constant.data_ptr()] = constant
    return constant


@functools.lru_cache(maxsize=64)
def device_constant(
    value: float, shape: tuple[int, ...], is_inference: bool, device: torch.device, stream: int
) -> Tensor:
    """Each would take a launch. Another `stream` might read one before it has been filled."""
    return torch.full(shape, value, dtype=torch.float64, device=device)


def is_shared_constant(tensor: Tensor) -> bool:
    """Or a view of one."""
    return tensor.data_ptr() in _CONSTANTS


def derived(function: Callable[[Tensor], Tensor], source: Tensor) -> Tensor:
    """`function(source)`, which reads no other tensor."""
    result = function(source)
    if (
        not torch.compiler.is_compiling()
        and THREAD.tape is not None
        and result.data_ptr() != source.data_ptr()
    ):
        THREAD.tape.steps.append(Derived(function, source, result))
    return result


def cast(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    return tensor if tensor.dtype == dtype else derived(lambda own: own.to(dtype=dtype), tensor)


def note_blanks(*outputs: tuple) -> None:
    if THREAD.tape is not None:
        THREAD.tape.steps.append(Blank([own for record in outputs for own in record if own is not None]))


def note_whole() -> None:
    if THREAD.tape is not None:
        THREAD.tape.is_whole = True


def spoil() -> None:
    if THREAD.tape is not None:
        THREAD.tape.is_spoilt = True
