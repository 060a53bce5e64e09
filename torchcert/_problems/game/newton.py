"""Finish the stragglers of a batch of games with Newton steps along the central path.

A few games take a first-order method tens of times the median. Path following takes about twenty linear
solves on any of them, degenerate or not, at any temperature.
"""

import torch
from torch import Tensor

from ..._core.batch import expand, where
from ..._core.numerics import dot, left_product, ratio, right_product, safe_log
from ..._maths.linear import solve_by_lu
from .certifier import Player, certify_strategies
from .conditions import jacobian
from .records import Finished

_STEPS = 80
_SPENT_BARRIER = 1e-15
_PATIENCE = 12
"""The steps that are still taken once the barrier is at rounding."""


def polish(
    matrix: Tensor, players: tuple[Player, Player], row: Tensor, col: Tensor, goal: Tensor
) -> Finished:
    """Strategies at least as good as the given ones, for payoffs of unit range."""
    n, matrix = row.shape[1], expand(matrix, len(row))
    legal = torch.cat([player.legal for player in players], 1)
    temperature = torch.cat([player.temperature.expand_as(player.legal) for player in players], 1)

    def gap(point: Tensor) -> Tensor:
        strategies = (p.strategy(x) for p, x in zip(players, (point[:, :n], point[:, n:])))
        bounds = certify_strategies(matrix, players, *strategies)
        return bounds.upper - bounds.lower

    best = torch.cat([row, col], 1)
    least, point = gap(best), torch.cat([player.uniform() for player in players], 1)
    slack = (1 + _advantages(matrix, point, temperature).abs().amax(-1, keepdim=True)) * legal
    centring, idle = torch.full_like(goal, 0.3)[:, None], torch.zeros_like(goal)
    steps = torch.zeros_like(goal, dtype=torch.int64)
    for step in range(_STEPS):
        if not bool((is_running := (least > goal / 8) & (idle < _PATIENCE)).any()):
            break
        steps += is_running
        barrier = dot(point, slack)[:, None] / legal.sum(-1, keepdim=True)
        pull = ratio(centring * barrier, point)
        w = ratio(point, point + temperature + slack)
        tau = torch.where(legal, ratio(temperature + slack, point + temperature + slack), 1.0)
        system = jacobian(matrix, (w[:, :n], tau[:, :n]), (w[:, n:], tau[:, n:]))
        residual = torch.nn.functional.pad(w * (_advantages(matrix, point, temperature) + pull), (0, 2))
        change = solve_by_lu(system, -residual)[:, :-2] * legal
        slack_change = pull - slack - slack * ratio(change, point)
        steepest = torch.maximum(ratio(-change, point), ratio(-slack_change, slack)).amax(-1, keepdim=True)
        length = 0.98 / steepest.clamp(min=0.98)
        point, slack = point + length * change, slack + length * slack_change
        centring = (1 - length).square().clamp(0.02, 0.5)
        idle += barrier[:, 0].nan_to_num(0.0) < _SPENT_BARRIER
        if not bool(((barrier[:, 0] < 30 * goal) | (idle > 0)).any()) and step < _STEPS - 1:
            continue  # the gap is about the barrier, so there is nothing to measure yet
        for trial in (
            point,
            point * ((point > slack) | (temperature > 0)),
        ):  # the second drops unplayed actions
            trial_gap = gap(trial)
            best, least = where(trial_gap < least, trial, best), torch.fmin(trial_gap, least)
    return Finished(players[0].strategy(best[:, :n]), players[1].strategy(best[:, n:]), steps)


def _advantages(matrix: Tensor, point: Tensor, temperature: Tensor) -> Tensor:
    """Each action's marginal gain, relative to its player's average."""
    row, col = point.split(list(matrix.shape[1:]), 1)
    gains = torch.cat([right_product(matrix, col), -left_product(row, matrix)], 1) - temperature * safe_log(
        point
    )
    sides = zip(gains.split(list(matrix.shape[1:]), 1), (row, col))
    return torch.cat([gain - dot(gain, x)[:, None] for gain, x in sides], 1) * (point > 0)
