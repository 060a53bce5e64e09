"""Check a Markov game's values, and clear what its masks leave out."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.batch import batch_size, expand, per_instance
from ..._core.faults import anywhere, not_amounts, not_finite
from ..._core.numerics import roundoff
from ..._core.report import Diagnosis
from ..program.linear.matrices import Dense, Matrix, Sparse
from .game import Game, Side
from .records import Inputs, Policies

LARGEST_REWARD = 1e100

_MASS_SLACK = 1e-2
"""What rounding to a half-precision dtype can add to a distribution."""

_NEAREST_ONE = 1e-12


class Prepared(NamedTuple):
    game: Game
    tol: Tensor
    values: Tensor | None
    policies: Policies | None
    """These two are the caller's guess."""


def prepare(inputs: Inputs) -> tuple[Tensor, Prepared]:
    """Which instances are valid, and all of them."""
    size, game = batch_size(inputs), read_game(inputs)
    valid = ~torch.stack([expand(own.instances, size) for own in faults(inputs)]).any(0)
    policies = None
    if inputs.init_row is not None and inputs.init_col is not None:
        guesses = zip(game.players(0), (inputs.init_row, inputs.init_col))
        policies = Policies(
            *(p.strategy(expand(own, size).flatten(0, 1)).view(size, *own.shape[1:]) for p, own in guesses)
        )
    values = None if inputs.init_values is None else _finite(expand(inputs.init_values, size)) * game.is_live
    return valid, Prepared(game, expand(inputs.tol, size), values, policies)


def read_game(inputs: Inputs) -> Game:
    inputs = per_instance(inputs, transitions=inputs.transitions, places=inputs.places)
    (rows, cols), transitions = (
        _masks(inputs),
        _transitions(inputs, inputs.transitions.nan_to_num(0.0, 0.0, 0.0)),
    )
    is_live, legal = rows.any(2) & cols.any(2), rows[..., None] & cols[:, :, None]
    rows, cols = (
        torch.where(is_live[..., None], own, torch.arange(own.shape[2], device=own.device) == 0)
        for own in (rows, cols)
    )
    sides = Side(rows, inputs.row_temperature), Side(cols, inputs.col_temperature)
    discounts, contraction = (
        legal * inputs.discount[:, None, None, None],
        _contraction(inputs, transitions, legal),
    )
    rewards = torch.where(legal, inputs.rewards, 0.0)
    return Game(rewards, transitions, discounts, contraction, inputs.start, *sides, is_live)


@torch.no_grad()
def faults(inputs: Inputs) -> Sequence[Diagnosis]:
    """Only legal pairs of actions count."""
    rows, cols = _masks(inputs)
    legal, entries = rows[..., None] & cols[:, :, None], inputs.transitions
    transitions, wrong = _transitions(inputs, entries), _transitions(inputs, (~(entries >= 0)).double())
    too_much = "transitions add up to over 1 for some state and actions; normalise their last dimension"
    endless = "the game may never end; pass a discount under 1, or leave some mass out of all transitions"
    return [
        *not_finite("rewards", inputs.rewards, legal),
        anywhere((inputs.rewards.abs() >= LARGEST_REWARD) & legal, "rewards are too large; rescale them"),
        anywhere(
            (_masses(wrong, legal) > 0), "transitions has a NaN or a negative entry; keep them at 0 or above"
        ),
        anywhere(_masses(transitions, legal) > 1 + _MASS_SLACK, too_much),
        *not_amounts("start", inputs.start),
        *not_amounts("discount", inputs.discount),
        *not_amounts("temperature", inputs.row_temperature),
        *not_amounts("temperature", inputs.col_temperature),
        Diagnosis(~(_contraction(inputs, transitions, legal) < 1 - _NEAREST_ONE), endless),
    ]


def _transitions(inputs: Inputs, entries: Tensor) -> Matrix:
    if inputs.places is None:
        return Dense.of(entries)
    states, n, m = inputs.rewards.shape[1:]
    return Sparse.of(entries[:, 0], inputs.places[0, 0], inputs.places[0, 1], (states * n * m, states))


def _masks(inputs: Inputs) -> tuple[Tensor, Tensor]:
    everything = inputs.rewards.new_ones((), dtype=torch.bool).expand(inputs.rewards.shape)
    rows, cols = inputs.row_mask, inputs.col_mask
    return everything[..., 0] if rows is None else rows, everything[:, :, 0] if cols is None else cols


def _masses(transitions: Matrix, legal: Tensor) -> Tensor:
    return torch.where(legal, transitions.row_sums().detach().view(-1, *legal.shape[1:]), 0.0)


def _contraction(inputs: Inputs, transitions: Matrix, legal: Tensor) -> Tensor:
    most = _masses(transitions, legal).amax((1, 2, 3))
    return inputs.discount.detach() * most * (1 + roundoff(transitions.longest_row))


def _finite(values: Tensor) -> Tensor:
    return values.nan_to_num(0.0, 0.0, 0.0).clamp(-LARGEST_REWARD, LARGEST_REWARD)
