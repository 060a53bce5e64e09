"""The debiased Sinkhorn divergence between point clouds or images."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Unpack

import torch
from torch import Tensor

from .._core.conversion import is_shape_only
from .._core.numerics import ratio, roundoff
from .._core.records import map_tensors
from .._core.settings import Settings
from .._core.streams import is_cuda
from .._core.tape import is_plain_call
from .._core.tuning import USUAL_TIGHTNESS
from .._driver.certificate import Outcome
from .._kernels.tasks import DivergenceTerms
from .._problems.transport.combination import CombineTerms, Floor, Scale, closeness, combine, potentials_of
from .._problems.transport.divergence import Combined, JudgeDivergence, StaticOptions
from ..costs import Grid, PointCloud, _check_metric
from ..result import Result, _register
from ._calls.arguments import Arguments
from ._calls.hints import naming_reg
from ._transport.base import TransportLayer
from ._transport.cross import CrossTerm
from ._transport.geometry import COLUMNS, ROWS, Side, read_sides
from ._transport.terms import StackedTerms, Term, Terms, are_small, is_stackable
from .base import Options, Stored, _is_zero
from .transport import TransportResult

__all__ = ["DivergenceResult", "SinkhornDivergence"]


@_register
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DivergenceResult(Result):
    """The :class:`Result` of :class:`SinkhornDivergence`.

    Its `iterations` is the most that any of the three terms took, and `finishing_steps` adds theirs up. Its
    `distance` is `inf`.

    Attributes:
        g_xy: The float64 column potential of `OT(x, y)`, `(..., m)`, which serves as a warm start.
        g_xx: That of `OT(x, x)`, `(..., n)`.
        g_yy: That of `OT(y, y)`, `(..., m)`.

    Example:
        >>> import torch, torchcert as tc
        >>> tc.SinkhornDivergence(0.1)(torch.rand(5, 2), torch.rand(7, 2)).transport.plan.shape
        torch.Size([5, 7])
    """

    _warm_starts = ("g_xy", "g_xx", "g_yy")

    g_xy: Tensor
    g_xx: Tensor
    g_yy: Tensor
    _cross: CrossTerm | None = field(default=None, repr=False)

    @property
    def transport(self) -> TransportResult:
        """The cross term's result, with its plan. The first read certifies it anew, starting from `g_xy`."""
        if self._cross is None:
            raise ValueError(
                "This result was trimmed with keep=, or stored by release 0.2 or an earlier one; solve again."
            )
        return self._cross.result(self.value.dtype)


class SinkhornDivergence(TransportLayer):
    r"""A loss between two point clouds or images that is 0 when they coincide.

    .. math::
        \mathrm{OT}(x, y) - \tfrac{1}{2} \mathrm{OT}(x, x) - \tfrac{1}{2} \mathrm{OT}(y, y)

    OT is the value of :class:`EntropicOT`. With a built-in metric, equal masses and the same treatment of
    both sides, the divergence is never negative.

    Call it as `layer(x, y)`. It returns a :class:`DivergenceResult`, with the `value`, the bounds `lower` and
    `upper`, and the plan between the clouds in `transport`.

    Args:
        reg: The weight of the entropy, in the cost's units: a number, or a positive tensor.
        metric: The cost between points, as for a :class:`PointCloud`. Default: `"sqeuclidean"`.
        unbalanced: The weight of a penalty that replaces the constraints on the marginals, as for
            :class:`EntropicOT`. Default: `None`.
        stream: Whether to recompute the costs in tiles instead of storing them. The default, `None`,
            decides by their size.
        progress: Whether to show the steps and the gap during a solve. Default: `False`.
        **options: Those of :class:`CertifiedLayer`. The common ones are `tol=None` (the gap to reach),
            `max_iter=20000`, and `on_fail="warn"` (or `"raise"` or `"ignore"`, if a solve falls short).

    Example:
        >>> import torch, torchcert as tc
        >>> x = torch.rand(50, 2)
        >>> shifted = x + torch.tensor([3.0, 4.0])
        >>> print(f"{tc.SinkhornDivergence(0.1)(x, shifted).value:.2f}")  # the squared shift
        25.00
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
        progress: bool = False,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(reg, unbalanced, None, progress, **options)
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
        """Compare two batches of point clouds. `layer(grid, a, b)` compares images on a :class:`Grid`.

        Args:
            x: Points, `(..., n, d)`.
            y: Points, `(..., m, d)`.
            a: The weights of `x`, `(..., n)`. By default they are equal, with a total of 1.
            b: The weights of `y`, `(..., m)`, likewise.
            row_mask: Booleans `(..., n)` that are `False` at the padding of `x`. By default there is none.
            col_mask: The same for `y`, `(..., m)`.
            reg: A value that replaces the layer's `reg` for this call.
            init: A warm start: an earlier result, the potentials `(g_xy, g_xx, g_yy)`, or `g_xy` alone.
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
        """Bound the divergence from a `candidate` in any form that `init` takes, without solving.

        The other arguments are those of :meth:`forward`.
        """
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
        is_fused = is_cuda(whole.device) and self.backend != "torch" and not (certify or self.history)
        if (
            not certify
            and is_stackable(terms)
            and (is_fused or (given is None and are_small(terms, whole.batch)))
        ):
            posed: Terms = StackedTerms(self, whole, terms, potentials, reg, self._is_symmetric())
        else:
            posed = Terms(self, whole, terms, reg, self._is_symmetric(), certify)
        a, b = terms[0].a.detach(), terms[0].b.detach()
        scale = Scale(temperature * a.sum(-1), self._floor(temperature, a, b), tol.detach())
        solved = posed.solve(potentials, whole.constant(USUAL_TIGHTNESS) if self.tol is None else None)
        may_sharpen, is_judged = self.tol is None and not certify and not _is_zero(reg), False
        if is_fused:
            outcome, is_judged = _fused(self._settings(whole), posed, solved, scale, may_sharpen)
        else:
            outcome = combine(solved, scale)
            outcome = _sharpened(posed, outcome, scale) if may_sharpen else outcome
        if not is_judged:
            outcome = self._judged(outcome, whole, terms[0], None if _is_zero(reg) else temperature, certify)
        g_xy, g_xx, g_yy = outcome.solution
        cross = CrossTerm.of(self, whole, terms[0], None if _is_zero(reg) else temperature, g_xy, certify)
        return self._result(
            DivergenceResult, whole, outcome, certify, g_xy=g_xy, g_xx=g_xx, g_yy=g_yy, _cross=cross
        )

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

    def _floor(self, reg: Tensor, a: Tensor, b: Tensor) -> Floor | None:
        if not self._is_symmetric():
            return None
        if not self.unbalanced:
            return Floor(*[a.new_zeros(())] * 2)
        mass_a, mass_b = a.sum(-1), b.sum(-1)
        difference = (mass_a - mass_b).abs()
        widest = difference + 2 * roundoff(a.shape[-1] + b.shape[-1]) * (mass_a + mass_b)
        return Floor(*[torch.where(reg > 0, -reg * d * d / 2, 0.0).detach() for d in (difference, widest)])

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


def _is_readable(tensor: Tensor) -> bool:
    return is_plain_call() and tensor.is_cpu


def _has_values(tensor: Tensor) -> bool:
    return not (
        torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active() or is_shape_only(tensor)
    )


def _sharpened(terms: Terms, outcome: Outcome, scale: Scale) -> Outcome:
    """Between nearly equal measures the terms' gradients cancel, so those are solved more tightly."""
    close, tightness = closeness(outcome, scale)
    readable = _has_values(close)
    if readable and not bool(close.any()):
        return outcome
    again = combine(terms.solve((outcome.solution.g_xy.detach(), None, None), tightness, close), scale)
    again = again._replace(
        iterations=torch.maximum(again.iterations, outcome.iterations), trace=outcome.trace
    )
    again = again.after_finishing(outcome.finishing_steps)

    def pick(new: Tensor, old: Tensor) -> Tensor:
        return torch.where(close[(..., *[None] * (new.dim() - close.dim()))], new, old)

    return again if readable and bool(close.all()) else map_tensors(pick, again, outcome)


def _fused(
    settings: Settings, posed: Terms, terms: Outcome, scale: Scale, may_sharpen: bool
) -> tuple[Outcome, bool]:
    """On a GPU. Also returns whether there is nothing to report.

    If any measures may be close, all terms are solved again from their potentials, which takes next to no
    steps where they are tight enough. Choosing between two solves would take more launches.
    """
    outcome = _combined_at_once(settings, terms, scale)
    tightness, needs = outcome.solution
    most = int(needs.max()) if settings.wait and _has_values(needs) and needs.numel() else 2
    if may_sharpen and most == 2:
        first, terms = outcome, posed.solve([g.detach() for g in terms.solution], tightness)
        outcome = _combined_at_once(settings, terms, scale).after_finishing(first.finishing_steps)
        outcome = outcome._replace(iterations=torch.maximum(outcome.iterations, first.iterations))
    return outcome._replace(solution=potentials_of(terms)), most == 0 or not settings.wait


def _combined_at_once(settings: Settings, terms: Outcome, scale: Scale) -> Outcome:
    arguments, (_, value, lower, upper, _, tol, _, status, steps, _, finishing, _) = Arguments(), terms
    arguments.broadcast("the terms", tuple(value.shape[1:]))
    assert finishing is not None
    fields = [own.movedim(0, -1) for own in (value, lower, upper, tol, status, steps, finishing)]
    floor = scale.floor or (None, None)
    given: DivergenceTerms = DivergenceTerms._make([*fields, scale.unit.detach(), scale.tol, *floor])
    return arguments.unflatten(
        CombineTerms(settings, StaticOptions(False))(arguments.flat(given, CombineTerms.ranks))
    )
