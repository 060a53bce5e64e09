"""Lay games out for the certifying kernel and its backward pass."""

import torch

from ...tasks import GameFound, GameGiven, GameGradient, GameSeeds, KernelGradient, KernelResult
from ..batches import Launches, Shape, endings, instances_left, new_outcomes, new_statuses
from . import backward, kernel


def certify_game(launches: Launches, given: GameGiven, size: int, dtype: torch.dtype) -> KernelResult:
    shape, like = Shape(size, *given.payoff.shape[1:]), given.tol
    row, col = (like.new_empty(size, count, dtype=dtype) for count in shape[1:])
    gains = (like.new_empty(size, count) for count in shape[1:])
    found = GameFound(
        row, col, like.new_empty(size, dtype=dtype), like.new_empty(size), like.new_empty(size), *gains
    )
    outcomes, across = new_outcomes(like, size, dtype), _suits_lanes(launches, shape, given)
    launches.certify_all(kernel.certify_game, shape, (given, outcomes, found), dtype, across=across)
    return KernelResult(outcomes, found, endings(launches.notes()))


def pull_back_game(launches: Launches, seeds: GameSeeds, size: int) -> KernelGradient:
    shape, statuses = Shape(size, *seeds.payoff.shape[1:]), new_statuses(seeds.row, size)
    temperatures = (seeds.scale.new_empty(size) if seeds.wants_temperatures else None for _ in range(2))
    found = GameGradient(seeds.row.new_empty(shape), *temperatures)
    dtype, across = (
        torch.float64 if launches.is_on_host else seeds.row.dtype,
        _suits_lanes(launches, shape, seeds),
    )
    launches.certify_all(backward.pull_back, shape, (seeds, statuses, found), dtype, across=across)
    return KernelGradient(found, instances_left(launches.notes(), statuses))


def _suits_lanes(launches: Launches, shape: Shape, game: GameGiven | GameSeeds) -> bool:
    """Only games with two temperatures do. The kernel passes any others on, so the first is just a hint."""
    return launches.suits_lanes(shape) and (
        not launches.is_on_host or float(game.row_temperature[0] * game.col_temperature[0]) > 0
    )
