"""The options of one call, as plain values that survive tracing and export."""

from typing import NamedTuple

import torch

_FEWEST_FINISHED_STEPS = 100


class Settings(NamedTuple):
    layer: str
    max_iter: int
    method: str
    backend: str
    on_fail: str
    adaptive: bool
    history: bool
    double: bool
    quiet: bool = False
    """Whether the caller reports on the forward pass itself."""
    finish: bool = True
    """Whether any steps but the method's are allowed."""
    wait: bool = True
    """Whether the host may read anything back from a device."""

    @property
    def dtype(self) -> torch.dtype:
        """The working dtype."""
        return torch.float64 if self.double else torch.float32

    @property
    def is_tuned(self) -> bool:
        """Whether the method is the one that the kernels and the quick starts are made for."""
        return self.method in ("taa", "gem") and self.adaptive

    @property
    def fused(self) -> bool:
        """Whether a kernel that runs the whole loop may stand in for the torch loop.

        On these problems GEM's iterates are those of TAA, so one kernel runs both.
        """
        return self.backend != "torch" and self.is_tuned

    @property
    def may_polish(self) -> bool:
        """Whether a search that has slowed down gets Newton steps."""
        return self.finish and self.adaptive

    @property
    def may_finish(self) -> bool:
        """Whether an exact problem gets exact finishing. A caller who allows few steps wants little work."""
        return self.may_polish and self.max_iter >= _FEWEST_FINISHED_STEPS
