"""Whether an error is still falling."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._core.numerics import INF
from .._core.tuning import PROGRESS, STALL_STEPS


class Progress(NamedTuple):
    least: Tensor
    idle_steps: Tensor
    """Since `least` last fell."""

    @classmethod
    def none(cls, like: Tensor) -> "Progress":
        return cls(torch.full_like(like, INF), torch.zeros_like(like))

    def after(self, error: Tensor, steps: int) -> "Progress":
        fell = error < PROGRESS * self.least
        return Progress(torch.where(fell, error, self.least), (self.idle_steps + steps) * ~fell)

    def forgetting(self, instances: Tensor) -> "Progress":
        return self._replace(least=self.least.masked_fill(instances, INF))

    def has_stopped(self) -> Tensor:
        return self.idle_steps > STALL_STEPS
