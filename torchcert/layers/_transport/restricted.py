"""The result of a call that was solved on its supports. It spreads out only what is read."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ..._core.numerics import INF, log_weights
from ..._core.tuning import GARBAGE_POTENTIAL
from ..._costs.base import COST_CAP
from ..._costs.metrics import condition, pairwise
from ...costs import PointCloud
from ...result import _register
from .listed import ListedPlan
from .memo import remembered
from .result import TransportResult
from .supports import Places, Whole, pick


@_register
@dataclass(frozen=True, eq=False)
class Part:
    """A solve on some of the points."""

    result: TransportResult
    rows: Tensor
    columns: Tensor

    def of_rows(self, values: Tensor, n: int) -> Tensor:
        return _spread(values, self.rows, n)

    def of_columns(self, values: Tensor, m: int) -> Tensor:
        return _spread(values, self.columns, m)

    def listed(self, values: Tensor, shape: tuple[int, int]) -> ListedPlan:
        rows, columns = (
            own.expand(values.shape).flatten(-2) for own in (self.rows[..., None], self.columns[..., None, :])
        )
        return ListedPlan(rows, columns, values.flatten(-2), values.flatten(-2) != 0, shape, None)


@_register
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RestrictedResult(TransportResult):
    _whole: Whole = field(repr=False)
    _solved: Part = field(repr=False)
    _widened: tuple[Part, ...] = field(repr=False)
    """With all the points of one side. They give only the slopes in its weights of 0."""

    @classmethod
    def of(cls, whole: Whole, solved: Part, widened: tuple[Part, ...]) -> "RestrictedResult":
        fields: dict[str, Any] = solved.result._stored() | dict.fromkeys(("plan", "f", "g"))
        for name in "value", "transport_cost":
            fields[name] = with_slopes(fields[name], *(getattr(part.result, name) for part in widened))
        return cls(**fields, _whole=whole, _solved=solved, _widened=widened)

    @property
    def _shape(self) -> tuple[int, int]:
        return self._whole.a.shape[-1], self._whole.b.shape[-1]

    @property
    def _start(self) -> Tensor:
        return self._solved.of_columns(self._factors.g[..., None], self._shape[1])[..., 0]

    @property
    def sparse_plan(self) -> Tensor:
        vertex, shape = self._solved.result.sparse_plan, (*self.status.shape, *self._shape)
        *instances, rows, columns = vertex.indices()
        places = self._solved.rows[(*instances, rows)], self._solved.columns[(*instances, columns)]

        def entries(part: Part) -> Tensor:
            own = (
                (places[0], columns)
                if part.rows.shape[-1] > self._solved.rows.shape[-1]
                else (rows, places[1])
            )
            return (
                vertex.values()
                if part is self._solved
                else part.result.sparse_plan.to_dense()[(*instances, *own)]
            )

        indices = torch.stack([*instances, *places])
        return torch.sparse_coo_tensor(
            indices, self._summed(entries), shape, check_invariants=False
        ).coalesce()

    @property
    def log_plan(self) -> Tensor:
        part, (n, m) = self._solved, self._shape
        logs = part.result.log_plan.to(self.value.dtype)
        return _spread(_spread(logs.mT, part.columns, m, -INF).mT, part.rows, n, -INF)

    def _apply(self, matrix: Tensor, transpose: bool) -> Tensor:
        def product(part: Part) -> Tensor:
            ours, theirs = (part.columns, part.rows) if transpose else (part.rows, part.columns)
            return _spread(
                part.result.apply(_gathered(matrix, theirs), transpose), ours, self._shape[transpose]
            )

        return self._summed(product)

    def _sample(self, draws: Tensor) -> tuple[Tensor, Tensor]:
        sides = zip((self._solved.rows, self._solved.columns), self._solved.result._sample(draws))
        rows, columns = (
            places.gather(-1, own.clamp(min=0)).masked_fill(own < 0, -1) for places, own in sides
        )
        return rows, columns

    def map_points(self, new_x: Any) -> Tensor:
        return self._summed(lambda part: part.result.map_points(new_x))

    def _map(self, points: Tensor) -> Tensor:
        return self._summed(
            lambda part: part.of_rows(
                part.result.barycentric_map(_gathered(points, part.columns)), self._shape[0]
            )
        )

    def _points(self) -> Tensor | None:
        return self._whole.y

    def _plan(self) -> Tensor | None:
        def spread(part: Part) -> Tensor:
            return part.listed(part.result.plan, self._shape).dense(self.value.dtype)  # type: ignore[arg-type]

        return (
            remembered(self, "plan", self.value, lambda: self._summed(spread))
            if self._whole.has_plan
            else None
        )

    def _potential(self, name: str) -> Tensor:
        def spread(part: Part) -> Tensor:
            places = part.rows if name == "f" else part.columns
            return _spread(getattr(part.result, name)[..., None], places, self._shape[name == "g"])[..., 0]

        def find() -> Tensor:
            weights, places = (
                (self._whole.a, self._solved.rows) if name == "f" else (self._whole.b, self._solved.columns)
            )
            is_solved = torch.zeros_like(weights, dtype=torch.bool).scatter(-1, places, True)
            return self._summed(spread) + torch.where(is_solved, 0.0, self._answers(name == "f")).to(
                self.value.dtype
            )

        return remembered(self, name, self.value, find)

    def _answers(self, are_rows: bool) -> Tensor:
        """The best potential of each point on one side, beside the solved ones."""
        part, whole, coupling, every = self._solved, self._whole, self._factors, self._whole.every()
        cost = whole.cost(Places(every.rows, part.columns) if are_rows else Places(part.rows, every.columns))
        if isinstance(cost, PointCloud):
            a, b = (whole.a, coupling.b) if are_rows else (coupling.a, whole.b)
            cost = pairwise(*condition(cost.x, cost.y, a, b, cost.metric)[:3])
        cost = (cost if are_rows else cost.mT).double().nan_to_num(COST_CAP, COST_CAP, COST_CAP)
        f, g, reg = part.result.f.double(), part.result.g.double(), coupling.reg[..., None]
        weights, other, rho = (
            (coupling._columns(), g, coupling.rho_rows) if are_rows else (coupling.a, f, coupling.rho_columns)
        )
        reduced = cost - other[..., None, :]
        if coupling.unregularised:
            best = reduced.masked_fill(weights[..., None, :] == 0, INF).amin(-1)
        else:
            best = -reg * (log_weights(weights)[..., None, :] - reduced / reg[..., None]).logsumexp(-1)
            best = best if rho is None else best * (rho[..., None] / (rho[..., None] + reg))
        if coupling.mass is not None:
            best = torch.minimum(best, f.masked_fill(coupling.a == 0, -INF).amax(-1, keepdim=True) * are_rows)
        return torch.where(best.abs() >= GARBAGE_POTENTIAL, 0.0, best)

    def _summed(self, read: Callable[[Part], Tensor]) -> Tensor:
        return with_slopes(
            read(self._solved), *map(read, self._widened if torch.is_grad_enabled() else ())
        ).to(self.value.dtype)


def with_slopes(output: Tensor, *others: Tensor) -> Tensor:
    """With the slopes of the `others` added to its own."""
    return sum(((own - own.detach()).nan_to_num(0.0) for own in others), output)


def _gathered(matrix: Tensor, places: Tensor) -> Tensor:
    batch = torch.broadcast_shapes(matrix.shape[:-2], places.shape[:-1])
    return pick(matrix, places.expand(*batch, -1))


def _spread(values: Tensor, places: Tensor, length: int, filler: float = 0.0) -> Tensor:
    """Along the last dimension but one."""
    whole = values.new_full((*values.shape[:-2], length, values.shape[-1]), filler)
    return whole.scatter(-2, places[..., None].expand(values.shape), values)
