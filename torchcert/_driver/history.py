"""The bounds on the way to a result. Recording them changes nothing in a solve."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .certificate import Outcome, Trace

_GROWTH = 1.25


class Check(NamedTuple):
    """The bounds on some instances at one check."""

    instances: Tensor
    iterations: Tensor
    lower: Tensor
    upper: Tensor


def placed(checks: list[Check], rows: Tensor) -> list[Check]:
    """Those on a part of a batch, as checks on the whole."""
    return [check._replace(instances=rows[check.instances]) for check in checks]


def milestones(steps: Tensor) -> Iterator[tuple[int, Tensor]]:
    """Step counts at which to cut short another run of a kernel, and the instances that got so far.

    A kernel cannot be looked into, but it takes the same steps each time.
    """
    count, most = 0, int(steps.max())
    while True:
        yield count, (steps >= count).nonzero()[:, 0]
        if count == most:
            return
        count = min(most, max(count + 1, int(_GROWTH * count)))


def tabulate(log: list[Check], outcome: Outcome) -> Trace:
    """One column per check and one for the result. An instance absent from a check repeats its next entry."""
    table = torch.stack([outcome.iterations.double(), outcome.lower, outcome.upper])
    columns = [table]
    for check in reversed(log):
        table = table.clone()
        table[:, check.instances] = torch.stack([check.iterations.double(), check.lower, check.upper])
        columns.append(table)
    return Trace(*torch.stack(columns[::-1], -1))
