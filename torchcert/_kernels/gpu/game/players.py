"""A player who maximises `<gains, x>` plus entropy, or else minus `proximal |x - centre|^2 / 2`."""

from typing import NamedTuple

import triton
import triton.language as tl

from .. import constants as c
from .records import Space, load

_CLOSE = tl.constexpr(0.05)
"""Of two probabilities' difference to their sum. Below it their divergence cancels, and is a series."""


class Player(NamedTuple):
    side: Space
    temperature: tl.tensor
    proximal: tl.tensor


@triton.jit
def reply(player: Player, gains: tl.tensor) -> tl.tensor:
    shortfall = _shortfall(player.side, gains)
    if player.temperature > 0:
        weights = tl.exp(-shortfall / player.temperature)
        best = weights / tl.sum(weights)
    else:
        best = _project(
            load(player.side.at.centre, player.side, gains.shape[0]) - shortfall / player.proximal
        )
    return best


@triton.jit
def divergence(player: Player, new: tl.tensor, old: tl.tensor) -> tl.tensor:
    if player.temperature > 0:
        total = player.temperature * _relative_entropy(new, old, tl.log(old + c.tiny(old)))
    else:
        total = player.proximal / 2 * tl.sum((new - old) * (new - old))
    return total


@triton.jit
def regret(player: Player, strategy: tl.tensor, gains: tl.tensor) -> tl.tensor:
    """What the best reply would add, with the entropy but without the proximal term."""
    shortfall = _shortfall(player.side, gains)
    if player.temperature > 0:
        logs = -shortfall / player.temperature
        logs -= tl.log(tl.sum(tl.exp(logs)))
        total = player.temperature * _relative_entropy(strategy, tl.exp(logs), logs)
    else:
        total = tl.sum(tl.where(strategy > 0, strategy * shortfall, 0.0))
    return total


@triton.jit
def noise(player: Player) -> tl.tensor:
    """What the rounding of the gains and of a reply can add to a divergence."""
    strength = tl.where(player.temperature > 0, player.temperature, player.proximal)
    return c.unit(strength) * c.unit(strength) * (16 * strength + 1 / strength)


@triton.jit
def _shortfall(side: Space, gains: tl.tensor) -> tl.tensor:
    """From the best legal action's gain; infinite for an illegal one."""
    k = tl.arange(0, gains.shape[0])
    legal = gains + tl.load(side.at.log_legal + k, k < side.count, -c.INF)
    return tl.max(legal) - legal


@triton.jit
def _project(point: tl.tensor) -> tl.tensor:
    """Michelot's algorithm. Each turn drops an entry at least."""
    threshold = tl.max(point) - 1
    previous = threshold - 1
    while threshold > previous:
        inside, previous = point > threshold, threshold + 0
        threshold = (tl.sum(tl.where(inside, point, 0.0)) - 1) / tl.sum(inside.to(point.dtype))
    return tl.maximum(point - previous, 0.0)


@triton.jit
def _relative_entropy(x: tl.tensor, y: tl.tensor, log_y: tl.tensor) -> tl.tensor:
    contrast = (x - y) / (x + y + c.tiny(x))
    direct = tl.where(x > 0, x * (tl.log(x) - log_y), 0.0) - x + y
    return tl.sum(tl.where(tl.abs(contrast) < _CLOSE, (x - y) * contrast * (1 + contrast / 3), direct))
