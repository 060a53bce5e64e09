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
from .._calls.arguments import Arguments
from .base import Call, TransportLayer
from .geometry import Side, is_streamed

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
    """Stored clouds as one call, whose first dimension is the term. The smaller cloud is padded."""

    def __init__(
        self,
        layer: TransportLayer,
        whole: Arguments,
        terms: list[Term],
        potentials: Sequence[Any],
        reg: float | Tensor,
        is_symmetric: bool,
    ) -> None:
        self.whole, self.lengths = whole, [term.b.shape[-1] for term in terms]
        self._read(potentials)  # they may widen the batch
        cross, batch, self.size = terms[0], whole.batch, max(self.lengths)
        x, y = (
            self._stacked([term.cost.x for term in terms], 2),
            self._stacked([term.cost.y for term in terms], 2),
        )
        a, b = self._stacked([term.a for term in terms], 1), self._stacked([term.b for term in terms], 1)
        super().__init__(
            layer, whole, [Term(PointCloud(x, y, cross.cost.metric, False), a, b)], reg, False, False
        )
        if is_symmetric:
            is_self = torch.arange(3, dtype=a.dtype, device=a.device).view(3, *[1] * len(batch))
            self.calls = [call._replace(inputs=call.inputs._replace(is_self=is_self)) for call in self.calls]

    def solve(
        self, potentials: Sequence[Any], tightness: Tensor | None, wanted: Tensor | None = None
    ) -> Outcome[tuple[Tensor, ...]]:
        is_cold = potentials[0] is None and potentials[1] is None and potentials[2] is None
        g = None if is_cold else self._stacked(self._read(potentials), 1)
        outcome = self._solve_each([g], tightness, wanted)[0]
        solution = tuple(
            [
                own if m == self.size else own[..., :m]
                for own, m in zip(outcome.solution.g.unbind(), self.lengths)
            ]
        )
        trace = None if outcome.trace is None else Trace._make([own[0] for own in outcome.trace])
        return Outcome._make([solution, *outcome[1:-1], trace])

    def _read(self, potentials: Sequence[Any]) -> list[Tensor]:
        return [
            self.whole.constant(0.0, length)
            if g is None
            else self.whole.read("init", g, (length,), data=False)
            for g, length in zip(potentials, self.lengths)
        ]

    def _stacked(self, tensors: list[Tensor], rank: int) -> Tensor:
        padded = [
            own
            if own.shape[-rank] == self.size
            else pad(own, (0, 0) * (rank - 1) + (0, self.size - own.shape[-rank]))
            for own in tensors
        ]
        return torch.stack([self.whole.per_instance(own, rank) for own in padded])


def is_stackable(terms: list[Term]) -> bool:
    cloud = terms[0].cost
    if not isinstance(cloud, PointCloud) or callable(cloud.metric) or cloud.x.dtype != cloud.y.dtype:
        return False
    longest = max(cloud.x.shape[-2], cloud.y.shape[-2])
    return not is_streamed(cloud, longest, longest)


def are_small(terms: list[Term], batch: tuple[int, ...]) -> bool:
    return math.prod(batch) * max(terms[0].a.shape[-1], terms[0].b.shape[-1]) ** 2 <= _MOST_STACKED


def _tightened(call: Call, tightness: Tensor | None, wanted: Tensor | None) -> Call:
    inputs = call.inputs._replace(tightness=tightness)
    if wanted is not None:
        call.arguments.broadcast("reg", tuple(wanted.shape))
        inputs = inputs._replace(reg=torch.where(wanted, inputs.reg, torch.nan))
    return call._replace(inputs=inputs)
