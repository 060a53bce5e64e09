"""A player's regularised reply, by one pass from the leaves up."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.numerics import dot, ratio, safe_log
from ..._maths.projections import project_simplex
from ..._maths.treeplex import Span, Treeplex
from .certifier import TreePlayer


class Reply(NamedTuple):
    policy: Tensor
    slack: Tensor
    """What an action's marginal gain lacks of its set's best. Under a temperature, `-t log policy`."""


@dataclass
class EntropicSide:
    """Maximises `<gains, plan>` plus the temperature times the dilated entropy."""

    player: TreePlayer

    def reply(self, payoffs: Tensor, sign: int = 1) -> Tensor:
        """As a plan."""
        return self.player.tree.spread_down(self.decide(sign * payoffs).policy)

    def decide(self, gains: Tensor) -> Reply:
        reply = Reply(torch.ones_like(gains), torch.zeros_like(gains))

        def write(span: Span, totals: Tensor) -> Tensor:
            own, value = self._decide_block(span, totals)
            reply.policy[:, span.sequences], reply.slack[:, span.sequences] = (
                part.flatten(1) for part in own
            )
            return value

        self.player.tree.gather_up(gains, write)
        return reply

    def regret(self, plan: Tensor, reply: Reply) -> Tensor:
        """The Bregman divergence from the reply to `plan`: what `plan` loses against the same gains."""
        logs = safe_log(self.player.tree.policy(plan))
        return dot(plan, torch.addcmul(reply.slack, self.player.temperature, logs))

    def _decide_block(self, span: Span, totals: Tensor) -> tuple[Reply, Tensor]:
        temperature, top = self.player.temperature[:, :, None], totals.amax(-1, keepdim=True)
        logs = ((totals - top) / temperature).log_softmax(-1)
        slack = -temperature * logs
        return Reply(logs.exp(), slack), top[..., 0] + slack.amin(-1)


@dataclass
class ProximalSide(EntropicSide):
    """Pays `strength |policy - centre|^2 / 2` at each set, times the plan's chance to reach it."""

    centre: Tensor
    strength: Tensor

    def regret(self, plan: Tensor, reply: Reply) -> Tensor:
        return dot(plan, reply.slack) + self.penalty(plan, reply.policy)

    def penalty(self, plan: Tensor, policy: Tensor) -> Tensor:
        tree = self.player.tree
        reach = tree.set_sums(plan)
        squares = tree.set_sums((plan - tree.per_action(reach) * policy).square())
        return dot(self.strength, ratio(squares, reach)) / 2

    def _decide_block(self, span: Span, totals: Tensor) -> tuple[Reply, Tensor]:
        centre, strength = span.of(self.centre), self.strength[:, span.sets, None]
        policy = project_simplex(torch.addcdiv(centre, totals, strength))
        pull = strength * (policy - centre)
        slopes = totals - pull
        value = (policy * totals - pull * (policy - centre) / 2).sum(-1)
        return Reply(policy, (slopes.amax(-1, keepdim=True) - slopes) * (policy == 0)), value


def advantages(tree: Treeplex, policy: Tensor, values: Tensor) -> Tensor:
    """Each action's value, less the mean at its set."""
    centred = values - tree.per_action(tree.set_sums(policy * values))
    return torch.nn.functional.pad(centred[:, 1:], (1, 0))


def reply_change(player: TreePlayer, policy: Tensor, plan: Tensor, change: Tensor) -> Tensor:
    """That of a soft reply's plan, for a `change` of the gains. The map is symmetric."""
    tree = player.tree
    totals = tree.gather_up(change, lambda span, own: (span.of(policy) * own).sum(-1))
    return tree.spread_down(policy, plan * advantages(tree, policy, totals) / player.temperature)
