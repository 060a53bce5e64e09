"""The debiased Sinkhorn divergence between point clouds or images."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Unpack

import torch
from torch import Tensor

from .._core.conversion import is_shape_only
from .._core.numerics import INF, UNIT, ratio, roundoff
from .._core.records import map_tensors
from .._core.tape import is_plain_call
from .._driver.certificate import Outcome, Trace, chosen_tolerance
from .._problems.transport.divergence import Combined, JudgeDivergence, StaticOptions
from ..costs import Grid, PointCloud, _check_metric
from ..result import Result, _register
from ..status import Status
from ._arguments import Arguments
from ._hints import naming_reg
from ._transport.base import TransportLayer
from ._transport.geometry import COLUMNS, ROWS, Side, read_sides
from ._transport.terms import StackedTerms, Term, Terms, are_small
from .base import Options, Stored, _is_zero

__all__ = ["DivergenceResult", "SinkhornDivergence"]


_USUAL = 0.4
"""The default's tightness for the terms, whose gradients always cancel in part."""

_CLOSE = 2e-3
"""A divergence under this share of `reg` times the mass needs tighter terms than the default's."""

_TIGHTEST = 2e-3
"""Gradients that are smaller still, beside their natural size, are only held to that."""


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

    _warm_starts = ("g_xy", "g_xx", "g_yy")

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
        self,
        x: Any,
        y: Any = None,
        a: Any = None,
        b: Any = None,
        *,
        row_mask: Any = None,
        col_mask: Any = None,
        reg: Any = None,
        init: Any = None,
    ) -> DivergenceResult:
        """Compare points `(..., n, d)` and `(..., m, d)`, with weights that are uniform when omitted.

        `layer(grid, a, b)` compares two images on a `Grid`. `row_mask` and `col_mask` are `False` at the
        padding of `x` and of `y`, and `reg` replaces the option for this call. `init` is an earlier result,
        the three potentials `(g_xy, g_xx, g_yy)`, or `g_xy` alone.
        """
        return self._run(x, y, Side(a, row_mask), Side(b, col_mask), self._reg(reg), init, certify=False)

    def certify(
        self,
        x: Any,
        y: Any = None,
        a: Any = None,
        b: Any = None,
        *,
        candidate: Any,
        row_mask: Any = None,
        col_mask: Any = None,
        reg: Any = None,
    ) -> DivergenceResult:
        """Bound the divergence from a `candidate` in the form of `init`, with no solve."""
        return self._run(x, y, Side(a, row_mask), Side(b, col_mask), self._reg(reg), candidate, certify=True)

    def _run(
        self, x: Any, y: Any, rows: Side, columns: Side, reg: float | Tensor, given: Any, *, certify: bool
    ) -> DivergenceResult:
        whole = Arguments()
        terms = (self._read_images if isinstance(x, Grid) else self._read_clouds)(whole, x, y, rows, columns)
        temperature, tol = whole.scalar("reg", reg), self._tolerance(whole)
        for rho in self.unbalanced or ():
            whole.scalar("unbalanced", rho)
        if isinstance(given, DivergenceResult):
            given = given.g_xy, given.g_xx, given.g_yy
        potentials = given if isinstance(given, tuple) and len(given) == 3 else (given, None, None)
        if given is None and not certify and are_small(terms, whole.batch):
            posed: Terms = StackedTerms(self, whole, terms, reg, self._is_symmetric())
        else:
            posed = Terms(self, whole, terms, reg, self._is_symmetric(), certify)
        a, b = terms[0].a.detach(), terms[0].b.detach()
        scale = _Scale(temperature * a.sum(-1), self._floor(temperature, a, b), tol.detach())
        outcome = _combine(
            posed.solve(potentials, whole.constant(_USUAL) if self.tol is None else None), scale
        )
        if self.tol is None and not certify and not _is_zero(reg):
            outcome = _sharpened(posed, outcome, scale)
        outcome = self._judged(outcome, whole, terms[0], None if _is_zero(reg) else temperature, certify)
        g_xy, g_xx, g_yy = outcome.solution
        return self._result(DivergenceResult, whole, outcome, certify, g_xy=g_xy, g_xx=g_xx, g_yy=g_yy)

    def _read_clouds(self, whole: Arguments, x: Any, y: Any, rows: Side, columns: Side) -> list[Term]:
        if y is None:
            raise TypeError("y is missing; pass two sets of points, or a tc.Grid and two images.")
        x = whole.read("x", x, ("n", "d"))
        y = whole.read("y", y, ("m", x.shape[-1]))
        clouds = [PointCloud(u, v, self.metric, self.stream) for u, v in ((x, y), (x, x), (y, y))]
        return self._terms(clouds, *read_sides(whole, rows, columns, x.shape[-2], y.shape[-2]))

    def _read_images(self, whole: Arguments, grid: Grid, first: Any, rows: Side, columns: Side) -> list[Term]:
        images, size = (
            [own for own in (first, rows.weights, columns.weights) if own is not None],
            math.prod(grid.shape),
        )
        if len(images) != 2:
            raise TypeError(f"With a Grid, pass two images, as in layer(grid, a, b), not {len(images)}.")
        if self.metric != "sqeuclidean":
            raise ValueError(
                f"A Grid has the squared Euclidean cost, not metric={self.metric!r}; pass its points."
            )
        rows, columns = (
            Side(images[0], rows.mask).flattened(ROWS, grid)[0],
            Side(images[1], columns.mask).flattened(COLUMNS, grid)[0],
        )
        grids = [Grid(grid.shape, self.stream if grid.stream is None else grid.stream)] * 3
        return self._terms(grids, *read_sides(whole, rows, columns, size, size))

    def _terms(self, costs: Sequence[Any], a: Tensor, b: Tensor) -> list[Term]:
        own_b = b if self.unbalanced else b * ratio(a.sum(-1), b.sum(-1))[..., None]
        return [Term(costs[0], a, b), Term(costs[1], a, a), Term(costs[2], own_b, own_b)]

    def _floor(self, reg: Tensor, a: Tensor, b: Tensor) -> "_Floor | None":
        if not self._is_symmetric():
            return None
        if not self.unbalanced:
            return _Floor(*[a.new_zeros(())] * 2)
        mass_a, mass_b = a.sum(-1), b.sum(-1)
        difference = (mass_a - mass_b).abs()
        widest = difference + 2 * roundoff(a.shape[-1] + b.shape[-1]) * (mass_a + mass_b)
        return _Floor(*[torch.where(reg > 0, -reg * d * d / 2, 0.0).detach() for d in (difference, widest)])

    def _is_symmetric(self) -> bool:
        """Whether the metric is, and both sides are treated alike."""
        alike = self.row_penalty is self.column_penalty or self._relaxed() == [False, False]
        if isinstance(self.row_penalty, float) and isinstance(self.column_penalty, float):
            alike = self.row_penalty == self.column_penalty
        return alike and isinstance(self.metric, str)

    def _judged(
        self, outcome: Outcome, arguments: Arguments, cross: Term, reg: Tensor | None, certify: bool
    ) -> Outcome:
        if _is_readable(outcome.gap) and bool(((outcome.gap <= outcome.tol) & outcome.converged).all()):
            return outcome
        arguments.broadcast("the options", tuple(outcome.gap.shape))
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


def _is_readable(tensor: Tensor) -> bool:
    return is_plain_call() and tensor.is_cpu


class _Scale(NamedTuple):
    unit: Tensor
    """`reg` times the mass."""
    floor: _Floor | None
    tol: Tensor
    """The caller's."""


def _sharpened(terms: Terms, outcome: Outcome, scale: _Scale) -> Outcome:
    """Between nearly equal measures the terms' gradients cancel, so those are solved more tightly."""
    value = outcome.value.detach() - (0.0 if scale.floor is None else scale.floor.value)
    closeness = value.abs() / scale.unit.detach()
    close = (closeness < _CLOSE) & (outcome.status == Status.CONVERGED.value)
    readable = not (
        torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active() or is_shape_only(close)
    )
    if readable and not bool(close.any()):
        return outcome
    tightness = (closeness / _CLOSE).sqrt().clamp(min=_TIGHTEST) / 8
    again = _combine(terms.solve((outcome.solution.g_xy.detach(), None, None), tightness, close), scale)
    again = again._replace(
        iterations=torch.maximum(again.iterations, outcome.iterations), trace=outcome.trace
    )
    again = again.after_finishing(outcome.finishing_steps)

    def pick(new: Tensor, old: Tensor) -> Tensor:
        return torch.where(close[(..., *[None] * (new.dim() - close.dim()))], new, old)

    return again if readable and bool(close.all()) else map_tensors(pick, again, outcome)


def _combine(terms: Outcome[tuple[Tensor, ...]], scale: _Scale) -> Outcome[_Potentials]:
    """The divergence's bounds, with the worst status among the terms."""
    floor, worst, ends = scale.floor, terms.status.amax(0), torch.stack([terms.lower, terms.upper], 1)
    lower, upper = _debiased(ends[0], ends[1:])
    cross, first, second = terms.value.unbind()
    value, is_valid = cross.sub(first + second, alpha=0.5), worst != Status.INVALID_INPUT.value
    value = value.masked_fill(value.isnan() & is_valid, 0.0)  # wild candidates make two terms infinite
    if floor is not None:  # the gradient stays that of the three terms
        lower = torch.where(is_valid, torch.maximum(lower, floor.lower), lower)
        value = torch.where(
            value < floor.value, floor.value + (value - value.detach()).nan_to_num(0.0), value
        )
    trace = terms.trace
    if trace is not None:  # the cross term's checks, against the self terms' final bounds
        trace = Trace(trace.history_iterations, *_debiased(torch.stack(trace[1:]), ends[1:, ..., None]))
    gap, tol = (upper - lower).nan_to_num(INF, INF), 0.505 * (terms.tol.sum(0) + terms.tol[0])
    # By default the divergence is right only if every term is.
    tol = torch.where((worst > 0) & (worst < Status.INFEASIBLE.value), torch.minimum(tol, gap / 2), tol)
    assert terms.finishing_steps is not None
    return Outcome(
        _Potentials(*[g.expand(*lower.shape, g.shape[-1]) for g in terms.solution]),
        value=value,
        lower=lower,
        upper=upper,
        gap=gap,
        tol=chosen_tolerance(scale.tol, tol),
        converged=worst == Status.CONVERGED.value,
        status=worst,
        iterations=terms.iterations.amax(0),
        distance=torch.full_like(lower, INF),
        finishing_steps=terms.finishing_steps.sum(0),
        trace=trace,
    )


def _debiased(cross: Tensor, selves: Tensor) -> tuple[Tensor, Tensor]:
    """From the cross term's lower and upper bound, and those of each self term."""
    selves = selves.flip(1)
    middle, rounding = cross.sub(selves.sum(0), alpha=0.5), (cross.abs() + selves.abs().sum(0)).detach()
    lower, upper = middle[0].sub(rounding[0], alpha=8 * UNIT), middle[1].add(rounding[1], alpha=8 * UNIT)
    return lower.nan_to_num(-INF, INF, -INF), upper.nan_to_num(INF, INF, -INF)
