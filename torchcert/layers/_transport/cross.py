"""What a divergence's result keeps of its cross term. Most callers never ask for that term's own result."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..._costs.metrics import Metric
from ..._ops.tracing import is_exporting
from ...costs import Grid, PointCloud
from ...result import _register
from .._calls.arguments import Arguments
from ..transport import EntropicOT, TransportResult
from .base import TransportLayer
from .memo import remembered
from .terms import Term

_OPTIONS = ("max_iter", "method", "backend", "on_fail", "adaptive", "finish", "wait")


@_register
@dataclass(frozen=True, eq=False)
class CrossTerm:
    """Tensors span the batch. Without a `reg`, the term is exact."""

    _static = ("metric", "grid", "stream", "options", "is_candidate")

    a: Tensor
    b: Tensor
    g: Tensor
    reg: Tensor | None
    tol: Tensor | None
    rho_rows: Tensor | None
    rho_columns: Tensor | None
    x: Tensor | None
    y: Tensor | None
    metric: Metric | None
    grid: tuple[int, ...] | None
    stream: bool | None
    options: tuple
    is_candidate: bool
    """Whether `g` is only to be certified."""

    @classmethod
    def of(
        cls, layer: TransportLayer, whole: Arguments, term: Term, reg: Tensor | None, g: Tensor, certify: bool
    ) -> "CrossTerm":
        def kept(tensor: Any, rank: int) -> Any:  # torch 2.9 cannot trace a union here
            return None if tensor is None else whole.per_instance(whole.kept(tensor), rank)

        cost, is_cloud = term.cost, isinstance(term.cost, PointCloud)
        penalties = (
            kept(whole.scalar("unbalanced", rho), 0) if relaxed else None
            for rho, relaxed in zip((layer.row_penalty, layer.column_penalty), layer._relaxed())
        )
        return cls(
            kept(term.a, 1),
            kept(term.b, 1),
            whole.per_instance(g if certify else g.detach(), 1),
            kept(reg, 0),
            None if layer.tol is None else kept(layer._tolerance(whole), 0),
            *penalties,  # type: ignore[arg-type]
            x=kept(cost.x, 2) if is_cloud else None,  # type: ignore[misc]
            y=kept(cost.y, 2) if is_cloud else None,
            metric=cost.metric if is_cloud and not (callable(cost.metric) and is_exporting()) else None,
            grid=None if is_cloud else tuple(cost.shape),
            stream=cost.stream,
            options=tuple([getattr(layer, name) for name in _OPTIONS]),
            is_candidate=certify,
        )

    def __getstate__(self) -> dict[str, Any]:
        """A result can be pickled even if its metric cannot."""
        return vars(self) | {"metric": None} if callable(self.metric) else vars(self)

    def result(self, dtype: torch.dtype) -> TransportResult:
        return remembered(self, dtype, self.g, lambda: self._solve(dtype))

    def _solve(self, dtype: torch.dtype) -> TransportResult:
        cost: Grid | PointCloud
        if self.grid is not None:
            cost = Grid(self.grid, self.stream)
        elif self.x is None or self.y is None or self.metric is None:
            raise ValueError(
                "A custom metric is not stored with a result; call EntropicOT on the two clouds."
            )
        else:
            cost = PointCloud(self.x, self.y, self.metric, self.stream)
        penalties = tuple(float("inf") if rho is None else rho for rho in (self.rho_rows, self.rho_columns))
        reg = 0.0 if self.reg is None else self.reg
        layer = EntropicOT(
            reg, unbalanced=penalties, tol=self.tol, output_dtype=dtype, **dict(zip(_OPTIONS, self.options))
        )
        a, b = self.a, self.b
        return (
            layer.certify(cost, a, b, candidate=self.g)
            if self.is_candidate
            else layer(cost, a, b, init=self.g)
        )
