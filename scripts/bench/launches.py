"""What a training step would ask of a GPU, counted on the tests' simulated one, which is slow."""

import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from unittest import mock

import torch

import torchcert as tc


def launches(device: str, quick: bool, backend: str) -> Iterator[list[str]]:
    sys.path.insert(0, str(Path(__file__).parents[2]))
    from tests.simulated import machine, steps
    from tests.simulated.device import simulated_device
    from tests.simulated.launcher import compiled_kernels

    yield ["forward and backward", "launches", "waits", "with `wait=False`", "in plain torch", "waits"]
    large = {
        "one matrix of 2,048 x 2,048": steps.STEPS["transport"]._replace(draw=steps.uniform(2048, 2048)),
        "divergence of 2,000 points": steps.divergence(2000),
    }
    known = {name: own for name, own in steps.STEPS.items() if name not in ("one large matrix", "divergence")}
    for title, step in [*(known | large).items()][: 1 if quick else None]:
        torch.manual_seed(0)
        with simulated_device(), compiled_kernels(), mock.patch.object(machine, "FINDS_RACES", False):
            waiting, hurried, plain = (
                step.usage(**own) for own in ({}, {"wait": False}, {"backend": "torch"})
            )
        assert not hurried.synchronisations
        counts = (
            waiting.launches,
            waiting.synchronisations,
            hurried.launches,
            plain.launches,
            plain.synchronisations,
        )
        yield [title, *(f"{own.total():,}" for own in counts)]


def traffic(device: str, quick: bool, backend: str) -> Iterator[list[str]]:
    """What torch reads and writes in a step on a streamed cloud. A kernel keeps its pairs in registers."""
    sys.path.insert(0, str(Path(__file__).parents[2]))
    from tests.simulated import machine, steps
    from tests.simulated.device import simulated_device
    from tests.simulated.launcher import compiled_kernels

    yield ["two streamed clouds, forward and backward", "launches", "waits", "bytes a pair"]
    count = 300 if quick else 2000
    step = steps.Step(
        partial(tc.EntropicOT, 0.05),
        steps.uniform(2, count, 3),
        "value",
        lambda layer, own: layer(tc.PointCloud(*own, stream=True)),
    )
    with simulated_device(), compiled_kernels(), mock.patch.object(machine, "FINDS_RACES", False):
        usage = step.usage()
    yield [
        f"{count:,} points",
        f"{usage.launches.total():,}",
        f"{usage.synchronisations.total()}",
        f"{usage.bytes / count**2:.2g}",
    ]
