"""Running statistics of the certificates that a model's layers produce."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import torch
import torch.distributed as dist
from torch import Tensor, nn

from .._core.streams import is_capturing
from ..layers._observers import subscribe, unsubscribe
from ..layers.base import CertifiedLayer

_SUMS, _MAXIMA = 6, 3
"""A tally holds so many of each, in this order."""


@dataclass(frozen=True)
class Summary:
    """Statistics of one layer's certificates, in which every instance weighs the same.

    Attributes:
        count: The number of instances.
        certified_share: The share of them that converged.
        mean_lower: A lower bound on their mean optimum.
        mean_upper: An upper bound on it.
        worst_upper: The largest upper bound.
        mean_gap: The mean gap.
        worst_gap: The largest gap.
        mean_iterations: The mean number of steps.
        most_iterations: The largest number of steps.

    Example:
        >>> import torch, torchcert as tc
        >>> with tc.Monitor(layer := tc.ZeroSumGame()) as monitor:
        ...     result = layer(torch.randn(8, 3, 3))
        >>> (summary,) = monitor.summary().values()
        >>> summary.certified_share
        1.0
    """

    count: int
    certified_share: float
    mean_gap: float
    mean_iterations: float
    mean_lower: float
    mean_upper: float
    worst_gap: float
    worst_upper: float
    most_iterations: float


class Monitor:
    """Collect the certificates of every layer in a model, within `with Monitor(model)`.

    Layers go by their names in the model, and their calls of `certify` by those names followed by `.certify`.
    Compiling a module changes no name.

    Args:
        model: A module that holds certified layers, or one such layer.

    Example:
        >>> import torch, torchcert as tc
        >>> model = torch.nn.ModuleDict({"game": tc.ZeroSumGame()})
        >>> with tc.Monitor(model) as monitor:
        ...     result = model["game"](torch.randn(8, 3, 3))
        >>> monitor.summary()["game"].count
        8
    """

    def __init__(self, model: nn.Module) -> None:
        self._layers = _certified_layers(model)
        self._observers = {name: functools.partial(self._observe, name) for name in self._layers}
        self._tallies: dict[str, Tensor] = {}

    def start(self) -> None:
        """Begin or resume collecting."""
        for name, layer in self._layers.items():
            subscribe(layer, self._observers[name])

    def stop(self) -> None:
        """Pause, keeping what has been collected."""
        for name, layer in self._layers.items():
            unsubscribe(layer, self._observers[name])

    def reset(self) -> None:
        """Forget what has been collected."""
        for tally in self._tallies.values():  # in place, since a CUDA graph may be adding to it
            _clear(tally)

    def summary(self, group: Any = None) -> dict[str, Summary]:
        """The statistics over all ranks of `group`. Under `torch.distributed`, every rank must call it."""
        own = {name: tally.tolist() for name, tally in self._tallies.items()}
        ranks = _gather_objects({name: tally for name, tally in own.items() if tally[0]}, group)
        summaries = {}
        for name in sorted({name for tallies in ranks for name in tallies}):
            columns = list(zip(*(tallies[name] for tallies in ranks if name in tallies)))
            count, *sums = map(sum, columns[:_SUMS])
            certified, lower, gap, upper, steps = (total / count for total in sums)
            lower = -math.inf if math.isnan(lower) else lower  # infeasible beside invalid instances
            summaries[name] = Summary(
                int(count), certified, gap, steps, lower, upper, *map(max, columns[_SUMS:])
            )
        return summaries

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def _observe(self, name: str, table: Tensor, certify: bool) -> None:
        if table.numel() == 0:
            return
        name += ".certify" * certify
        tally = self._tallies.get(name)
        if tally is None or tally.device != table.device:
            if is_capturing():
                raise RuntimeError(
                    f"This Monitor has not yet seen {name!r}, so a CUDA graph would reset its sums at each "
                    "replay. Start it before the steps that precede the capture, and reset it after them."
                )
            with torch.inference_mode(False):
                new = _clear(table.new_empty(_SUMS + _MAXIMA)) if tally is None else tally.to(table.device)
            tally = self._tallies[name] = new
        # It stays on the device, so collecting never waits for it.
        tally[0].add_(table.shape[1])
        tally[1:_SUMS].add_(table.sum(1))
        tally[_SUMS:].clamp_(min=table[2:].amax(1))


def _clear(tally: Tensor) -> Tensor:
    tally[:_SUMS].zero_()
    tally[_SUMS:].fill_(-math.inf)
    return tally


def _certified_layers(model: nn.Module) -> Mapping[str, CertifiedLayer]:
    layers = {
        _plain_name(name): layer for name, layer in model.named_modules() if isinstance(layer, CertifiedLayer)
    }
    if not layers:
        raise ValueError("model has no torchcert layer; assign the layer to an attribute of the module.")
    return layers


def _plain_name(name: str) -> str:
    """Without the wrappers of `torch.compile`."""
    return ".".join(part for part in name.split(".") if part != "_orig_mod") or "layer"


def _gather_objects(own: Any, group: Any = None) -> list[Any]:
    if not (dist.is_available() and dist.is_initialized()):
        return [own]
    everyone: list[Any] = [None] * dist.get_world_size(group)
    with torch.inference_mode(False):  # gloo cannot write into inference tensors
        dist.all_gather_object(everyone, own, group)
    return everyone
