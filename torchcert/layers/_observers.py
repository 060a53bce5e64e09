"""Who is listening to a layer, in eager calls and in compiled ones."""

import weakref
from collections.abc import Callable

import torch
from torch import Tensor, nn

from .._core.conversion import is_shape_only
from .._ops.tracing import UNCAPTURED, is_exporting
from ..result import Result

Observer = Callable[[Tensor, bool], None]
"""Takes a call's `table`, and whether that came from `certify`."""


class Observers:
    """One layer's observers. Copies and pickles of the layer leave it behind."""

    def __init__(self) -> None:
        self.callbacks: list[Observer] = []
        with torch.inference_mode(False):
            self.address = torch.tensor(id(self), device="cpu")
            """By which a graph finds it. It is data and no constant, so that like layers share a graph."""
        _BY_ADDRESS[id(self)] = self

    def __reduce__(self) -> tuple:
        return type(None), ()

    def publish(self, result: Result, certify: bool) -> None:
        if not torch.compiler.is_compiling():
            # A transform's tensors must not escape it.
            if not (torch._C._are_functorch_transforms_active() or is_shape_only(result.gap)):
                self.notify(table(result), certify)
        elif not is_exporting():
            torch.ops.torchcert.notify(self.address, table(result), certify)

    def notify(self, table: Tensor, certify: bool) -> None:
        # Activation checkpointing solves again in the backward pass.
        if torch._C._current_graph_task_id() >= 0:
            return
        for observer in tuple(self.callbacks):
            observer(table, certify)


_BY_ADDRESS: weakref.WeakValueDictionary[int, Observers] = weakref.WeakValueDictionary()


def table(result: Result) -> Tensor:
    """A column per instance, of `converged`, `lower`, `gap`, `upper` and `iterations`."""
    fields = result.converged, result.lower, result.gap, result.upper, result.iterations
    return torch.stack([field.detach().double().flatten() for field in fields])


def subscribe(layer: nn.Module, observer: Observer) -> None:
    observers = vars(layer)["_observers"] = vars(layer).get("_observers") or Observers()
    if observer not in observers.callbacks:
        observers.callbacks.append(observer)


def unsubscribe(layer: nn.Module, observer: Observer) -> None:
    observers = vars(layer).get("_observers")
    if observers is not None and observer in observers.callbacks:
        observers.callbacks.remove(observer)
        if not observers.callbacks:
            del vars(layer)["_observers"]


# It claims to change `address`, or a compiler would drop it as dead code.
@torch.library.custom_op("torchcert::notify", mutates_args=("address",), **UNCAPTURED)
def _notify(address: Tensor, table: Tensor, certify: bool) -> None:
    if observers := _BY_ADDRESS.get(int(address)):
        observers.notify(table, certify)
