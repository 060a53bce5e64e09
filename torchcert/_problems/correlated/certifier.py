"""The bounds on a correlated equilibrium's objective and regret; docs/proofs.md derives them."""

from typing import NamedTuple

from torch import Tensor
from torch.nn.functional import pad

from ..._core.numerics import INF, TINY, dot, entropy, roundoff
from .intake import Game


class Bounds(NamedTuple):
    value: Tensor
    lower: Tensor
    upper: Tensor
    allowance: Tensor
    regret: Tensor
    backward_error: Tensor


def certify(game: Game, joint: Tensor, duals: Tensor, allowed_error: float, output_error: float) -> Bounds:
    """`joint` adds up to 1 but for rounding, and will be rounded by `output_error`. No dual is negative."""
    deviations, (m, n) = game.deviations, game.deviations.shape
    gains, terms, rounding = deviations.times(joint), game.terms(joint), roundoff(_longest_sum(game))
    excess = (gains.detach() + rounding * terms + TINY * (terms > 0) - game.allowed.detach()).relu()
    backward_error = pad(excess / (terms + 1), (0, 1)).amax(1)
    value, size = (
        entropy(joint) + dot(game.bonus, joint),
        1 + entropy(joint.detach()) + dot(game.bonus_terms, joint.detach()),
    )
    slack = roundoff(2 * n) * size
    doubts = game.bonus_terms + deviations.magnitudes().transposed_times(duals)
    best = (
        game.logits(duals) + roundoff(max(deviations.actions) + 2 * len(deviations.actions)) * doubts
    ).logsumexp(1)
    is_moved = (backward_error <= allowed_error)[:, None]
    paid = dot(duals, game.allowed + excess * is_moved)
    margin = (roundoff(n) * (1 + best.abs()) + roundoff(m) * paid).detach()
    regrets = (gains + (rounding + output_error) * terms + TINY * (terms > 0)) * game.units
    regret = (regrets if deviations.coarse else pad(regrets, (0, 1))).amax(1)
    lower = (value - slack).masked_fill(~is_moved[:, 0], -INF)
    return Bounds(value, lower, best + paid + margin, slack + margin, regret, backward_error)


def _longest_sum(game: Game) -> int:
    """That of the total, by which `joint` may be off 1, and that of a gain."""
    actions, n = game.deviations.actions, game.deviations.shape[1]
    return n + n // min(actions) + max(actions)
