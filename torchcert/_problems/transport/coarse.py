"""Start a large cloud from the solution between its clusters. Annealing's hot steps could skip few pairs."""

from collections.abc import Callable

from torch import Tensor

from ..._core.batch import expand
from ..._core.tuning import NARROW_DIMS
from ..._costs.cloud import CloudCost
from ..._maths.ordering import merged, spatial_order
from .intake import Prepared
from .potentials import answer
from .records import Inputs, Solution, StaticOptions

_CLUSTER, _FEWEST_POINTS = 16, 2048

_SMOOTHING, _GAP = 2.0, 0.05
"""The clusters' problem only has to be right to a fraction of `reg`. Both are in units of that."""


def has_coarse_start(prepared: Prepared, static: StaticOptions) -> bool:
    cost, is_own = prepared.cost, static.symmetric or static.flipped or static.unregularised
    if is_own or prepared.inputs.init is not None or not isinstance(cost, CloudCost):
        return False
    (n, dims), m = cost.x.shape[1:], cost.y.shape[1]
    return isinstance(cost.metric, str) and dims <= NARROW_DIMS and min(n, m) >= _FEWEST_POINTS


def coarse_start(prepared: Prepared, solve: Callable[[Inputs], Solution]) -> Tensor:
    """The columns' answer to the clusters of rows."""
    inputs, constraints, cost = prepared.inputs, prepared.constraints, prepared.cost
    assert isinstance(cost, CloudCost)
    (x, a), (y, b) = _clusters(cost.x, inputs.a), _clusters(cost.y, inputs.b)
    reg, tol = _SMOOTHING * inputs.reg, _GAP * inputs.reg * constraints.moved
    f = solve(inputs._replace(a=a, b=b, x=x, y=y, reg=reg, tol=tol)).f
    towards_rows = CloudCost(cost.y, x, cost.metric, cost.error, backend=cost.backend)
    soft_minimum = answer(towards_rows, a, f, reg[:, None]).soft_minimum
    return constraints.columns.respond(soft_minimum, reg[:, None])[0]


def _clusters(points: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The centres of mass of neighbouring points, and their weights."""
    order = expand(spatial_order(points, _CLUSTER), len(weights))
    return merged(
        expand(points, len(order)).take_along_dim(order[..., None], 1), weights.gather(1, order), _CLUSTER
    )
