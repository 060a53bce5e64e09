"""Arithmetic on a few numbers per instance, which costs a GPU a launch for each operation.

Intake has to wait for some of them anyway. So it fetches them all at once, and works on the host.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .records import Record

_MOST_INSTANCES = 2**13
"""On more, the host would take longer than the launches."""


def to_host(numbers: Record) -> Record:
    """A flat record of per-instance numbers, detached, in float64 and with a row per instance."""
    record: Any = numbers
    given = torch.broadcast_tensors(*(field.detach() for field in record if field is not None))
    if given[0].device.type == "cpu" or len(given[0]) > _MOST_INSTANCES:
        fields = (field.double() for field in given)
    else:
        fields = (field for field in torch.stack(given).cpu().double())
    return type(record)(*(None if field is None else next(fields) for field in record))


def to_device(device: torch.device, *numbers: Tensor) -> Sequence[Tensor]:
    """Float64 numbers of one shape, in one copy that nothing waits for."""
    if numbers[0].device == device:
        return numbers
    return torch.stack(numbers).to(device, non_blocking=True).unbind()
