"""The points of a streamed cost that a plan can leave out. A stored cost treats their entries as masks."""

import torch
from torch import Tensor

from ..._core.numerics import INF, MASKED_LOG
from ..._costs.base import Cost
from ..._maths.scale import BLUR, FAR
from ..scaling.marginals import Exact
from .survey import Demands, Survey


@torch.no_grad()
def near_points(cost: Cost, found: Survey, demands: Demands) -> tuple[Tensor, Tensor] | None:
    """Which rows and columns are no outliers; `None` if the plan has to reach all. It takes two passes."""
    rows, columns = demands.rows, demands.columns
    if type(rows) is Exact and type(columns) is Exact:
        return None
    minima = [
        own.row_minima(MASKED_LOG * (other.weights == 0).double()) - found.low[:, None]
        for own, other in ((cost, columns), (cost.transposed(), rows))
    ]
    limit = FAR * torch.maximum(demands.reach(*minima), BLUR * demands.reg)
    is_near = [~(own > limit.masked_fill(limit == 0, INF)[:, None]) for own in minima]
    return is_near[0], is_near[1]
