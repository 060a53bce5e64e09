"""Who is listening to the layers. It is kept outside them, so that copies and pickles leave it behind."""

from collections.abc import Callable
from typing import TypeVar

import torch
from torch import nn

from ..result import Result

_R = TypeVar("_R", bound=Result)

OBSERVERS: list[Callable[[nn.Module, Result, bool], None]] = []
"""Each is called with a layer, its result, and whether that came from `certify`."""


def publish(layer: nn.Module, result: _R, certify: bool) -> _R:
    if OBSERVERS:
        (torch.compiler.disable(_notify) if torch.compiler.is_compiling() else _notify)(
            layer, result, certify
        )
    return result


def _notify(layer: nn.Module, result: Result, certify: bool) -> None:
    if not torch._C._are_functorch_transforms_active():  # their tensors must not escape the transform
        for observer in tuple(OBSERVERS):
            observer(layer, result, certify)
