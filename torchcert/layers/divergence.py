"""The debiased Sinkhorn divergence between point clouds."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Unpack

import torch
from torch import Tensor

from .._problems.transport.divergence import Combined, JudgeDivergence, Variant
from .._problems.transport.records import Solution
from .._solve.certificate import Outcome, Trace, chosen_tolerance
from .._solve.numerics import INF, UNIT, ratio, roundoff
from ..costs import PointCloud, _check_metric
from ..result import Result, _register
from ..status import Status
from ._arguments import Arguments
from ._transport import TransportLayer
from .base import Options, Stored

__all__ = ["DivergenceResult", "SinkhornDivergence"]


@_register
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DivergenceResult(Result):
    """A `Result` whose `iterations` is the most that any of the three terms took; `distance` is `inf`.

    - `g_xy`, `g_xx`, `g_yy`: the float64 column potentials of the terms, for `init`.
    """

    g_xy: Tensor
    g_xx: Tensor
    g_yy: Tensor


class SinkhornDivergence(TransportLayer):
    """`OT(x, y) - OT(x, x) / 2 - OT(y, y) / 2`, where `OT` is the value of `EntropicOT`.

    `reg` and `unbalanced` are those of `EntropicOT`; `metric` and `stream` those of `PointCloud`. With a
    built-in metric, equal masses and the same treatment of both sides, it is never negative.
    """

    _shown = ("reg", "metric", "unbalanced", "stream")
    _input_ranks = (2, 2, 1, 1)

    def __init__(
        self,
        reg: float | Tensor,
        *,
        metric: str | Callable[[Tensor, Tensor], Tensor] = "sqeuclidean",
        unbalanced: Any = None,
        stream: bool | None = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(reg, unbalanced, None, **options)
        self.metric, self.stream = metric, stream
        self._check_options()

    def _option(self, name: str, value: Any) -> Stored | None:
        if name == "mass" and value is not None:
            raise ValueError(
                "A divergence has no mass=; use unbalanced=, or EntropicOT for partial transport."
            )
        if name == "metric":
            _check_metric(value)
            return {name: value}
        return super()._option(name, value)

    def forward(self, x: Any, y: Any, a: Any = None, b: Any = None, *, init: Any = None) -> DivergenceResult:
        """Compare points `(..., n, d)` and `(..., m, d)`, with weights that are uniform when omitted.

        `init` is an earlier result, the three potentials `(g_xy, g_xx, g_yy)`, or `g_xy` alone.
        """
        return self._run(x, y, a, b, init, certify=False)

    def certify(self, x: Any, y: Any, a: Any = None, b: Any = None, *, candidate: Any) -> DivergenceResult:
        """Bound the divergence from a `candidate` in the form of `init`, with no solve."""
        return self._run(x, y, a, b, candidate, certify=True)

    def _run(self, x: Any, y: Any, a: Any, b: Any, given: Any, *, certify: bool) -> DivergenceResult:
        whole = Arguments()
        x = whole.read("x", x, ("n", "d"))
        y = whole.read("y", y, ("m", x.shape[-1]))
        a, b = (
            whole.vector("a", a, x.shape[-2], 1 / x.shape[-2]),
            whole.vector("b", b, y.shape[-2], 1 / y.shape[-2]),
        )
        mass_a, mass_b = a.sum(-1), b.sum(-1)
        own_b = b if self.unbalanced else b * ratio(mass_a, mass_b)[..., None]
        if isinstance(given, DivergenceResult):
            given = given.g_xy, given.g_xx, given.g_yy
        potentials = given if isinstance(given, tuple) and len(given) == 3 else (given, None, None)
        symmetric, terms = self._is_symmetric(), []
        for (u, v, p, q), g in zip(((x, y, a, b), (x, x, a, a), (y, y, own_b, own_b)), potentials):
            cloud = PointCloud(u, v, self.metric, self.stream)
            call = self._read(cloud, p, q, certify=certify)
            call.arguments.precisions = whole.precisions
            if g is not None or certify:
                call = self._with_potential(call, torch.zeros_like(q) if g is None else g, cloud)
            terms.append(
                self._transport(call._replace(symmetric=symmetric and u is v and p is q, is_term=True))
            )
        floor = None
        if symmetric:
            reg = call.inputs.reg if self.unbalanced else torch.zeros_like(mass_a)
            floor = _floor(reg, mass_a, mass_b, a.shape[-1] + b.shape[-1])
        outcome = _combine(terms, floor)
        tol = outcome.tol if self.tol is None else chosen_tolerance(call.inputs.tol.detach(), outcome.tol)
        outcome = self._judged(outcome._replace(value=outcome.value.to(whole.dtype), tol=tol), whole, certify)
        g_xy, g_xx, g_yy = (term.solution.g.expand(*outcome.gap.shape, -1) for term in terms)
        return self._result(DivergenceResult, outcome, certify, g_xy=g_xy, g_xx=g_xx, g_yy=g_yy)

    def _is_symmetric(self) -> bool:
        """Whether the metric is, and both sides are treated alike."""
        alike = self.row_penalty is self.column_penalty or self._relaxed() == [False, False]
        if isinstance(self.row_penalty, float) and isinstance(self.column_penalty, float):
            alike = self.row_penalty == self.column_penalty
        return alike and isinstance(self.metric, str)

    def _judged(self, outcome: Outcome, arguments: Arguments, certify: bool) -> Outcome:
        combined = Combined(
            *[field.detach().reshape(-1) for field in (outcome.gap, outcome.tol, outcome.status)]
        )
        converged, status = JudgeDivergence(self._settings(arguments, certify), Variant(certify))(combined)
        return outcome._replace(
            converged=converged.reshape_as(outcome.gap), status=status.reshape_as(outcome.gap)
        )


class _Floor(NamedTuple):
    """What positive definite kernels guarantee (Feydy et al., 2019; Sejourne et al., 2019)."""

    value: Tensor
    lower: Tensor
    """With the rounding of the masses allowed for."""


def _floor(reg: Tensor, mass_a: Tensor, mass_b: Tensor, terms: int) -> _Floor:
    difference = (mass_a - mass_b).abs()
    widest = difference + 2 * roundoff(terms) * (mass_a + mass_b)
    return _Floor(*(torch.where(reg > 0, -reg * d * d / 2, 0.0).detach() for d in (difference, widest)))


def _combine(terms: list[Outcome[Solution]], floor: _Floor | None) -> Outcome:
    """The divergence's bounds, with the worst status among the terms."""
    cross, first, second = terms
    lower = _debiased(cross.lower, first.upper, second.upper, -1)
    upper = _debiased(cross.upper, first.lower, second.lower, 1)
    value = cross.value - (first.value + second.value) / 2
    worst = torch.maximum(cross.status, torch.maximum(first.status, second.status))
    invalid = worst == Status.INVALID_INPUT.value
    value = torch.where(value.isnan() & ~invalid, 0.0, value)  # wild candidates make two terms infinite
    if floor is not None:  # the gradient stays that of the three terms
        lower = torch.where(invalid, lower, torch.maximum(lower, floor.lower))
        value = torch.where(
            value < floor.value, floor.value + (value - value.detach()).nan_to_num(0.0), value
        )
    trace = cross.trace
    if trace is not None:  # the cross term's checks, against the self terms' final bounds
        trace = Trace(
            trace.history_iterations,
            _debiased(trace.history_lower, first.upper[..., None], second.upper[..., None], -1),
            _debiased(trace.history_upper, first.lower[..., None], second.lower[..., None], 1),
        )
    return cross._replace(
        value=value,
        lower=lower,
        upper=upper,
        gap=(upper - lower).nan_to_num(INF, INF),
        tol=1.01 * (cross.tol + (first.tol + second.tol) / 2),
        status=worst,
        iterations=torch.maximum(cross.iterations, torch.maximum(first.iterations, second.iterations)),
        distance=torch.full_like(lower, INF).detach(),
        trace=trace,
    )


def _debiased(cross: Tensor, first: Tensor, second: Tensor, outwards: int) -> Tensor:
    rounding = 8 * UNIT * (cross.abs() + first.abs() + second.abs()).detach()
    return (cross - (first + second) / 2 + outwards * rounding).nan_to_num(outwards * INF, INF, -INF)
