"""Lay smoothed markets out for the certifying kernel and its backward pass."""

import torch

from ...tasks import KernelGradient, KernelResult, MarketFound, MarketGiven, MarketGradient, MarketSeeds
from ..batches import Launches, Shape, endings, instances_left, new_outcomes, new_statuses
from . import backward, kernel


def certify_market(launches: Launches, given: MarketGiven, size: int, dtype: torch.dtype) -> KernelResult:
    shape, new = Shape(size, *given.valuations.shape[1:]), given.tol.new_empty
    found = MarketFound(
        new(size, shape.m, dtype=dtype), new(shape, dtype=dtype), new(size, shape.m), new(size)
    )
    outcomes = new_outcomes(given.tol, size, dtype)
    launches.certify_all(kernel.certify_market, shape, (given, outcomes, found), dtype, across=False)
    return KernelResult(outcomes, found, endings(launches.notes()))


def pull_back_market(launches: Launches, seeds: MarketSeeds, size: int) -> KernelGradient:
    valuations, statuses = seeds.valuations, new_statuses(seeds.tol, size)
    found = MarketGradient(valuations.new_empty(shape := Shape(size, *valuations.shape[1:])))
    launches.certify_all(backward.pull_back, shape, (seeds, statuses, found), valuations.dtype, across=False)
    return KernelGradient(found, instances_left(launches.notes(), statuses))
