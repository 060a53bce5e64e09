"""Lay games out for the certifying kernel and its backward pass."""

import torch

from ...tasks import GameFound, GameGiven, GameGradient, GameSeeds, KernelResult, Limits
from ..batches import BACKWARD_STEPS, Shape, certify_all, endings, new_outcomes, solve_all
from ..layouts import AcrossInstances, AlongRows
from . import backward, kernel


def certify_game(given: GameGiven, size: int, dtype: torch.dtype, limits: Limits) -> KernelResult:
    shape, like = Shape(size, *given.payoff.shape[1:]), given.tol
    row, col = (like.new_empty(size, count, dtype=dtype) for count in shape[1:])
    found = GameFound(row, col, like.new_empty(size, dtype=dtype), like.new_empty(size), like.new_empty(size))
    outcomes = new_outcomes(like, size, dtype)
    across = shape.suits_lanes() and float(given.row_temperature[0] * given.col_temperature[0]) > 0
    notes = certify_all(kernel.certify_game, shape, limits, (given, outcomes, found), dtype, across=across)
    return KernelResult(outcomes, found, endings(notes))


def pull_back_game(seeds: GameSeeds) -> GameGradient | None:
    shape = Shape(len(seeds.row), *seeds.payoff.shape[1:])
    found, layout = (
        GameGradient(seeds.row.new_empty(shape)),
        AcrossInstances if shape.suits_lanes() else AlongRows,
    )
    notes = solve_all(backward.pull_back, shape, BACKWARD_STEPS, (seeds, found), layout)
    return None if notes >> backward.FELL_SHORT & 1 else found
