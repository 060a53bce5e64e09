"""A barycentre as one scaling problem, whose plans must agree on their column sums."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._core.numerics import INF, ratio, safe_log, unit
from ..._core.settings import Settings
from ..._core.tuning import FIRST_TEMPERATURE, OUTPUT_ERROR
from ..._costs.stacked import StackedCost
from ..._driver.certificate import Certificate
from ..scaling.marginals import Exact
from ..scaling.problem import Attempt, Scaling, sanitise
from ..scaling.solver import ScalingProblem
from .certifier import Measures, certify_barycentre
from .intake import Prepared
from .records import Solution

_LEAST_ERROR = 1e-4
"""Of the default gap: the error that a value near 0 may have."""


@dataclass(frozen=True)
class Consensus(Exact):
    """Every block's column sums are its weight, of shape `(batch, measures, 1)`, times one shared vector."""

    def dual_terms(self, potential: Tensor) -> Tensor:
        return torch.zeros_like(potential[:, :1])

    def balance(self, potential: Tensor, sums: Tensor) -> tuple[Tensor, Tensor]:
        logs = safe_log(ratio(self._blocks(sums), self.weights))
        return (self.weights * (self.weights * logs).sum(1, keepdim=True).exp()).flatten(1), sums

    def project(self, potential: Tensor) -> Tensor:
        blocks = self._blocks(potential)
        return (blocks - (self.weights * blocks).sum(1, keepdim=True)).flatten(1)

    def _blocks(self, vector: Tensor) -> Tensor:
        return vector.unflatten(1, (self.weights.shape[1], -1))


@dataclass(frozen=True)
class Barycentre(ScalingProblem[Solution]):
    measures: Measures
    accurate: Tensor
    init: Tensor | None

    @classmethod
    def of(cls, prepared: Prepared, settings: Settings) -> "Barycentre":
        measures, columns, extent, tol, accurate, init = prepared
        (size, count), total = measures.weights.shape, measures.weights.sum(-1)
        shares = (measures.weights / total[:, None])[:, :, None]
        reference, mass = shares.new_zeros(size, count * columns), shares.new_ones(size, 1)
        sides = Exact((shares * measures.histograms).flatten(1)), Consensus(shares)
        scaling = Scaling(StackedCost(measures.cost, count), reference, *sides, mass, extent, settings)
        resolution = (not settings.double) * unit(torch.float32) / 8 * total * extent * (accurate == INF)
        return cls(settings, tol, scaling, resolution, measures, accurate, init)

    def first_attempt(self) -> Attempt:
        goal = (
            0.8
            * torch.maximum(self.tol, self.resolution).clamp(max=self.accurate)
            / self.measures.weights.sum(-1)
        )
        init = None if self.init is None else self.init.flatten(1)
        return self.scaling.first_attempt(
            self.measures.reg, goal, FIRST_TEMPERATURE * self.scaling.extent, init
        )

    def certify(self, attempt: Attempt) -> Certificate[Solution]:
        """By default the search's estimate counts too, since rounding may have raised `tol`."""
        certificate = self._bound(attempt.g)
        allowed = (OUTPUT_ERROR * certificate.value.abs()).clamp(_LEAST_ERROR * self.accurate, self.accurate)
        estimate = attempt.estimate * self.measures.weights.sum(-1) * ~(attempt.stalled & attempt.double)
        estimate = torch.minimum(estimate, certificate.upper - certificate.lower)
        is_warm = (attempt.temperature > attempt.reg) & (self.tol > self.accurate)
        return certificate._replace(error=torch.where(is_warm, 2.0, estimate / allowed))

    def certify_candidate(self) -> Certificate[Solution]:
        assert self.init is not None
        return self._bound(self.init)

    def _bound(self, g: Tensor) -> Certificate[Solution]:
        g = self.scaling.columns.project(sanitise(g).flatten(1))
        return certify_barycentre(self.measures, g.unflatten(1, (self.measures.weights.shape[1], -1)))
