"""Check barycentre problems, normalise their histograms, and choose their tolerances."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.batch import expand, per_instance
from ..._core.numerics import INF, ratio, roundoff, within_range
from ..._costs.base import Cost
from ..._costs.dense import DenseCost
from ..._costs.grid import GridCost
from ..._driver.certificate import chosen_tolerance
from ..._maths.scale import (
    BLUR,
    FAR,
    UNBEARABLE,
    entropic_tolerance,
    extremes,
    ordinary_reach,
    sample_median,
    typical_range,
)
from ..._ops.certified import INVALID
from .certifier import Measures
from .records import Inputs, StaticOptions

_LARGEST_COST = 1e60
"""Potentials beyond it count as garbage."""


_ROUNDING_SHARE = 1e-3
"""Of the ordinary costs: the most that rounding may raise the default to."""
_BEYOND = 100.0
"""So many times the ordinary costs' range away, a column has no mass that float64 can show."""


class Prepared(NamedTuple):
    measures: Measures
    columns: int
    extent: Tensor
    tol: Tensor
    accurate: Tensor
    """The gap that the default asks for before rounding has raised it; `inf` with an explicit `tol`."""
    init: Tensor | None


def prepare(inputs: Inputs, static: StaticOptions) -> tuple[Tensor, Prepared]:
    inputs = per_instance(inputs, cost=inputs.cost)
    histograms, weights, reg = inputs.histograms, inputs.weights, inputs.reg
    masses, total = histograms.sum(-1, keepdim=True), weights.sum(-1)
    usable = (histograms.amin(-1) >= 0) & (masses[:, :, 0] > 0) & within_range(masses[:, :, 0])
    valid = (usable | (weights == 0)).all(-1) & (weights.amin(-1) >= 0)
    valid = valid & (total > 0) & (total + reg < INF) & (reg > 0)
    padding = torch.full_like(histograms, 1 / histograms.shape[-1])
    histograms = torch.where(usable[:, :, None], ratio(histograms, masses), padding)

    cost, *limits, near = _survey(inputs, static)
    low, high, extent = (expand(limit, len(reg)) for limit in limits)  # type: ignore[arg-type]
    terms = histograms.shape[2] + inputs.columns() + weights.shape[1]
    floor = 256 * (roundoff(terms) * (torch.maximum(high, -low) + 60 * reg) + inputs.error)
    floor = torch.minimum(floor, _ROUNDING_SHARE * (low.abs() + extent + reg))
    typical = extent
    if inputs.cost is not None:
        typical = typical_range(sample_median(inputs.cost), low, low + extent)
    accurate = total * entropic_tolerance(reg, typical)
    tol = chosen_tolerance(inputs.tol, torch.maximum(accurate, total * floor))
    measures = Measures(cost, histograms, weights, reg, low, high, near)
    valid = valid & (low > -_LARGEST_COST) & (high < _LARGEST_COST)
    accurate = torch.where(inputs.tol.isnan(), accurate, INF)
    return INVALID * ~valid, Prepared(measures, inputs.columns(), extent, tol, accurate, inputs.init)


class _Survey(NamedTuple):
    cost: Cost
    low: Tensor
    high: Tensor
    extent: Tensor
    """The range of the ordinary entries."""
    near: Tensor | None = None


def _survey(inputs: Inputs, static: StaticOptions) -> _Survey:
    """Columns far from all rows get no mass. Their costs are lowered, which keeps a lower bound true."""
    if inputs.cost is None:
        assert static.grid is not None
        high = inputs.reg.new_full((1,), len(static.grid))
        return _Survey(GridCost(static.grid, inputs.error), 0 * high, high, high)
    matrix, reg = inputs.cost, inputs.reg.detach()
    low, high = extremes(matrix)
    low, high = low.double(), high.double()
    if not bool((high - low > FAR * BLUR * reg).any()):
        return _Survey(DenseCost(matrix, inputs.error), low, high, high - low)
    distances, is_live = (
        expand(matrix.detach() - low[:, None, None], len(reg)),
        (inputs.histograms > 0).any(1),
    )
    extent = ordinary_reach(distances, BLUR * reg, (distances.amin(-1) * is_live).amax(-1), FAR, UNBEARABLE)
    beyond = _BEYOND * torch.maximum(extent, BLUR * reg)
    near = (
        ~(distances.masked_fill(~is_live[..., None], INF).amin(1) > beyond[:, None])
        | ~high.isfinite()[:, None]
    )
    is_unused = (
        ~(is_live[..., None] & near[:, None]) & (distances > beyond[:, None, None]) & (distances < INF)
    )
    matrix = torch.where(is_unused, torch.minimum(matrix.detach(), (low + beyond)[:, None, None]), matrix)
    return _Survey(DenseCost(matrix, inputs.error), low, extremes(matrix)[1].double(), extent, near)
