"""What one search hands to the certifier and to the next search."""

from typing import NamedTuple

from torch import Tensor


class Attempt(NamedTuple):
    x: Tensor
    plane: Tensor
    """The best averaged plane so far, packed."""
    depth: Tensor
    """The cuts in it; 0 if there is none."""
    violation: Tensor
    """The worst departure from convexity that the search has seen."""
    error: Tensor
    """The relative error of `x` as a Newton step estimates it; `inf` if none has."""
    second_order: Tensor
    """Whether Newton steps come next, or have just been taken."""
    least_gap: Tensor
    stale: Tensor
    """The attempts since `least_gap` last fell."""
