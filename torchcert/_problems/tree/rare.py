"""The probabilities of play that is rare, of which a small gap says nothing. They are taken from replies."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.numerics import ratio, safe_log
from ..._maths.linear import iterate
from ..._maths.treeplex import SequenceForm
from ..game.records import Finished
from .certifier import Players
from .newton import Policies
from .replies import EntropicSide, reply_change

_RARE = 1e-3
BEARABLE = 1e-3
"""A reply that differs by less in the logarithms of common play is right in those of rare play too."""
SHARP = 1e-5
"""What the logarithms' slope in a temperature needs, which is a sum of large terms that cancel."""
_CLEAR, _EXACT = 1e-7, 1e-13
"""The regrets that leave no doubt of a cold player's support, and those that the central path can reach."""
_SHIFTS, _SHORTER, _LONGER = 200, 0.5, 1.2
_SHRINK, _NEWTON_STEPS = 1e-8, 4


class UnitGame(NamedTuple):
    """A batch with payoffs of unit range, and at least one temperature."""

    form: SequenceForm
    entries: Tensor
    players: Players

    def plans(self, policies: Sequence[Tensor]) -> list[Tensor]:
        return [tree.spread_down(policy) for tree, policy in zip(self.form.trees, policies)]

    def gains(self, plans: Sequence[Tensor], player: int) -> Tensor:
        return (1 - 2 * player) * self.form.product(self.entries, plans[1 - player], player)

    def reply(self, plans: Sequence[Tensor], player: int) -> Tensor:
        return EntropicSide(self.players[player]).decide(self.gains(plans, player)).policy


class Replies(NamedTuple):
    policies: list[Tensor]
    steps: Tensor
    misfit: Tensor
    """How far they differ from what they answer, relative to common play."""


def with_rare_replies(
    game: UnitGame, policies: Policies, finish: bool, can_polish: bool, is_sharp: bool
) -> tuple[Finished, Tensor | None]:
    """Also the error that may be left in the logarithms, over what is allowed, unless Newton has ended it."""
    if not (game.players[0].entropic and game.players[1].entropic):
        return _against_cold_play(game, policies, _SHIFTS * finish, _EXACT if can_polish else _CLEAR)
    plans, replies = (
        game.plans(policies),
        exact_policies(game, policies, SHARP if is_sharp else BEARABLE, _NEWTON_STEPS * finish),
    )
    is_better = (replies.misfit[:, None] <= SHARP) & is_sharp
    row, col = (
        p.strategy(torch.where((x < _RARE) | is_better, new, old))
        for p, x, new, old in zip(game.players, plans, replies.policies, policies)
    )
    return Finished(row, col, replies.steps), None if finish else replies.misfit / BEARABLE


def exact_policies(
    game: UnitGame, policies: Policies, bearable: float, most_steps: int = _NEWTON_STEPS
) -> Replies:
    """Replies, after Newton steps until they differ by no more than that from what they answer."""
    plans, steps = game.plans(policies), Finished.untouched(*policies).steps
    for step in range(most_steps + 1):
        replies = [game.reply(plans, k) for k in range(2)]
        pairs = zip(game.plans(replies), plans)
        misfit = torch.cat([(new - old).abs() / old.clamp(min=_RARE) for new, old in pairs], 1).amax(-1)
        if step == most_steps or not bool((misfit > bearable).any()):
            break
        plans, steps = _after_newton_step(*game, plans, replies), steps + (misfit > bearable)
    return Replies(replies, steps, misfit)


def _against_cold_play(
    game: UnitGame, policies: Policies, most_steps: int, clear: float
) -> tuple[Finished, Tensor]:
    """Where the warm player seldom goes, the other's play shows only in the logarithms.

    At those sets, pairwise Frank-Wolfe steps move play from the worst action in use to the best. Each set has
    a stride of its own, which shrinks when it turns back, since the sets' stakes can be any way apart.
    """
    warm = 0 if game.players[0].entropic else 1
    cold, found, tree = 1 - warm, list(policies), game.form.trees[1 - warm]
    stride, previous = torch.ones_like(found[cold]), torch.zeros_like(found[cold])

    def reach(plan: Tensor) -> Tensor:
        chances = game.form.product(game.form.chance[None], plan, cold)
        return tree.gather_up(chances, lambda _, below: below.mean(-1))

    whole = reach(torch.ones_like(found[warm][:1]))
    steps = Finished.untouched(*policies).steps
    is_seldom = (plan := game.plans(found)[warm]) < _RARE
    is_rare = tree.set_sums(ratio(reach(plan), whole)) < _RARE
    for step in range(most_steps + 1):
        reply = torch.where(is_seldom, game.reply(game.plans(found), warm), policies[warm])
        found[warm] = game.players[warm].strategy(reply)
        plans = game.plans(found)
        share, regrets = ratio(reach(plans[warm]), whole), tree.regrets(game.gains(plans, cold))
        allowed = BEARABLE * game.players[warm].temperature * (1 - safe_log(share))
        errors = tree.set_sums(ratio(plans[cold] * regrets, share) / allowed * (share > 1e-280))
        is_off = ((errors > 1) & is_rare).any(-1, keepdim=True)
        if step == most_steps or not bool(is_off.any()):
            break
        steps += is_off[:, 0]
        worst = tree.argmax(regrets * (found[cold] > 0))
        shift = (tree.argmax(-regrets) - worst) * tree.per_action(is_off & is_rare)
        turned = tree.per_action(tree.set_sums(shift * previous)) < 0
        stride = torch.where(turned, stride * _SHORTER, (stride * _LONGER).clamp(max=1.0))
        amount = torch.minimum(stride, tree.per_action(tree.set_sums(worst * found[cold])))
        found[cold], previous = found[cold] + amount * shift, shift
    # Gradients need to know which sequences the cold player uses, and magnify any regret among those.
    doubt = torch.minimum(plans[cold], ratio(regrets, whole)) / clear
    return Finished(found[0], found[1], steps), torch.cat([errors, doubt], 1).amax(-1)


def _after_newton_step(
    form: SequenceForm, entries: Tensor, players: Players, plans: list[Tensor], replies: list[Tensor]
) -> list[Tensor]:
    """A reply multiplies the other plan's error by the payoffs over the temperature, so that has to go."""
    answers = [tree.spread_down(reply) for tree, reply in zip(form.trees, replies)]

    def jacobian(k: int, change: Tensor) -> Tensor:
        return reply_change(players[k], replies[k], answers[k], change)

    def col_change(row_change: Tensor) -> Tensor:
        return -jacobian(1, form.product(entries, row_change, 1))

    row, col = (answer - plan for answer, plan in zip(answers, plans))
    row = (
        row
        + iterate(
            lambda direction, preimage: preimage - form.product(entries, col_change(direction), 0),
            form.product(entries, col + col_change(row), 0),
            lambda residual: jacobian(0, residual),
            _SHRINK,
            0.0,
        )[0]
    )
    return [
        plan + change.nan_to_num(0.0, 0.0, 0.0) for plan, change in zip(plans, (row, col + col_change(row)))
    ]
