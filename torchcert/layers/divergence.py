"""The debiased Sinkhorn divergence between point clouds or images."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Unpack

import torch
from torch import Tensor

from .._core.numerics import INF, UNIT, ratio, roundoff
from .._core.records import map_tensors
from .._driver.certificate import Outcome, Trace, chosen_tolerance
from .._problems.transport.divergence import Combined, JudgeDivergence, StaticOptions
from .._problems.transport.records import Solution
from ..costs import Grid, PointCloud, _check_metric
from ..result import Result, _register
from ..status import Status
from ._arguments import Arguments
from ._hints import naming_reg
from ._transport.base import TransportLayer
from ._transport.geometry import flatten_image
from .base import Options, Stored, _is_zero

__all__ = ["DivergenceResult", "SinkhornDivergence"]


_USUAL = 0.4
"""The default's tightness for the terms, whose gradients always cancel in part."""

_CLOSE = 2e-3
"""A divergence under this share of `reg` times the mass needs tighter terms than the default's."""

_TIGHTEST = 2e-3
"""Gradients that are smaller still, beside their natural size, are only held to that."""


class _Term(NamedTuple):
    cost: Any
    a: Tensor
    b: Tensor
    is_self: bool


class _Potentials(NamedTuple):
    g_xy: Tensor
    g_xx: Tensor
    g_yy: Tensor


@_register
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DivergenceResult(Result):
    """A `Result` whose `iterations` is the most that any of the three terms took; `distance` is `inf`.

    `finishing_steps` adds up those of the terms.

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
    _input_ranks, _grid_input_ranks = (2, 2, 1, 1), (2, 1, 1)

    @naming_reg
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

    def forward(
        self, x: Any, y: Any = None, a: Any = None, b: Any = None, *, init: Any = None
    ) -> DivergenceResult:
        """Compare points `(..., n, d)` and `(..., m, d)`, with weights that are uniform when omitted.

        `layer(grid, a, b)` compares two images on a `Grid`.
        `init` is an earlier result, the three potentials `(g_xy, g_xx, g_yy)`, or `g_xy` alone.
        """
        return self._run(x, y, a, b, init, certify=False)

    def certify(
        self, x: Any, y: Any = None, a: Any = None, b: Any = None, *, candidate: Any
    ) -> DivergenceResult:
        """Bound the divergence from a `candidate` in the form of `init`, with no solve."""
        return self._run(x, y, a, b, candidate, certify=True)

    def _run(self, x: Any, y: Any, a: Any, b: Any, given: Any, *, certify: bool) -> DivergenceResult:
        whole = Arguments()
        terms = (
            self._read_images(whole, x, y, a, b)
            if isinstance(x, Grid)
            else self._read_clouds(whole, x, y, a, b)
        )
        if isinstance(given, DivergenceResult):
            given = given.g_xy, given.g_xx, given.g_yy
        potentials = given if isinstance(given, tuple) and len(given) == 3 else (given, None, None)
        outcome, closeness = self._solve_terms(whole, terms, potentials, certify)
        if self.tol is None and not certify and not _is_zero(self.reg):
            outcome = self._sharpened(whole, terms, outcome, closeness)
        outcome = self._judged(
            outcome._replace(value=outcome.value.to(whole.dtype)), whole, terms[0], certify
        )
        g_xy, g_xx, g_yy = outcome.solution
        return self._result(DivergenceResult, outcome, certify, g_xy=g_xy, g_xx=g_xx, g_yy=g_yy)

    def _read_clouds(self, whole: Arguments, x: Any, y: Any, a: Any, b: Any) -> list[_Term]:
        if y is None:
            raise TypeError("y is missing; pass two sets of points, or a tc.Grid and two images.")
        x = whole.read("x", x, ("n", "d"))
        y = whole.read("y", y, ("m", x.shape[-1]))
        a = whole.vector("a", a, x.shape[-2], 1 / x.shape[-2])
        b = whole.vector("b", b, y.shape[-2], 1 / y.shape[-2])
        return self._terms(
            [PointCloud(u, v, self.metric, self.stream) for u, v in ((x, y), (x, x), (y, y))], a, b
        )

    def _read_images(self, whole: Arguments, grid: Grid, *positions: Any) -> list[_Term]:
        images, size = [image for image in positions if image is not None], math.prod(grid.shape)
        if len(images) != 2:
            raise TypeError(f"With a Grid, pass two images, as in layer(grid, a, b), not {len(images)}.")
        if self.metric != "sqeuclidean":
            raise ValueError(
                f"A Grid has the squared Euclidean cost, not metric={self.metric!r}; pass its points."
            )
        a, b = (
            whole.vector(name, flatten_image(name, image, grid)[0], size, 0.0)
            for name, image in zip("ab", images)
        )
        return self._terms([Grid(grid.shape, self.stream if grid.stream is None else grid.stream)] * 3, a, b)

    def _terms(self, costs: Sequence[Any], a: Tensor, b: Tensor) -> list[_Term]:
        own_b = b if self.unbalanced else b * ratio(a.sum(-1), b.sum(-1))[..., None]
        return [
            _Term(costs[0], a, b, False),
            _Term(costs[1], a, a, True),
            _Term(costs[2], own_b, own_b, True),
        ]

    def _solve_terms(
        self,
        whole: Arguments,
        terms: list[_Term],
        potentials: tuple,
        certify: bool,
        tightness: Tensor | None = None,
    ) -> tuple[Outcome[_Potentials], Tensor]:
        """The divergence, and its size beside `reg`. An instance whose `tightness` is 1 is skipped."""
        symmetric, outcomes = self._is_symmetric(), []
        for term, g in zip(terms, potentials):
            call = self._read(term.cost, term.a, term.b, certify=certify)
            call.arguments.precisions, reg = whole.precisions, call.inputs.reg
            if g is not None or certify:
                call = self._with_potential(call, torch.zeros_like(term.b) if g is None else g, term.cost)
            if tightness is not None:
                skipped = torch.where(call.arguments.scalar("reg", tightness) < 1, reg, torch.nan)
                call = call._replace(inputs=call.inputs._replace(tightness=tightness, reg=skipped))
            elif self.tol is None:
                call = call._replace(inputs=call.inputs._replace(tightness=call.arguments.constant(_USUAL)))
            outcomes.append(
                self._transport(call._replace(symmetric=symmetric and term.is_self, is_term=True))
            )
        a, b = terms[0].a.detach(), terms[0].b.detach()
        floor = _floor(reg * bool(self.unbalanced), a.sum(-1), b.sum(-1), a.shape[-1] + b.shape[-1])
        outcome = _combine(outcomes, floor if symmetric else None)
        # By default the divergence is right only if every term is.
        default = torch.where(outcome.status > 0, torch.minimum(outcome.tol, outcome.gap / 2), outcome.tol)
        default = torch.where(outcome.status < Status.INFEASIBLE.value, default, outcome.tol)
        closeness = ((outcome.value - floor.value).abs() / (reg * a.sum(-1))).detach()
        return outcome._replace(tol=chosen_tolerance(call.inputs.tol.detach(), default)), closeness

    def _sharpened(
        self, whole: Arguments, terms: list[_Term], outcome: Outcome, closeness: Tensor
    ) -> Outcome:
        """Between nearly equal measures the terms' gradients cancel, so those are solved more tightly."""
        close = (closeness < _CLOSE) & (outcome.status == Status.CONVERGED.value)
        readable = not (torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active())
        if readable and not bool(close.any()):
            return outcome
        tightness = torch.where(close, (closeness / _CLOSE).sqrt().clamp(min=_TIGHTEST) / 8, 1.0)
        again = self._solve_terms(
            whole, terms, (outcome.solution.g_xy.detach(), None, None), False, tightness
        )[0]
        again = again._replace(
            iterations=torch.maximum(again.iterations, outcome.iterations), trace=outcome.trace
        )
        again = again.after_finishing(outcome.finishing_steps)

        def pick(new: Tensor, old: Tensor) -> Tensor:
            return torch.where(close[(..., *[None] * (new.dim() - close.dim()))], new, old)

        return map_tensors(pick, again, outcome)

    def _is_symmetric(self) -> bool:
        """Whether the metric is, and both sides are treated alike."""
        alike = self.row_penalty is self.column_penalty or self._relaxed() == [False, False]
        if isinstance(self.row_penalty, float) and isinstance(self.column_penalty, float):
            alike = self.row_penalty == self.column_penalty
        return alike and isinstance(self.metric, str)

    def _judged(self, outcome: Outcome, arguments: Arguments, cross: _Term, certify: bool) -> Outcome:
        arguments.broadcast("the options", tuple(outcome.gap.shape))
        reg = None if _is_zero(self.reg) else arguments.scalar("reg", self.reg)
        points = (cross.cost.x, cross.cost.y) if isinstance(cross.cost, PointCloud) else ()
        combined = Combined(outcome.gap, outcome.tol, outcome.status, reg, cross.a, cross.b, *points)
        combined = arguments.flat(map_tensors(Tensor.detach, combined), JudgeDivergence.ranks)
        operation = JudgeDivergence(self._settings(arguments, certify), StaticOptions(certify))
        converged, status = arguments.unflatten(operation(combined))
        return outcome._replace(converged=converged, status=status)


class _Floor(NamedTuple):
    """What positive definite kernels guarantee (Feydy et al., 2019; Sejourne et al., 2019)."""

    value: Tensor
    lower: Tensor
    """With the rounding of the masses allowed for."""


def _floor(reg: Tensor, mass_a: Tensor, mass_b: Tensor, terms: int) -> _Floor:
    difference = (mass_a - mass_b).abs()
    widest = difference + 2 * roundoff(terms) * (mass_a + mass_b)
    return _Floor(*(torch.where(reg > 0, -reg * d * d / 2, 0.0).detach() for d in (difference, widest)))


def _combine(terms: list[Outcome[Solution]], floor: _Floor | None) -> Outcome[_Potentials]:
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
    potentials = _Potentials(*[term.solution.g.expand(*lower.shape, -1) for term in terms])
    return Outcome(
        potentials,
        value=value,
        lower=lower,
        upper=upper,
        gap=(upper - lower).nan_to_num(INF, INF),
        tol=1.01 * (cross.tol + (first.tol + second.tol) / 2),
        converged=worst == Status.CONVERGED.value,
        status=worst,
        iterations=torch.maximum(cross.iterations, torch.maximum(first.iterations, second.iterations)),
        distance=torch.full_like(lower, INF).detach(),
        finishing_steps=first.after_finishing(second.finishing_steps)
        .after_finishing(cross.finishing_steps)
        .finishing_steps,
        trace=trace,
    )


def _debiased(cross: Tensor, first: Tensor, second: Tensor, outwards: int) -> Tensor:
    rounding = 8 * UNIT * (cross.abs() + first.abs() + second.abs()).detach()
    return (cross - (first + second) / 2 + outwards * rounding).nan_to_num(outwards * INF, INF, -INF)
