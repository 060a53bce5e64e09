"""The logarithms of a player's probabilities, which stay finite where those underflow."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._core.numerics import INF
from .._core.tuning import LIGHT_ACTION
from .._maths.treeplex import Span, Treeplex
from ..result import _register

_LEAST_PROBABILITY = 1e-30
"""A smaller one is taken from the player's reply. A greater one is known better than the reply shows it."""


@_register
@dataclass(frozen=True, eq=False)
class Reply:
    """A player of a matrix game, against the other's strategy. Tensors span the batch."""

    probabilities: Tensor
    gains: Tensor
    """What each action gets, or `-inf` if it is illegal."""
    temperature: Tensor

    def logs(self) -> Tensor:
        """A light action's slope is its reply's, since 1 over its probability would magnify any error."""
        is_warm, probabilities = self.temperature[..., None] > 0, self.probabilities
        is_light, plain = is_warm & (probabilities < LIGHT_ACTION), plain_logs(probabilities.detach())
        reply = self._reply(torch.where(is_warm, self.temperature[..., None], 1.0))
        tiny = reply.detach().clamp(max=math.log(_LEAST_PROBABILITY))
        light = torch.where(probabilities < _LEAST_PROBABILITY, tiny, plain) + (
            reply - reply.detach()
        ).nan_to_num(0.0)
        return torch.where(is_light, light, plain_logs(probabilities.masked_fill(is_light, 1.0)))

    def _reply(self, temperature: Tensor) -> Tensor:
        is_legal, top = self.gains > -INF, self.gains.detach().amax(-1, keepdim=True)
        return torch.where(
            is_legal, torch.where(is_legal, self.gains - top, 0.0) / temperature, -INF
        ).log_softmax(-1)


@_register
@dataclass(frozen=True, eq=False)
class TreeReply(Reply):
    """Its `probabilities` are a policy, with the empty sequence."""

    _static = ("blocks",)

    parents: Tensor
    owners: Tensor
    blocks: tuple

    def plan_logs(self) -> Tensor:
        tree, logs = self._tree(), self.logs()
        for span in tree.spans:
            above = logs.index_select(-1, tree.above[span.sequences.start - 1 : span.sequences.stop - 1])
            logs = logs + torch.nn.functional.pad(
                above, (span.sequences.start, tree.size - span.sequences.stop)
            )
        return logs

    def _reply(self, temperature: Tensor) -> Tensor:
        tree, heat, found = self._tree(), temperature.reshape(-1, 1, 1), []

        def decide(span: Span, totals: Tensor) -> Tensor:
            top = totals.detach().amax(-1, keepdim=True)
            logits = (totals - top) / heat
            found.append(logits.log_softmax(-1).flatten(1))
            return (top + heat * logits.logsumexp(-1, keepdim=True))[..., 0]

        totals = tree.gather_up(self.gains.reshape(-1, tree.size), decide)
        return torch.cat([torch.zeros_like(totals[:, :1]), *reversed(found)], 1).reshape(self.gains.shape)

    def _tree(self) -> Treeplex:
        first = (0,) * self.temperature.dim()
        if not self.temperature.numel():
            return Treeplex(
                self.blocks, *(own.new_zeros(own.shape[-1]) for own in (self.parents, self.owners))
            )
        return Treeplex(self.blocks, self.parents[first], self.owners[first])


def plain_logs(probabilities: Tensor) -> Tensor:
    """`-inf`, with a slope of 0, at 0."""
    is_lost = probabilities <= 0
    return torch.where(is_lost, -INF, torch.where(is_lost, 1.0, probabilities).log())
