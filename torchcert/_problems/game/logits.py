"""Newton steps that make a game's strategies right in their logarithms, of which a small gap says little.

The kernel in `_kernels/cpu/game/logits.py` takes the same steps.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._solve.batch import where
from ..._solve.numerics import INF, left_product, right_product, safe_log
from ..._solve.settings import Settings
from ..._solve.tuning import COLDEST_LOGITS, LIGHT_ACTION, LOGIT_MISFIT
from .adjoint import solve_adjoint
from .certifier import Player
from .conditions import coefficients
from .intake import Payoffs

Pair = tuple[Tensor, Tensor]
_LEAST_LOG = -700.0


def sharpened(
    payoffs: Payoffs, players: tuple[Player, Player], start: Pair, most_steps: int, settings: Settings
) -> tuple[Tensor, Tensor, Tensor]:
    """The strategies, and their misfit over what the default allows."""
    payoffs = payoffs._replace(matrix=payoffs.matrix.double())
    warmest = torch.maximum(players[0].temperature, players[1].temperature)
    coolest = (
        torch.minimum(players[0].temperature, players[1].temperature)
        if all(p.entropic for p in players)
        else warmest
    )

    def gains(row: Tensor, col: Tensor) -> Pair:
        return right_product(payoffs.matrix, col), -left_product(row, payoffs.matrix)

    strategies, first = start, gains(*start)
    now, quiet = first, settings._replace(on_fail="ignore")
    for step in range(1, most_steps + 1):
        if not all(player.entropic for player in players):
            strategies = _each(_on_support, players, strategies, now, (payoffs.scale,) * 2)
            now = gains(*strategies)
        on_row, on_col = _each(_marginal_gains, players, strategies, now)
        alpha, beta = solve_adjoint(payoffs, players, strategies, (on_row, -on_col), quiet)
        linear = strategies[0] + alpha, strategies[1] - beta
        strategies = _each(_answer, players, linear, gains(*linear))
        now = gains(*strategies)
        misfit = (
            torch.maximum(*_each(_misfit, players, strategies, now, (warmest,) * 2)).nan_to_num(INF)
            / LOGIT_MISFIT
        )
        if step == most_steps or not bool((misfit > 1).any()):
            break
    # At such a temperature, only a tie can give an action a probability that is small and yet not 0.
    is_cold = coolest[:, 0] < COLDEST_LOGITS * payoffs.scale
    fallback = start if most_steps == 1 else _each(_with_light_replies, players, start, first)
    row, col = (where(misfit <= 1, new, old) for new, old in zip(strategies, fallback))
    return row, col, misfit.masked_fill(is_cold & (most_steps > 1), 0.0)


def _each(function: Callable[..., Tensor], players: tuple[Player, Player], *pairs: Pair) -> Pair:
    row, col = map(function, players, *pairs)
    return row, col


def _log_reply(player: Player, gains: Tensor) -> Tensor:
    return torch.where(player.legal, gains / player.temperature, -INF).log_softmax(-1)


def _on_support(player: Player, strategy: Tensor, gains: Tensor, scale: Tensor) -> Tensor:
    if player.entropic:
        return strategy
    return player.strategy(strategy * coefficients(player, strategy, gains / scale[:, None])[0])


def _marginal_gains(player: Player, strategy: Tensor, gains: Tensor) -> Tensor:
    return gains.addcmul(player.temperature, safe_log(strategy), value=-1) if player.entropic else gains


def _answer(player: Player, linear: Tensor, gains: Tensor) -> Tensor:
    """The strategy after a step, from the linear prediction of its own and of its gains."""
    return _log_reply(player, gains).exp() if player.entropic else player.strategy(linear)


def _misfit(player: Player, strategy: Tensor, gains: Tensor, temperature: Tensor) -> Tensor:
    if player.entropic:
        logs = _log_reply(player, gains).clamp_(min=_LEAST_LOG)
        return ((strategy.log().clamp_(min=_LEAST_LOG) - logs) / (1 - logs)).abs_().amax(-1)
    regrets = torch.where(player.legal, gains, -INF).amax(-1, keepdim=True) - gains
    return (regrets * (strategy > 0) / (LOGIT_MISFIT * temperature)).amax(-1)


def _with_light_replies(player: Player, strategy: Tensor, gains: Tensor) -> Tensor:
    if not player.entropic:
        return strategy
    reply = _log_reply(player, gains).exp()
    return torch.where(torch.maximum(reply, strategy) < LIGHT_ACTION**2, reply, strategy)
