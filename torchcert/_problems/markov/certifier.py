"""What each player's policy guarantees at every state; docs/proofs.md derives it."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.batch import where
from ..._core.numerics import INF, TINY, roundoff
from ..game.certifier import certify_strategies
from .game import Game
from .records import Policies

_MOST_REPLIES = 100
"""Policy iteration ends far sooner as a rule. The bound holds wherever it stops."""

_MARGIN = 4.0
"""Roundings. Values with so much to spare are still seen to hold once they are rounded themselves."""


class Guarantee(NamedTuple):
    bound: Tensor
    """On the value at each state: from below for the row player's policy, and from above for the other's."""
    policies: Policies
    """With the other player's best reply to that policy, for one step."""


class _Step(NamedTuple):
    """Of the other player's Bellman operator."""

    surplus: Tensor
    """By how much the policy is proven to do better than the values say."""
    rounding: Tensor
    policies: Policies


@torch.no_grad()
def guarantee(
    game: Game, route: int, policies: Policies, values: Tensor, player: int, enough: Tensor
) -> Guarantee:
    """From a guess at the values. The best reply is sought until no state's bound loses over `enough`."""
    sign, bound = 1 - 2 * player, torch.full_like(values, -INF)
    for turn in range(_MOST_REPLIES + 1):
        step = _step(game, route, policies, values, player)
        shortfall = (-step.surplus).relu().amax(1, keepdim=True) / (1 - game.contraction[:, None])
        slack = shortfall * (1 + roundoff(0)) + roundoff(0) * values.abs() * (shortfall > 0)
        bound = torch.fmax(bound, sign * values - slack)
        is_open = (shortfall + step.surplus - 2 * _MARGIN * step.rounding > enough).any(1) | (
            shortfall > enough
        ).any(1)
        if turn == _MOST_REPLIES or not bool(is_open.any()):
            break
        change = game.chain(step.policies).total(step.surplus - _MARGIN * step.rounding)
        values = where(is_open, values + sign * change, values)
    return Guarantee(sign * bound * game.is_live, step.policies)


def _step(game: Game, route: int, policies: Policies, values: Tensor, player: int) -> _Step:
    sign, players, terms = 1 - 2 * player, game.players(route), game.terms(values)
    payoffs = game.payoffs(values) - sign * game.rounding * terms
    stage = certify_strategies(payoffs.flatten(0, 1), players, *(own.flatten(0, 1) for own in policies))
    proven, other = (stage.lower, stage.upper)[player].view_as(values), players[1 - player]
    gains = stage.solution.row_gains if player else stage.solution.col_gains
    assert gains is not None
    if other.entropic:
        reply = ((gains - gains.amax(1, keepdim=True)) / other.temperature).softmax(1)
    else:
        reply = torch.zeros_like(gains).scatter_(1, gains.argmax(1, keepdim=True), 1.0)
    played = policies._replace(**{Policies._fields[1 - player]: reply.view_as(policies[1 - player])})
    sizes = (played.joint() * terms).sum((2, 3)) + values.abs()
    rounding = roundoff(0) * sizes + game.rounding * sizes + stage.allowance.view_as(values) + TINY
    return _Step(sign * (proven - values) - roundoff(0) * (proven.abs() + values.abs()), rounding, played)
