"""How the driver works on any problem that is solved by scaling."""

import torch
from torch import Tensor

from ..._solve.batch import Tensors, take
from ..._solve.driver import Problem, Search
from ..._solve.tuning import ANNEALING
from . import newton
from .problem import Aim, Scaling
from .search import ScalingSearch


class ScalingProblem(Problem[Aim]):
    """Its certificates carry an `allowance`: the part of the gap that is there for rounding."""

    scaling: Scaling
    unregularised: bool
    """Whether the regularisation is the solver's own, to be lowered until the gap closes."""
    resolution: Tensor
    """The least gap that means anything for a solution in the working dtype."""

    def search(self, attempt: Aim) -> Search[Aim]:
        return ScalingSearch(self.scaling, attempt)

    def fused(self, attempt: Aim, budget: Tensor) -> tuple[Aim, Tensor] | None:
        return self.scaling.fused(attempt, budget)

    def is_premature(self, attempt: Aim) -> bool:
        return not newton.is_small(self.scaling) and not bool(_arrived(attempt).any())

    def retry(self, attempt: Aim, certificate: Tensors) -> tuple[Aim, Tensor]:
        gap = certificate["gap"]
        allowance = certificate["allowance"].nan_to_num(0.0, 0.0) * (gap < torch.inf)
        target = torch.maximum(self.tol, torch.maximum(self.resolution, 2 * allowance))
        shortfall = (0.5 * target / gap).nan_to_num(0.0)
        arrived = _arrived(attempt)
        exhausted = attempt.stalled & (attempt.fine | self.settings.double)
        reg, level = attempt.reg, attempt.level
        goal = torch.where(arrived, attempt.estimate * shortfall.clamp(1e-3, 0.5), attempt.goal)
        if self.unregularised and self.settings.adaptive:
            smoothing_dominates = arrived & (attempt.estimate < gap / 8)
            reg = torch.where(smoothing_dominates, reg * shortfall.clamp(1 / 64, 0.5), reg)
            level = torch.where(smoothing_dominates, torch.maximum(level / ANNEALING, reg), level)
            goal = torch.where(smoothing_dominates, torch.maximum(target, gap / 1024) / 4, goal)
            exhausted = (exhausted & ~smoothing_dominates) | (reg < 1e-13 * self.scaling.extent)
        defeated = exhausted | (gap <= target)
        fine = attempt.fine | attempt.stalled | self.scaling.beyond_float32(goal)
        g, slow = attempt.g, (~arrived).nonzero()[:, 0]
        if len(slow) and self.settings.adaptive and newton.is_small(self.scaling):
            g = g.index_put((slow,), newton.polish(*take((self.scaling, g, level, goal / 2), slow)))
        return Aim(g, reg, level, torch.zeros_like(reg), goal, goal, torch.zeros_like(fine), fine), defeated


def _arrived(aim: Aim) -> Tensor:
    return (aim.level <= aim.reg) & ((aim.estimate <= aim.goal) | aim.stalled)
