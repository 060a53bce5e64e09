"""A transport plan in factored form, for what a result computes on demand."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._core.numerics import INF, MASKED_LOG, log_weights, ratio, safe_log
from .._costs.base import COST_CAP, Cost
from .._costs.cloud import CloudCost
from .._costs.dense import DenseCost
from .._costs.grid import GridCost, coordinates
from .._costs.listed import ListedCost
from .._costs.metrics import Metric, pairwise, transposed_metric
from .._problems.transport.bounds.records import HEAVIEST_ROW
from .._problems.transport.potentials import has_exponents, with_padding
from ..result import _register
from ._transport.listed import ListedPlan

_WIDEST = 700.0
"""An exponent beyond this belongs to a pair without mass."""
_STEEPEST = 69.0
"""The logarithm of a slope in a weight of 0, far from all mass. A greater one would overflow float32."""


@_register
@dataclass(frozen=True, eq=False)
class Coupling:
    """`P = a b^T exp((f + g - C) / reg) diag(shrink) + row_rest column_rest^T`; tensors span the batch."""

    _static = ("balanced", "unregularised", "metric", "grid", "refinement", "given_metric", "own_rows")

    a: Tensor
    b: Tensor
    f: Tensor
    g: Tensor
    reg: Tensor
    balanced: bool
    unregularised: bool
    cost: Tensor | None = None
    x: Tensor | None = None
    y: Tensor | None = None
    metric: Metric | None = None
    grid: tuple[int, ...] | None = None
    shrink: Tensor | None = None
    row_rest: Tensor | None = None
    column_rest: Tensor | None = None
    points: Tensor | None = None
    """The column points as the caller gave them."""
    row_sums: Tensor | None = None
    column_sums: Tensor | None = None
    """The certified sums of the first term, before `shrink`, on the side that the solver kept exact. The
    formula gives them only to a rounding of `C / reg`."""
    refinement: tuple | None = None
    """At the default tolerance: the call's `Settings` and its slack in the masses, as plain values."""
    status: Tensor | None = None
    error: Tensor | None = None
    rho_rows: Tensor | None = None
    rho_columns: Tensor | None = None
    mass: Tensor | None = None
    """With these, `_exact.py` can pose the problem again."""
    exact: tuple[Tensor, ...] | None = None
    """Its `Potentials`, if they had to be found at once: ranks cannot do that apart."""
    listed: ListedPlan | None = None
    """A vertex, or the certified plan on a sparse cost's `entries`. It stands in for the formula."""
    entries: Tensor | None = None
    given_metric: Metric | None = None
    """That between the `points` and others."""
    own_rows: tuple[int, int] | None = None
    """The first and the end of those that the result shows, if the refinement takes all ranks' rows."""

    def __getstate__(self) -> dict[str, Any]:
        """A stored cloud's result can be pickled even if its metric cannot."""
        is_dropped = callable(self.given_metric) and self.metric is None
        return vars(self) | {"given_metric": None} if is_dropped else vars(self)

    @property
    def height(self) -> int:
        return self.a.shape[-1] if self.own_rows is None else self.own_rows[1] - self.own_rows[0]

    def of_rows(self, rows: slice) -> "Coupling":
        """One rank's part."""
        if self.refinement is not None:
            return replace(self, own_rows=(rows.start, rows.stop))
        vectors = {"a": self.a, "f": self.f, "row_rest": self.row_rest, "row_sums": self.row_sums}
        own: dict[str, Any] = {name: t[..., rows] for name, t in vectors.items() if t is not None}
        own |= {name: t[..., rows, :] for name, t in (("cost", self.cost), ("x", self.x)) if t is not None}
        listed = None if self.listed is None else self.listed.of_rows(rows)
        return replace(
            self, b=self._columns(), balanced=False, column_sums=None, own_rows=None, listed=listed, **own
        )

    def log_plan(self) -> Tensor:
        a, b = self.a[..., None], self._columns()[..., None, :]
        cost = self._matrix()
        live = (a > 0) & (b > 0) & (cost < INF)
        exponent = self.f[..., None] + self.g[..., None, :] - torch.where(live, cost, 0.0)
        return torch.where(live, exponent / self.reg[..., None, None] + safe_log(a) + safe_log(b), -INF)

    def mean_destinations(self, points: Tensor) -> Tensor:
        """Each row's mean of `points`, however little mass it has."""
        given, points = points.double(), torch.where(self.b[..., None] > 0, points.double(), 0.0)
        batch, reg = self.reg.shape, self.reg[..., None]
        logits = log_weights(self._columns()) + self.g / reg
        if self.cost is not None:
            live = (self.a[..., None] > 0) & (self.b[..., None, :] > 0) & (self.cost < INF)
            exponents = logits[..., None, :] - torch.where(live, self.cost, 0.0) / reg[..., None]
            exponents = torch.where(live, exponents, MASKED_LOG)
            means = (exponents.softmax(-1) * live) @ points
            log_norm = exponents.detach().logsumexp(-1) if self.b.requires_grad else None
        elif self.a.shape[-1] == 0:
            return self.apply(points)
        else:
            gibbs = self._operator().gibbs(logits.reshape(batch.numel(), -1), reg.reshape(-1, 1))
            means = gibbs.apply(self._flat(points)).reshape(*self.a.shape, -1)
            log_norm = gibbs.log_norm.detach().reshape_as(self.a) if self.b.requires_grad else None
        if log_norm is not None and self.a.shape[-1]:
            added = self._from_empty_columns(
                torch.cat([given, torch.ones_like(given[..., :1])], -1), -log_norm
            )
            means = means + added[..., :-1] - added[..., -1:] * means.detach()
        return torch.where(self.a[..., None] > 0, means, 0.0)

    def _from_empty_columns(self, matrix: Tensor, log_rows: Tensor) -> Tensor:
        """Zeros, with the slope that a product has in each weight of 0, which the logarithms have lost."""
        size, b, constant = self.reg.numel(), self._columns(), self.detached()
        reg, is_empty = constant.reg.reshape(size, 1), (b == 0).reshape(size, -1)
        is_empty = is_empty & has_exponents(constant.g.reshape(size, -1), reg)
        gibbs = constant._operator().gibbs(
            torch.where(is_empty, constant.g.reshape(size, -1) / reg, MASKED_LOG), reg
        )
        scale = (log_rows.reshape(size, -1) + gibbs.log_norm).nan_to_num(-INF).clamp(max=_STEEPEST).exp()
        change = (b - b.detach()).reshape(size, -1, 1) * self._flat(matrix.detach().nan_to_num(0.0, 0.0, 0.0))
        return (scale[..., None] * gibbs.apply(change * is_empty[..., None])).reshape(*self.a.shape, -1)

    def detached(self) -> "Coupling":
        tensors: dict[str, Any] = {
            name: own.detach() for name, own in vars(self).items() if isinstance(own, Tensor)
        }
        return replace(self, **tensors)

    def _flat(self, matrix: Tensor) -> Tensor:
        return matrix.expand(*self.reg.shape, *matrix.shape[-2:]).reshape(
            self.reg.numel(), *matrix.shape[-2:]
        )

    def matrix(self, is_solved: Tensor) -> Tensor:
        """`P`, whose slopes are those of the formula alone. Unsolved instances are NaN, and have none."""

        def solved(tensor: Tensor, filler: float = 0.0) -> Tensor:
            return torch.where(is_solved[(..., *[None] * (tensor.dim() - is_solved.dim()))], tensor, filler)

        a, b, f, g, cost = map(solved, (self.a, self._columns(), self.f, self.g, self._matrix()))
        exponent = (f[..., None] + g[..., None, :] - cost) / solved(self.reg, 1.0)[..., None, None]
        plan = a[..., None] * exponent.clamp(-_WIDEST, _WIDEST).exp() * b[..., None, :]
        if self.shrink is not None and self.row_rest is not None and self.column_rest is not None:
            cut = plan.detach() * (self.shrink[..., None, :] - 1)
            plan = plan + cut.addcmul_(self.row_rest[..., None], self.column_rest[..., None, :])
        return solved(plan, torch.nan)

    def apply(self, matrix: Tensor) -> Tensor:
        """`P @ matrix` for a cost that is not stored."""
        if self.a.shape[-1] == 0:  # a rank without rows still takes part in the backward pass
            return self.f[..., None] * matrix.sum(-2, keepdim=True)
        batch = self.reg.shape
        a, b, f, g, reg = (
            t.reshape(batch.numel(), -1) for t in (self.a, self._columns(), self.f, self.g, self.reg)
        )
        matrix = matrix.double().expand(*batch, *matrix.shape[-2:])
        gibbs = self._operator().gibbs(log_weights(b) + g / reg, reg)
        log_rows = log_weights(a) + f / reg + gibbs.log_norm
        rows = log_rows.exp().clamp(max=HEAVIEST_ROW)
        scaled = matrix if self.shrink is None else matrix * self.shrink[..., None]
        if self.row_sums is not None:
            rows = self.row_sums.reshape_as(rows) * (log_rows - log_rows.detach()).exp()
        if self.column_sums is not None:
            sums = gibbs.left(rows).detach().reshape_as(self.column_sums)
            scaled = scaled * ratio(self.column_sums, sums)[..., None]
        if a.requires_grad:  # the logarithm has lost the slope in a weight of 0
            density = (f / reg + gibbs.log_norm).detach().clamp(max=_WIDEST / 2).exp()
            rows = rows + (a - a.detach()) * density * ((a == 0) & has_exponents(f, reg))
        product = rows[..., None] * gibbs.apply(scaled.reshape(len(a), *scaled.shape[-2:]))
        product = product.reshape(*batch, *product.shape[1:])
        if b.requires_grad:
            product = product + self._from_empty_columns(matrix, (log_weights(a) + f / reg).detach())
        if self.row_rest is None or self.column_rest is None:
            return product
        return product + self.row_rest[..., None] * (self.column_rest[..., None, :] @ matrix)

    def apply_transposed(self, matrix: Tensor) -> Tensor:
        """`P^T @ matrix` for a cost that is not stored."""
        if self.a.shape[-1] == 0:
            return self.g[..., None] * matrix.sum(-2, keepdim=True)
        sides = replace(
            self, a=self._columns(), b=self.a, f=self.g, g=self.f, x=self.y, y=self.x, balanced=False
        )
        sides = replace(
            sides, row_sums=self.column_sums, column_sums=self.row_sums, shrink=None, row_rest=None
        )
        cost = None if self.cost is None else self.cost.mT
        product = replace(sides, cost=cost, metric=transposed_metric(self.metric)).apply(matrix)
        if self.shrink is None or self.row_rest is None or self.column_rest is None:
            return product
        return self.shrink[..., None] * product + self.column_rest[..., None] * (
            self.row_rest[..., None, :] @ matrix.double()
        )

    def band(self, rows: Tensor) -> Tensor:
        """These rows of one instance's `P`."""
        x, y, metric = self.x, self.y, self.metric
        if self.grid is not None:
            x, y, metric = *[coordinates(self.grid, self.a.device)] * 2, "sqeuclidean"
        own = {
            name: t[rows]
            for name, t in (("a", self.a), ("f", self.f), ("x", x), ("row_rest", self.row_rest))
            if t is not None
        }
        band = replace(self, b=self._columns(), balanced=False, y=y, metric=metric, grid=None, **own)  # type: ignore[arg-type]
        return band.matrix(torch.ones_like(self.reg, dtype=torch.bool))

    def on_entries(self) -> Tensor:
        """The formula for `P`, on a sparse cost's entries."""
        assert self.listed is not None and self.entries is not None
        a, f = (own.gather(-1, self.listed.rows) for own in (self.a, self.f))
        b, g = (own.gather(-1, self.listed.columns) for own in (self._columns(), self.g))
        reg = self.reg[..., None]
        is_live = (
            (self.entries.abs() < COST_CAP)
            & ((a > 0) | has_exponents(f, reg))
            & ((b > 0) | has_exponents(g, reg))
        )
        exponent = (f + g - torch.where(is_live, self.entries, 0.0)) / reg
        return a * b * is_live * exponent.nan_to_num(0.0).clamp(-_WIDEST, _WIDEST / 2).exp()

    def _columns(self) -> Tensor:
        return self.b * ratio(self.a.sum(-1), self.b.sum(-1))[..., None] if self.balanced else self.b

    def _matrix(self) -> Tensor:
        if self.cost is not None:
            return self.cost
        if self.entries is not None:
            return self._operator().entries().reshape(*self.a.shape, -1)
        if self.grid is not None:
            points = coordinates(self.grid, self.a.device)
            return pairwise(points, points, "sqeuclidean")
        assert self.x is not None and self.y is not None and self.metric is not None
        return pairwise(self.x, self.y, self.metric)

    def _operator(self) -> Cost:
        error = self.a.new_zeros(1)
        if self.cost is not None:
            return with_padding(DenseCost(self._flat(self.cost), error))
        if self.listed is not None and self.entries is not None:
            rows, columns, values = (
                t.reshape(self.reg.numel(), -1) for t in (self.listed.rows, self.listed.columns, self.entries)
            )
            is_live = (t.reshape(self.reg.numel(), -1) > 0 for t in (self.a, self.b))
            return ListedCost(rows, columns, values, self.listed.shape, error).cleared(*is_live)
        if self.grid is not None:
            return GridCost(self.grid, error)
        assert self.x is not None and self.y is not None and self.metric is not None
        x, y = (points.reshape(-1, *points.shape[-2:]) for points in (self.x, self.y))
        return CloudCost(x, y, self.metric, error)
