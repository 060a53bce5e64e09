"""Newton steps before a derivative that depends on the plan's lightest links.

A small gap leaves open how the potentials of two nearly separate groups of points lie to each other. The plan
hardly shows that, but the slopes in the weights do.
"""

import torch
from torch import Tensor

from ...._costs.base import COST_CAP
from ...._costs.dense import DenseCost, DenseGibbs
from ...._solve.batch import where
from ...._solve.numerics import log_weights
from ...._solve.settings import Settings
from ...scaling import newton
from ...scaling.problem import Scaling
from ..potentials import answer, fill_in, with_padding
from ..records import Solution
from ..variants.base import Constraints

_MARGINAL_ERROR = 1e-12

_SAME_PLAN = 0.05
"""A refined plan further than this from the certified one shows that the potentials lack digits."""


def refined(constraints: Constraints, cost: DenseCost, solution: Solution, settings: Settings) -> Solution:
    """The solution to nearly float64's accuracy. To autograd it is the same as before."""
    assert solution.plan is not None
    with torch.no_grad():
        f, g, plan = _refine(constraints, cost, solution.g, solution.temperature, settings)
        kept = ~((plan - solution.plan).abs().sum((1, 2)) <= _SAME_PLAN * plan.sum((1, 2)))

    def moved(old: Tensor, new: Tensor) -> Tensor:
        return where(kept, old.detach().double(), new) + (old - old.detach())

    return solution._replace(f=moved(solution.f, f), g=moved(solution.g, g), plan=moved(solution.plan, plan))


def _refine(
    constraints: Constraints, given: DenseCost, g: Tensor, temperature: Tensor, settings: Settings
) -> tuple[Tensor, Tensor, Tensor]:
    rows, columns, reg, mass = constraints.rows, constraints.columns, temperature[:, None], constraints.moved
    live = (rows.weights > 0)[:, :, None] & (columns.weights > 0)[:, None]
    cost = DenseCost(torch.where(live, given.matrix.double().clamp(max=COST_CAP), 0.0), given.error)
    scaling = Scaling(cost, log_weights(columns.weights), rows, columns, mass[:, None], temperature, settings)
    goal = mass * constraints.accurate_estimate(
        scaling, temperature, torch.full_like(mass, 1e3 * _MARGINAL_ERROR)
    )
    g = newton.polish(scaling, g, temperature, goal)
    f = rows.respond(answer(cost, columns.weights, g, reg).soft_minimum, reg)[0]
    # Newton's error is absolute. One more answer makes that of the light columns relative.
    f, g = fill_in(
        constraints, with_padding(given), f, g, reg, torch.ones_like(g, dtype=torch.bool), torch.float64
    )
    gibbs, soft_minimum = answer(cost, columns.weights, g, reg)
    assert isinstance(gibbs, DenseGibbs)
    plan = gibbs.plan(rows.respond(soft_minimum, reg)[1]).masked_fill(~live | (cost.matrix >= COST_CAP), 0.0)
    return *constraints.centred(f, g), plan
