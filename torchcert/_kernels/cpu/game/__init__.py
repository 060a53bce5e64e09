"""Lay games out for the certifying kernel."""

import torch

from ...tasks import Certified, GameFound, GameGiven, Limits
from ..batches import Shape, certify_all, endings, new_judged
from . import kernel


def certify_game(given: GameGiven, size: int, dtype: torch.dtype, limits: Limits) -> Certified:
    shape, like = Shape(size, *given.payoff.shape[1:]), given.tol
    judged, in_dtype = new_judged(like, size, dtype), ((size, shape.n), (size, shape.m), (size,))
    found = GameFound(
        *(like.new_empty(own, dtype=dtype) for own in in_dtype), like.new_empty(size), like.new_empty(size)
    )
    across = shape.suits_lanes() and float(given.row_temperature[0] * given.col_temperature[0]) > 0
    notes = certify_all(kernel.certify_game, shape, limits, (given, judged, found), dtype, across=across)
    return Certified(judged, found, endings(notes))
