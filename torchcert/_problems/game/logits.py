"""Newton steps that make a game's strategies right in their logarithms, of which a small gap says little.

The kernel in `_kernels/fused/game/logits.py` takes the same steps.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ..._core.batch import where
from ..._core.numerics import INF, dot, left_product, right_product, roundoff, safe_log
from ..._core.settings import Settings
from ..._core.tuning import COLDEST_LOGITS, LIGHT_ACTION, LOGIT_MISFIT, STRATEGY_ERROR
from .adjoint import OnSupports, solve_adjoint
from .certifier import Player
from .conditions import coefficients
from .intake import Payoffs
from .records import Pair

_LEAST_LOG = -700.0
_VOUCHED = 1e-2
"""The gap bounds the error in the logarithm of a greater probability."""


def sharpened(
    payoffs: Payoffs, players: tuple[Player, Player], start: Pair, most_steps: int, settings: Settings
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The strategies, the steps that they took, and their misfit over what the default allows."""
    is_smooth, sizes = all(player.entropic for player in players), payoffs.scale + payoffs.centre.abs()
    payoffs = payoffs._replace(matrix=payoffs.matrix.double())
    if not is_smooth:  # the rounding of a common shift would drown the cold player's regrets
        centred = payoffs.matrix - payoffs.centre[:, None, None]
        payoffs = payoffs._replace(matrix=centred, centre=torch.zeros_like(payoffs.centre))
    warmest = torch.maximum(players[0].temperature, players[1].temperature)
    coolest = torch.minimum(players[0].temperature, players[1].temperature) if is_smooth else warmest

    def gains(row: Tensor, col: Tensor) -> Pair:
        return right_product(payoffs.matrix, col), -left_product(row, payoffs.matrix)

    def misfits(measure: Callable[..., Tensor], strategies: Pair, now: Pair) -> Tensor:
        both = _each(measure, players, strategies, now, (warmest,) * 2, (payoffs.scale,) * 2)
        return torch.maximum(*both).nan_to_num(INF) / LOGIT_MISFIT

    strategies, first = start, gains(*start)
    fallback = start if most_steps == 1 else _each(_with_light_replies, players, start, first)
    if most_steps == 0:
        strategies = fallback
        misfit = misfits(_unfinished_misfit, strategies, gains(*strategies))
    steps = torch.full_like(warmest[:, 0], min(most_steps, 1), dtype=torch.int64)
    is_cold = coolest[:, 0] < COLDEST_LOGITS * payoffs.scale
    heavy = None
    if most_steps > 1 and bool(is_cold.any()):
        heavy = torch.where(is_cold[:, None], coolest / payoffs.scale[:, None], INF)
    now, quiet = first, settings._replace(on_fail="ignore")
    for step in range(1, most_steps + 1):
        if not is_smooth:
            strategies = _each(_on_support, players, strategies, now, (payoffs.scale,) * 2)
            now = gains(*strategies)
        on_row, on_col = _each(_marginal_gains, players, strategies, now)
        if is_smooth:
            alpha, beta = solve_adjoint(payoffs, players, strategies, (on_row, -on_col), quiet)
            linear = strategies[0] + alpha, strategies[1] - beta
        else:
            linear = _one_sided_step(payoffs, players, strategies, (on_row, on_col), settings.dtype)
        predicted = gains(*linear)
        strategies = _each(partial(_answer, heavy=heavy), players, linear, predicted)
        now = gains(*strategies)
        misfit = misfits(_misfit, strategies, now)
        for player, strategy, own in zip(players, strategies, predicted):
            if not player.entropic:
                # However small, a regret that the step could not end may stand for a long way to go.
                regret = _worst_regret(player, strategy, own).nan_to_num(INF)
                misfit = misfit.maximum(regret / (STRATEGY_ERROR * sizes))
        if step == most_steps or not bool((misfit > 1).any()):
            break
        steps += misfit > 1
    row, col = (where(misfit <= 1, new, old) for new, old in zip(strategies, fallback))
    if most_steps != 1 and bool((is_excused := is_cold & (misfit > 1)).any()):
        # Rounding alone makes the heavy actions' misfit, and the gap vouches for those.
        misfit = torch.where(is_excused, misfits(_light_misfit, (row, col), gains(row, col)), misfit)
    return row, col, steps, misfit


def _one_sided_step(
    payoffs: Payoffs, players: tuple[Player, Player], strategies: Pair, marginal: Pair, dtype: torch.dtype
) -> Pair:
    """A step between like actions is longer than any strategy, and ends where it has used one of them up."""
    on_row, on_col = (own - dot(own, x)[:, None] for own, x in zip(marginal, strategies))
    alpha, beta = OnSupports(payoffs, players, strategies, dtype).damped_adjoint((on_row, -on_col))
    changes, cold = (alpha, -beta), int(players[0].entropic)
    lasts = torch.where(changes[cold] < 0, -strategies[cold] / changes[cold], INF)
    length = torch.where(changes[cold].amin(-1) < -1, lasts.amin(-1), 1.0)[:, None]
    linear = [torch.addcmul(x, length, change) for x, change in zip(strategies, changes)]
    linear[cold] = linear[cold].masked_fill(lasts == length, 0.0)
    return linear[0], linear[1]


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


def _answer(player: Player, linear: Tensor, gains: Tensor, heavy: Tensor | None) -> Tensor:
    """The strategy after a step, from the linear prediction of its own and of its gains.

    A reply multiplies rounding by the payoffs over the temperature, which a `heavy` action cannot bear.
    """
    if not player.entropic:
        return player.strategy(linear)
    reply = _log_reply(player, gains).exp()
    return reply if heavy is None else player.strategy(torch.where(linear > heavy, linear, reply))


def _logit_misfits(player: Player, strategy: Tensor, gains: Tensor) -> Tensor:
    logs = _log_reply(player, gains).clamp_(min=_LEAST_LOG)
    return ((strategy.log().clamp_(min=_LEAST_LOG) - logs) / (1 - logs)).abs_()


def _light_misfit(
    player: Player, strategy: Tensor, gains: Tensor, temperature: Tensor, scale: Tensor
) -> Tensor:
    if player.entropic:
        return torch.where(strategy < _VOUCHED, _logit_misfits(player, strategy, gains), 0.0).amax(-1)
    # Gradients need the right support.
    coldest = 64 * roundoff(strategy.shape[1]) * scale[:, None] / LOGIT_MISFIT**2
    return _misfit(
        player, _on_support(player, strategy, gains, scale), gains, temperature.maximum(coldest), scale
    )


def _unfinished_misfit(player: Player, *arguments: Tensor) -> Tensor:
    """A method leaves traces of the actions that a cold player does not use."""
    return (_misfit if player.entropic else _light_misfit)(player, *arguments)


def _misfit(player: Player, strategy: Tensor, gains: Tensor, temperature: Tensor, scale: Tensor) -> Tensor:
    if player.entropic:
        return _logit_misfits(player, strategy, gains).amax(-1)
    return _worst_regret(player, strategy, gains) / (LOGIT_MISFIT * temperature[:, 0])


def _worst_regret(player: Player, strategy: Tensor, gains: Tensor) -> Tensor:
    regrets = torch.where(player.legal, gains, -INF).amax(-1, keepdim=True) - gains
    return (regrets * (strategy > 0)).amax(-1)


def _with_light_replies(player: Player, strategy: Tensor, gains: Tensor) -> Tensor:
    if not player.entropic:
        return strategy
    reply = _log_reply(player, gains).exp()
    return torch.where(torch.maximum(reply, strategy) < LIGHT_ACTION**2, reply, strategy)
