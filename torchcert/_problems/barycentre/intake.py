"""Check barycentre problems, normalise their histograms, and choose their tolerances."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._costs.base import Cost
from ..._costs.dense import DenseCost
from ..._costs.grid import GridCost
from ..._solve.batch import expand, spanning
from ..._solve.certificate import chosen_tolerance
from ..._solve.certified import INVALID
from ..._solve.numerics import INF, ratio, roundoff, within_range
from ..._solve.scale import (
    BLUR,
    FAR,
    UNBEARABLE,
    entropic_tolerance,
    ordinary_reach,
    sample_median,
    typical_range,
)
from .certifier import Measures
from .records import Inputs, Variant

_LARGEST_COST = 1e60
"""Potentials beyond it count as garbage."""


class Prepared(NamedTuple):
    measures: Measures
    columns: int
    extent: Tensor
    tol: Tensor
    is_default: Tensor
    init: Tensor | None


def prepare(inputs: Inputs, variant: Variant) -> tuple[Tensor, Prepared]:
    inputs = spanning(inputs, cost=inputs.cost)
    histograms, weights, reg = inputs.histograms, inputs.weights, inputs.reg
    masses, total = histograms.sum(-1, keepdim=True), weights.sum(-1)
    usable = (histograms.amin(-1) >= 0) & (masses[:, :, 0] > 0) & within_range(masses[:, :, 0])
    valid = (usable | (weights == 0)).all(-1) & (weights.amin(-1) >= 0)
    valid = valid & (total > 0) & (total + reg < INF) & (reg > 0)
    padding = torch.full_like(histograms, 1 / histograms.shape[-1])
    histograms = torch.where(usable[:, :, None], ratio(histograms, masses), padding)

    cost, limits = _survey(inputs, variant)
    low, high, extent = (expand(limit, len(reg)) for limit in limits)
    terms = histograms.shape[2] + inputs.columns() + weights.shape[1]
    floor = 256 * (roundoff(terms) * (torch.maximum(high, -low) + 60 * reg) + inputs.error)
    typical = extent
    if inputs.cost is not None:
        typical = typical_range(sample_median(inputs.cost), low, low + extent)
    tol = chosen_tolerance(inputs.tol, total * torch.maximum(entropic_tolerance(reg, typical), floor))
    measures = Measures(cost, histograms, weights, reg, low, high)
    valid = valid & (low > -_LARGEST_COST) & (high < _LARGEST_COST)
    return INVALID * ~valid, Prepared(
        measures, inputs.columns(), extent, tol, inputs.tol.isnan(), inputs.init
    )


def _survey(inputs: Inputs, variant: Variant) -> tuple[Cost, tuple[Tensor, Tensor, Tensor]]:
    """The cost, with its least and greatest entry and the range of its ordinary ones."""
    if inputs.cost is None:
        assert variant.grid is not None
        high = inputs.reg.new_full((1,), len(variant.grid))
        return GridCost(variant.grid, inputs.error), (0 * high, high, high)
    matrix = inputs.cost.detach()
    low, high = matrix.amin((1, 2)).double(), matrix.amax((1, 2)).double()
    extent = high - low
    if bool((extent > FAR * BLUR * inputs.reg).any()):
        distances, reg = expand(matrix - low[:, None, None], len(inputs.reg)), inputs.reg.detach()
        needed = (distances.amin(-1) * (inputs.histograms > 0).any(1)).amax(-1)
        extent = ordinary_reach(distances, BLUR * reg, needed, FAR, UNBEARABLE)
    return DenseCost(inputs.cost, inputs.error), (low, high, extent)
