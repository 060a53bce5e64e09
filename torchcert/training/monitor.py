"""Running statistics of the certificates that a model's layers produce."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import torch
import torch.distributed as dist
from torch import Tensor, nn

from ..layers._observers import OBSERVERS
from ..layers.base import CertifiedLayer
from ..result import Result

_SUMS = 6
"""A tally holds this many sums, and then maxima."""


@dataclass(frozen=True)
class Summary:
    """One layer's certificates over `count` instances. The two mean bounds hold the mean optimum."""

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
    """Collects the results of every certified layer in `model` while it is active: `with Monitor(model)`.

    Layers go by their name in the model, and calls of `certify` by that name followed by `.certify`.
    """

    def __init__(self, model: nn.Module) -> None:
        self._names = {layer: name for name, layer in _certified_layers(model).items()}
        self._tallies: dict[str, Tensor] = {}

    def start(self) -> None:
        """Begin or resume collecting."""
        if self._observe not in OBSERVERS:
            OBSERVERS.append(self._observe)

    def stop(self) -> None:
        """Pause, keeping what has been collected."""
        if self._observe in OBSERVERS:
            OBSERVERS.remove(self._observe)

    def reset(self) -> None:
        """Forget what has been collected."""
        self._tallies = {}

    def summary(self, group: Any = None) -> dict[str, Summary]:
        """The statistics over all ranks of `group`. Under `torch.distributed`, every rank must call it."""
        ranks = _gather_objects({name: tally.tolist() for name, tally in self._tallies.items()}, group)
        summaries = {}
        for name in sorted({name for tallies in ranks for name in tallies}):
            columns = list(zip(*(tallies[name] for tallies in ranks if name in tallies)))
            count, *sums = map(sum, columns[:_SUMS])
            certified, gap, steps, lower, upper = (total / count for total in sums)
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

    def _observe(self, layer: nn.Module, result: Result, certify: bool) -> None:
        if layer not in self._names or result.gap.numel() == 0:
            return
        summed = (
            torch.ones_like(result.gap),
            result.converged,
            result.gap,
            result.iterations,
            result.lower,
            result.upper,
        )
        table = torch.stack(
            [t.detach().double().flatten() for t in (*summed, result.gap, result.upper, result.iterations)]
        )
        tally = torch.cat([table[:_SUMS].sum(1), table[_SUMS:].amax(1)])
        name = self._names[layer] + ".certify" * certify
        if name in self._tallies:  # it stays on the device, so collecting never waits for it
            old = self._tallies[name].to(tally.device)
            tally = torch.cat([(old + tally)[:_SUMS], torch.maximum(old, tally)[_SUMS:]])
        self._tallies[name] = tally


def _certified_layers(model: nn.Module) -> Mapping[str, nn.Module]:
    layers = {
        name or "layer": layer for name, layer in model.named_modules() if isinstance(layer, CertifiedLayer)
    }
    if not layers:
        raise ValueError("model has no torchcert layer; assign the layer to an attribute of the module.")
    return layers


def _gather_objects(own: Any, group: Any = None) -> list[Any]:
    if not (dist.is_available() and dist.is_initialized()):
        return [own]
    everyone: list[Any] = [None] * dist.get_world_size(group)
    with torch.inference_mode(False):  # gloo cannot write into inference tensors
        dist.all_gather_object(everyone, own, group)
    return everyone
