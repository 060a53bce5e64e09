"""Lay games out for the certifying kernel."""

import torch

from ...tasks import Certified, GameFound, GameGiven, Limits
from ..batches import Shape, certify_all, endings, new_judged
from . import kernel


def certify_game(given: GameGiven, size: int, dtype: torch.dtype, limits: Limits) -> Certified:
    shape, like = Shape(size, *given.payoff.shape[1:]), given.tol
    row, col = (like.new_empty(size, count, dtype=dtype) for count in shape[1:])
    found = GameFound(row, col, like.new_empty(size, dtype=dtype), like.new_empty(size), like.new_empty(size))
    judged = new_judged(like, size, dtype)
    across = shape.suits_lanes() and float(given.row_temperature[0] * given.col_temperature[0]) > 0
    notes = certify_all(kernel.certify_game, shape, limits, (given, judged, found), dtype, across=across)
    return Certified(judged, found, endings(notes))
