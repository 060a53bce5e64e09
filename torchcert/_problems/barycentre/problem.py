"""A barycentre as one scaling problem, whose plans must agree on their column sums."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._costs.base import Cost
from ..._costs.dense import DenseCost
from ..._costs.grid import GridCost
from ..._costs.stacked import StackedCost
from ..._solve.batch import Tensors, expand
from ..._solve.certified import INVALID, chosen_tolerance
from ..._solve.numerics import INF, ratio, roundoff, safe_log, unit
from ..._solve.operation import batch_size
from ..._solve.scale import ordinary_range
from ..._solve.settings import Settings
from ..scaling.marginals import Exact
from ..scaling.problem import Aim, Scaling, sanitise
from ..scaling.solver import ScalingProblem
from .certifier import Measures, certify_barycentre


def prepare(inputs: Tensors, grid: tuple[int, ...] | None, mass_slack: float) -> tuple[Tensor, Tensors]:
    size = batch_size(inputs)
    given = {name: t if name == "cost" else expand(t, size) for name, t in inputs.items()}
    histograms, weights, reg = given["histograms"], given["weights"], given["reg"]
    masses, total = histograms.sum(-1, keepdim=True), weights.sum(-1)
    usable = (histograms.amin(-1) >= 0) & ((masses[:, :, 0] - 1).abs() <= mass_slack)
    valid = (
        (usable | (weights == 0)).all(-1)
        & (weights.amin(-1) >= 0)
        & (total > 0)
        & (total + reg < INF)
        & (reg > 0)
    )
    padding = torch.full_like(histograms, 1 / histograms.shape[-1])
    given["histograms"] = torch.where(usable[:, :, None], ratio(histograms, masses), padding)
    if grid is None:
        cost = given["cost"].detach()
        low, high = cost.amin((1, 2)).double(), cost.amax((1, 2)).double()
        extent, columns = ordinary_range(cost, low, high)[1] - low, cost.shape[2]
    else:
        low, high = reg.new_zeros(1), reg.new_full((1,), len(grid))
        extent, columns = high, histograms.shape[2]
    valid = valid & (low > -1e60) & (high < 1e60)
    terms = histograms.shape[2] + columns + weights.shape[1]
    floor = 256 * (roundoff(terms) * (torch.maximum(high, -low) + 60 * reg) + given["error"])
    automatic = torch.maximum(torch.maximum(1e-3 * reg, 1e-5 * extent), floor)
    given["tol"] = chosen_tolerance(given["tol"], total * automatic)
    given.update(low=expand(low, size), high=expand(high, size), extent=expand(extent, size))
    return INVALID * ~valid, given


def read_measures(inputs: Tensors, grid: tuple[int, ...] | None) -> Measures:
    cost: Cost = GridCost(grid, inputs["error"]) if grid else DenseCost(inputs["cost"], inputs["error"])
    return Measures(cost, *(inputs[name] for name in ("histograms", "weights", "reg", "low", "high")))


@dataclass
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


@dataclass(init=False)
class Barycentre(ScalingProblem):
    unregularised = False

    def __init__(self, inputs: Tensors, grid: tuple[int, ...] | None, settings: Settings) -> None:
        self.settings, self.tol, self.init = settings, inputs["tol"], inputs.get("init")
        self.measures = measures = read_measures(inputs, grid)
        (size, count, n), self.total = measures.histograms.shape, measures.weights.sum(-1)
        shares = (measures.weights / self.total[:, None])[:, :, None]
        reference = shares.new_zeros(size, count * (n if grid else inputs["cost"].shape[2]))
        sides = Exact((shares * measures.histograms).flatten(1)), Consensus(shares)
        mass = torch.ones_like(reference[:, :1])
        self.scaling = Scaling(
            StackedCost(measures.cost, count), reference, *sides, mass, inputs["extent"], settings
        )
        self.resolution = (not settings.double) * unit(torch.float32) / 8 * self.total * inputs["extent"]

    def first_attempt(self) -> Aim:
        goal = 0.8 * torch.maximum(self.tol, self.resolution) / self.total
        init = None if self.init is None else self.init.flatten(1)
        return self.scaling.first_aim(self.measures.reg, goal, 0.01 * self.scaling.extent, init)

    def certify(self, attempt: Aim) -> Tensors:
        return self.bound(attempt.g)

    def bound(self, g: Tensor) -> Tensors:
        g = self.scaling.columns.project(sanitise(g).flatten(1))
        return certify_barycentre(self.measures, g.unflatten(1, (self.measures.weights.shape[1], -1)))
