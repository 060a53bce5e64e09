"""How a search is laid over the GPU, and the loop that launches one step by step."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

RESIDENT_ENTRIES = 2**16
"""Up to here a program keeps a whole instance, and a search is one launch. The matrix stays in the caches."""

_PROGRAMS = 512
"""Enough to fill any GPU."""

_STEPS_PER_POLL = 8
"""The steps on finished instances that follow the last real one return at once."""


class Plan(NamedTuple):
    """All that a kernel is compiled for, apart from its problem's kind and dtype. Sizes are not."""

    is_resident: bool
    tile: int
    """The side of a matrix's tiles."""
    block: int
    """The entries of a vector that a program holds. Every thread has some, so none shares one."""
    warps: int

    def options(self) -> dict[str, Any]:
        """A fused multiply-add in a reduction leaves the lanes with different sums.

        They could then disagree on a loop's condition, and hang. Without it all hold the same bits.
        Unless it is told of all the registers, ptxas spills a few to fit more programs.
        """
        return {"num_warps": self.warps, "enable_fp_fusion": False, "maxnreg": min(255, 2048 // self.warps)}

    def bands(self, count: int) -> int:
        return -(-count // self.tile)

    def parts(self, size: int, outer: int, inner: int) -> int:
        """Among how many programs each sum over `inner` entries is split, when `outer` gives too few."""
        return 1 if self.is_resident else max(1, min(_PROGRAMS // (size * self.bands(outer)), inner // 256))


PRODUCT_PLAN = Plan(is_resident=False, tile=64, block=512, warps=8)
"""For tiles that are matrix products. Each thread then reuses what it reads four times."""


def plan_for(n: int, m: int) -> Plan:
    if max(n, m) <= 32:
        return Plan(is_resident=True, tile=16, block=32, warps=1)
    if n * m <= RESIDENT_ENTRIES:
        return Plan(is_resident=True, tile=32, block=128, warps=4)
    return Plan(is_resident=False, tile=32, block=512, warps=4)


def zeroed(batch: Tensor, dtype: torch.dtype, shapes: Sequence[tuple[int, ...]]) -> list[Tensor]:
    """An array of each shape per instance, cleared by one launch. Triton compiles anew for unaligned ones."""
    counts = [len(batch) * math.prod(shape) for shape in shapes]
    padded = [count + -count % 4 for count in counts]
    pieces = batch.new_zeros(sum(padded), dtype=dtype).split(padded)
    return [piece[:count].view(len(batch), *shape) for piece, count, shape in zip(pieces, counts, shapes)]


def run_steps(step: Callable[[], None], running: Tensor) -> None:
    while True:
        for _ in range(_STEPS_PER_POLL):
            step()
        if not bool(running.any()):
            return
