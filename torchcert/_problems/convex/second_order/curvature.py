"""Products with the Hessian of `f`."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...._core.numerics import length, ratio
from ...._ops.autograd import recording
from ..evaluation.derivatives import gradient_of, products
from ..objective import Cut, Objective
from ..probes import coordinate_scales
from ..regions.base import scattered


class Graph:
    """The gradient of `f` at the points of the whole batch, recorded. It keeps `f` as it is now."""

    def __init__(self, objective: Objective, point: Tensor) -> None:
        rows, sizes, shared = objective.rows, list[int](), list[int]()

        def count(saved: Tensor) -> None:
            """A vectorised pass copies a batch of matrices for each row, but shares a single one.

            The graph keeps this hook, so it must not hold `self`: such a cycle would never be freed.
            """
            (sizes if saved.dim() != 2 or saved.requires_grad else shared).append(saved.numel())

        with recording(count):
            self.leaf = rows.spread(objective.lifted(point)).detach().clone().requires_grad_()
            self.value = objective.function(self.leaf.view(*rows.batch, -1)).reshape(-1)
        with recording():
            self.gradient = gradient_of(self.value, self.leaf, create_graph=True)
        self.saved_entries, self.shared_entries = sum(sizes), sum(shared)


@dataclass
class Products:
    """Products with the Hessian of some of a graph's instances."""

    objective: Objective
    graph: Graph
    valid: Tensor | None = None
    """The others get zero, since `f` may be NaN there."""

    @property
    def cost(self) -> int:
        """Roughly the entries that one product reads."""
        return self.graph.saved_entries + self.graph.leaf.numel()

    @property
    def shared_cost(self) -> int:
        """And those in matrices that the batch shares, which further products read at little cost."""
        return self.graph.shared_entries * (1 + len(self.graph.leaf) // 16)

    def __call__(self, rows: Tensor) -> Tensor:
        graph, objective = self.graph, self.objective
        spread = objective.rows.spread(objective.movable(rows))
        found = products(graph.gradient, graph.leaf, spread, graph.saved_entries)
        found = objective.movable(objective.rows.gather(found))
        return found if self.valid is None else found.masked_fill(~self.valid[:, None, None], 0.0)


@dataclass
class Differences:
    """The same from differences of slopes, for an `f` that autograd cannot differentiate twice."""

    objective: Objective
    cut: Cut
    cost = shared_cost = 0
    """Unknown. Differences are too rough for conjugate gradients anyway."""

    def __call__(self, rows: Tensor) -> Tensor:
        scales = coordinate_scales(self.objective, self.cut.x) + 1e-3 * length(self.cut.x)[:, None]
        found = []
        for row in rows.unbind(1):
            step = ratio(
                torch.full_like(row[:, :1], 2.0**-24), ratio(row.abs(), scales).amax(-1, keepdim=True)
            )
            found.append(ratio(self.objective.cut(self.cut.x + step * row).slope - self.cut.slope, step))
        return torch.stack(found, 1)


def products_at(objective: Objective, cut: Cut) -> Products | Differences:
    if objective.function.findings.differenced:
        return Differences(objective, cut)
    return Products(objective, Graph(objective, cut.point))


def lacks_second_derivative(objective: Objective, cut: Cut) -> bool:
    """Whether autograd's product with the Hessian is at odds with the change in the slope."""
    sideways = scattered(cut.x.shape[-1], cut.x.device) - 0.3
    direction = (coordinate_scales(objective, cut.x) * sideways)[:, None]
    expected = Differences(objective, cut)(direction)
    try:
        found = Products(objective, Graph(objective, cut.point))(direction)
    except RuntimeError:
        return True
    noise = 1e-6 * cut.slope.abs().amax(-1)
    return bool(((found - expected).abs().amax((1, 2)) > 1e-3 * expected.abs().amax((1, 2)) + noise).any())
