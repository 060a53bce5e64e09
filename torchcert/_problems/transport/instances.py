"""A batch of transport problems, as the certifier sees them."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from ..._costs.base import Cost
from ..._costs.metrics import Metric
from ..scaling.marginals import Exact, Relaxed

HEAVIEST_ROW = 1e30
"""Keeps the plan of a wild potential finite when nothing else limits its mass."""


class Variant(NamedTuple):
    certify: bool
    metric: Metric | None
    """Of a streamed point cloud."""
    grid: tuple[int, ...] | None
    unregularised: bool
    mass_slack: float
    """The relative difference in mass that is put down to rounding."""
    symmetric: bool = False
    """Both sides are the same measure."""
    flipped: bool = False
    """The layer has swapped the sides, so a given potential belongs to the rows."""


@dataclass
class Instances:
    cost: Cost
    rows: Exact
    columns: Exact
    log_b: Tensor
    reg: Tensor
    """Per instance; 0 when `unregularised`."""
    unregularised: bool
    moved: Tensor
    """The plan's total, where the constraints fix it; otherwise its scale."""
    low: Tensor
    high: Tensor
    """The range of the ordinary costs, which is all of them unless there are `walls`."""
    walls: Tensor | None
    """The cost as given, if it forbids pairs or masks them with huge numbers."""
    given_b: Tensor
    """`b` before it was rescaled to the mass of `a`."""

    @property
    def relaxed(self) -> bool:
        return isinstance(self.columns, Relaxed)

    @property
    def terms(self) -> int:
        """The most terms in any sum."""
        return self.rows.weights.shape[-1] + self.columns.weights.shape[-1]

    def mass_product(self) -> Tensor:
        return self.rows.weights.sum(-1) * self.columns.weights.sum(-1)
