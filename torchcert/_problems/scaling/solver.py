"""How the driver works on any problem that is solved by scaling."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._core.batch import take
from ..._core.records import map_tensors
from ..._core.tuning import ANNEALING
from ..._driver.certificate import Solution
from ..._driver.loop import Miss, Problem, Retry
from ..._driver.search import MethodSearch
from . import newton
from .problem import Attempt, Scaling
from .search import ScalingSearch

_SMOOTHING_DOMINATES = 8
"""A gap this many times the search's estimate comes from the smoothing, and not from the marginals."""

_LEAST_SMOOTHING = 1e-13
"""Below this share of the cost's range, the exponents have no digits left."""


@dataclass(frozen=True)
class ScalingProblem(Problem[Attempt, Solution]):
    scaling: Scaling
    resolution: Tensor
    """The least gap that means anything for a solution in the working dtype."""

    @property
    def unregularised(self) -> bool:
        """Whether the regularisation is the solver's own, to be lowered until the gap closes."""
        return False

    def method_search(self, attempt: Attempt) -> MethodSearch[Attempt]:
        return ScalingSearch(self.scaling, attempt)

    def fused(self, attempt: Attempt, budget: Tensor) -> tuple[Attempt, Tensor] | None:
        return self.scaling.fused(attempt, budget)

    def resume(self, attempt: Attempt, spent: Tensor) -> Attempt | None:
        if (self.settings.finish and self._newton_pays(spent)) or bool(attempt.arrived().any()):
            return None
        return self.scaling.continued(attempt)

    def retry(self, attempt: Attempt, miss: Miss) -> Retry[Attempt]:
        """Tighten the goal of a search that arrived, and give Newton steps to one that did not."""
        gap, arrived = miss.gap, attempt.arrived()
        allowance = miss.allowance.nan_to_num(0.0, 0.0) * (gap < torch.inf)
        target = torch.maximum(miss.tol, torch.maximum(self.resolution, 2 * allowance) * ~miss.inaccurate)
        wanted_fall = (0.5 * target / gap).nan_to_num(0.0)
        goal = torch.where(arrived, attempt.estimate * wanted_fall.clamp(1e-3, 0.5), attempt.goal)
        reg, temperature = attempt.reg, attempt.temperature
        exhausted = attempt.stalled & (attempt.double | self.settings.double)
        if self.unregularised and self.settings.adaptive:
            cooling = arrived & (attempt.estimate < gap / _SMOOTHING_DOMINATES)
            reg = torch.where(cooling, reg * wanted_fall.clamp(1 / 64, 0.5), reg)
            temperature = torch.where(cooling, torch.maximum(temperature / ANNEALING, reg), temperature)
            goal = torch.where(cooling, torch.maximum(target, gap / 1024) / 4, goal)
            exhausted = (exhausted & ~cooling) | (reg < _LEAST_SMOOTHING * self.scaling.extent)
        double = attempt.double | attempt.stalled | self.scaling.beyond_float32(goal, reg)
        harder = self.scaling.continued(attempt._replace(temperature=temperature)).committed()
        g, steps = self._polished(
            attempt.g, temperature, goal, ~arrived & (harder.temperature == temperature), miss.spent
        )
        harder = harder._replace(g=g, reg=reg, goal=goal, stalled=torch.zeros_like(double), double=double)
        retried = replace(self, scaling=replace(self.scaling, is_retried=True))
        return Retry(retried, harder, exhausted | (gap <= target), steps)

    def _polished(
        self, g: Tensor, temperature: Tensor, goal: Tensor, slow: Tensor, spent: Tensor
    ) -> newton.Polished:
        rows, unchanged = slow.nonzero()[:, 0], newton.Polished(g, torch.zeros_like(spent))
        if len(rows) == 0 or not self.settings.may_polish or not self._newton_pays(spent):
            return unchanged
        polished = self.select(rows)._newton_steps(*take((g, temperature, goal / 2), rows))
        return map_tensors(lambda old, new: old.index_put((rows,), new), unchanged, polished)

    def _newton_pays(self, spent: Tensor) -> bool:
        return newton.pays(self.scaling, spent)

    def _newton_steps(self, g: Tensor, temperature: Tensor, goal: Tensor) -> newton.Polished:
        return newton.polish(self.scaling, g, temperature, goal)
