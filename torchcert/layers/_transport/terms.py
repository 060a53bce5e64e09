"""The three transport problems of a divergence, posed once and solved as often as needed."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._driver.certificate import Outcome, Trace
from ..._problems.transport.records import Solution
from ...costs import PointCloud
from .._arguments import Arguments
from .base import Call, TransportLayer
from .geometry import Side

_MOST_STACKED = 2**18
"""Of the pairs in a batch's largest term. Beyond them, a call's own cost no longer counts."""


class Term(NamedTuple):
    cost: Any
    a: Tensor
    b: Tensor


class Terms:
    """The cross term, and then each measure against itself. Each is a call of its own."""

    def __init__(
        self,
        layer: TransportLayer,
        whole: Arguments,
        terms: list[Term],
        reg: float | Tensor,
        is_symmetric: bool,
        certify: bool,
    ) -> None:
        self.layer, self.terms, self.calls = layer, terms, []
        for k, term in enumerate(terms):
            call = layer._read(term.cost, Side(term.a), Side(term.b), reg, certify=certify)
            call.arguments.precisions = whole.precisions
            self.calls.append(call._replace(symmetric=is_symmetric and k > 0, is_term=True))

    def solve(
        self, potentials: Sequence[Any], tightness: Tensor | None, wanted: Tensor | None = None
    ) -> Outcome[tuple[Tensor, ...]]:
        """With the term as the first dimension, and each one's `g`. It skips what is not `wanted`."""
        outcomes = self._solve_each(potentials, tightness, wanted)
        fields = [
            torch.stack(torch.broadcast_tensors(*own))
            for own in zip(*(outcome[1:-1] for outcome in outcomes))
        ]
        return Outcome._make(
            [tuple([outcome.solution.g for outcome in outcomes]), *fields, outcomes[0].trace]
        )

    def _solve_each(
        self, potentials: Sequence[Any], tightness: Tensor | None, wanted: Tensor | None
    ) -> list[Outcome[Solution]]:
        outcomes = []
        for call, term, g in zip(self.calls, self.terms, potentials):
            if g is not None or call.certify:
                call = self.layer._with_potential(
                    call, torch.zeros_like(term.b) if g is None else g, term.cost
                )
            outcomes.append(self.layer._transport(_tightened(call, tightness, wanted)))
        return outcomes


class StackedTerms(Terms):
    """Small clouds as one call, whose first dimension is the term. The smaller cloud is padded."""

    def __init__(
        self,
        layer: TransportLayer,
        whole: Arguments,
        terms: list[Term],
        reg: float | Tensor,
        is_symmetric: bool,
    ) -> None:
        cross, batch = terms[0], whole.batch
        self.lengths = [term.b.shape[-1] for term in terms]
        self.size = size = max(self.lengths)

        def stacked(tensors: list[Tensor], rank: int) -> Tensor:
            padded = [
                own
                if own.shape[-rank] == size
                else pad(own, (0, 0) * (rank - 1) + (0, size - own.shape[-rank]))
                for own in tensors
            ]
            return torch.stack([whole.per_instance(own, rank) for own in padded])

        x, y = stacked([term.cost.x for term in terms], 2), stacked([term.cost.y for term in terms], 2)
        a, b = stacked([term.a for term in terms], 1), stacked([term.b for term in terms], 1)
        super().__init__(
            layer, whole, [Term(PointCloud(x, y, cross.cost.metric, False), a, b)], reg, False, False
        )
        if is_symmetric:
            is_self = torch.arange(3, dtype=a.dtype, device=a.device).view(3, *[1] * len(batch))
            self.calls = [call._replace(inputs=call.inputs._replace(is_self=is_self)) for call in self.calls]

    def solve(
        self, potentials: Sequence[Any], tightness: Tensor | None, wanted: Tensor | None = None
    ) -> Outcome[tuple[Tensor, ...]]:
        if (g := potentials[0]) is not None:
            g = pad(g[None], (0, self.size - g.shape[-1], *(0, 0) * (g.dim() - 1), 0, 2))
        outcome = self._solve_each([g], tightness, wanted)[0]
        solution = tuple(
            [
                own if m == self.size else own[..., :m]
                for own, m in zip(outcome.solution.g.unbind(), self.lengths)
            ]
        )
        trace = None if outcome.trace is None else Trace._make([own[0] for own in outcome.trace])
        return Outcome._make([solution, *outcome[1:-1], trace])


def are_small(terms: list[Term], batch: tuple[int, ...]) -> bool:
    cloud = terms[0].cost
    if (
        not isinstance(cloud, PointCloud)
        or cloud.stream
        or callable(cloud.metric)
        or cloud.x.dtype != cloud.y.dtype
    ):
        return False
    return math.prod(batch) * max(cloud.x.shape[-2], cloud.y.shape[-2]) ** 2 <= _MOST_STACKED


def _tightened(call: Call, tightness: Tensor | None, wanted: Tensor | None) -> Call:
    inputs = call.inputs._replace(tightness=tightness)
    if wanted is not None:
        call.arguments.broadcast("reg", tuple(wanted.shape))
        inputs = inputs._replace(reg=torch.where(wanted, inputs.reg, torch.nan))
    return call._replace(inputs=inputs)
