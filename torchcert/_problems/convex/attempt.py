"""What one search hands to the certifier and to the next search."""

from typing import NamedTuple

from torch import Tensor

from .objective import Cut, Objective
from .second_order.concavity import Concavity


class Attempt(NamedTuple):
    x: Tensor
    value: Tensor
    slope: Tensor
    """With `value`, the cut at `x`; NaN if it has not been taken."""
    plane: Tensor
    """The best averaged plane so far, packed."""
    depth: Tensor
    """The cuts in it; 0 if there is none."""
    violation: Tensor
    """The worst departure from convexity that the search has seen."""
    concavity: Concavity
    """At the last point where Newton steps have ended."""
    error: Tensor
    """The relative error of `x` as a Newton step estimates it; `inf` if none has."""
    second_order: Tensor
    """Whether Newton steps come next, or have just been taken."""
    least_gap: Tensor
    stale: Tensor
    """The attempts since `least_gap` last fell."""

    def at(self, cut: Cut) -> "Attempt":
        return self._replace(x=cut.x, value=cut.value, slope=cut.slope)

    def cut(self, objective: Objective) -> Cut:
        if bool(self.value.isnan().any()):
            return objective.cut(self.x)
        return Cut(self.x, objective.inside(self.x), self.value, self.slope)
