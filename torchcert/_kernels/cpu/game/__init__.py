"""Lay games out for the certifying kernel and its backward pass."""

import torch

from ...._core.tape import note_blanks
from ...tasks import GameFound, GameGiven, GameGradient, GameSeeds, KernelGradient, KernelResult, Limits
from ..batches import (
    BACKWARD_STEPS,
    Shape,
    certify_all,
    endings,
    instances_left,
    new_outcomes,
    new_statuses,
    solve_all,
)
from ..layouts import AcrossInstances, AlongRows
from . import backward, kernel


def certify_game(given: GameGiven, size: int, dtype: torch.dtype, limits: Limits) -> KernelResult:
    shape, like = Shape(size, *given.payoff.shape[1:]), given.tol
    row, col = (like.new_empty(size, count, dtype=dtype) for count in shape[1:])
    gains = (like.new_empty(size, count) for count in shape[1:])
    found = GameFound(
        row, col, like.new_empty(size, dtype=dtype), like.new_empty(size), like.new_empty(size), *gains
    )
    outcomes = new_outcomes(like, size, dtype)
    across = shape.suits_lanes() and float(given.row_temperature[0] * given.col_temperature[0]) > 0
    notes = certify_all(kernel.certify_game, shape, limits, (given, outcomes, found), dtype, across=across)
    return KernelResult(outcomes, found, endings(notes))


def pull_back_game(seeds: GameSeeds, size: int) -> KernelGradient:
    shape = Shape(size, *seeds.payoff.shape[1:])
    note_blanks(found := GameGradient(seeds.row.new_empty(shape)), statuses := new_statuses(seeds.row, size))
    layout = AcrossInstances if shape.suits_lanes() else AlongRows
    notes = solve_all(backward.pull_back, shape, BACKWARD_STEPS, (seeds, statuses, found), layout)
    return KernelGradient(found.payoff, instances_left(notes, statuses))
