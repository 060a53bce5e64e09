"""What a call would ask of a GPU, counted on the tests' simulated one. The kernels run from PTX, slowly."""

import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

import torchcert as tc


def launches(device: str, quick: bool, backend: str) -> Iterator[list[str]]:
    """Triton's counts do not depend on the batch, so it gets two instances."""
    sys.path.insert(0, str(Path(__file__).parents[2]))
    from tests.simulated.launcher import compiled_kernels

    yield ["a forward call", "launches with Triton", "waits", "launches in plain torch", "waits"]
    torch.manual_seed(0)
    payoffs, costs = torch.randn(1024, 10, 10), torch.cdist(*torch.rand(2, 32, 64, 2)).square() / 2
    cases = [
        ("Nash, 10 x 10", tc.ZeroSumGame, payoffs),
        ("quantal response, 10 x 10, temperature 0.1", partial(tc.ZeroSumGame, 0.1), payoffs),
        ("transport, 64 points, reg 0.01", partial(tc.EntropicOT, 0.01), costs),
        ("the same, reg 0.002", partial(tc.EntropicOT, 0.002), costs),
        ("unbalanced, reg 0.01", partial(tc.EntropicOT, 0.01, unbalanced=1.0), costs),
        ("partial, reg 0.01", partial(tc.EntropicOT, 0.01, mass=0.7), costs),
        ("market, 10 x 20, smoothing 0.05", partial(tc.FisherMarket, 0.05), torch.rand(32, 10, 20)),
    ]
    for title, build, data in cases[: 1 if quick else None]:
        with compiled_kernels():
            fused = _counts(build(backend="triton"), data[:2])
        yield [title, *fused, *_counts(build(backend="torch"), data)]


def _counts(layer: Callable, data: Tensor) -> list[str]:
    """Of a call after the first, which checks the kernel."""
    from tests.simulated.device import DEVICE, simulated_device

    with simulated_device():
        layer(data := data.to(DEVICE))
        with simulated_device() as usage:
            layer(data)
    return [f"{usage.launches.total():,}", f"{usage.synchronisations.total():,}"]
