"""Who is listening to a layer, in eager calls and in compiled ones."""

import weakref
from collections.abc import Callable

import torch
from torch import Tensor, nn

from .._solve.tracing import UNCAPTURED, is_exporting
from ..result import Result

Observer = Callable[[Tensor, bool], None]
"""Takes a call's `table`, and whether that came from `certify`."""


class Audience:
    """One layer's observers. Copies and pickles of the layer leave it behind."""

    def __init__(self) -> None:
        self.observers: list[Observer] = []
        with torch.inference_mode(False):
            self.address = torch.tensor(id(self), device="cpu")
            """By which a graph finds it. It is data and no constant, so that like layers share a graph."""
        _AUDIENCES[id(self)] = self

    def __reduce__(self) -> tuple:
        return type(None), ()

    def hear(self, result: Result, certify: bool) -> None:
        if not torch.compiler.is_compiling():
            if not torch._C._are_functorch_transforms_active():  # their tensors must not escape the transform
                self.notify(table(result), certify)
        elif not is_exporting():
            torch.ops.torchcert.notify(self.address, table(result), certify)

    def notify(self, table: Tensor, certify: bool) -> None:
        for observer in tuple(self.observers):
            observer(table, certify)


_AUDIENCES: weakref.WeakValueDictionary[int, Audience] = weakref.WeakValueDictionary()


def table(result: Result) -> Tensor:
    """A column per instance, of `converged`, `lower`, `gap`, `upper` and `iterations`."""
    fields = result.converged, result.lower, result.gap, result.upper, result.iterations
    return torch.stack([field.detach().double().flatten() for field in fields])


def subscribe(layer: nn.Module, observer: Observer) -> None:
    audience = vars(layer)["_audience"] = vars(layer).get("_audience") or Audience()
    if observer not in audience.observers:
        audience.observers.append(observer)


def unsubscribe(layer: nn.Module, observer: Observer) -> None:
    audience = vars(layer).get("_audience")
    if audience is not None and observer in audience.observers:
        audience.observers.remove(observer)
        if not audience.observers:
            del vars(layer)["_audience"]


# It claims to change `address`, or a compiler would drop it as dead code.
@torch.library.custom_op("torchcert::notify", mutates_args=("address",), **UNCAPTURED)
def _notify(address: Tensor, table: Tensor, certify: bool) -> None:
    if audience := _AUDIENCES.get(int(address)):
        audience.notify(table, certify)
