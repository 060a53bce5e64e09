"""Newton steps before a derivative that a default solution is too rough for.

A small gap leaves open how the potentials of two nearly separate groups of points lie to each other. The plan
hardly shows that, but the slopes in the weights do. So does a gradient whose terms nearly cancel.
"""

import torch
from torch import Tensor

from ...._costs.base import COST_CAP
from ...._costs.dense import DenseCost, DenseGibbs
from ...._solve.batch import where
from ...._solve.linear import iterate
from ...._solve.numerics import dot, left_product, log_weights, ratio, right_product
from ...._solve.settings import Settings
from ...._solve.tuning import MARGINAL_ERROR
from ...scaling import newton
from ...scaling.problem import Scaling
from ..potentials import answer, fill_in, with_padding
from ..records import Solution
from ..variants.base import Constraints

_CANCELLED = 0.1
"""A gradient that keeps less than this share of its terms shows a sparse plan, with long paths."""

_BEARABLE = 2e-3
"""An estimated relative error that is safely within the promise."""

_PROBE_STEPS, _PROBE_SHRINK = 24, 1e-5
"""Conjugate gradients shrink a squared residual so fast only if no cut through the plan is light."""

_KERNEL_STEPS = 64
"""They cost about as much as one Newton step."""

_SAME_PLAN = 0.05
"""A refined plan further than this from the certified one shows that the potentials lack digits."""


def shows_in_gradient(solution: Solution, survival: Tensor) -> Tensor:
    """Whether the marginal error matters to a gradient of whose terms this share survives."""
    longest = min(solution.f.shape[1], solution.g.shape[1]) ** 0.5
    # The error adds up along paths through the plan. The fewer terms cancel, the denser it is.
    growth = survival.reciprocal().clamp(max=longest).masked_fill(survival < _CANCELLED, longest)
    return _marginal_error(solution) * growth > _BEARABLE * survival


@torch.no_grad()
def has_firm_potentials(solution: Solution, reg: Tensor) -> Tensor:
    """Whether the marginal error leaves the potentials right, by a solve with an arbitrary right side."""
    plan = solution.plan
    assert plan is not None
    row_sums, sums = plan.sum(2).double(), plan.sum(1).double()
    scattered = (
        1e3 * torch.arange(2.5, sums.shape[1] + 2, dtype=sums.dtype, device=sums.device).log()
    ).frac()
    probe = sums.sqrt() * (scattered - 0.5)
    probe = probe - sums * ratio(probe.sum(-1), sums.sum(-1))[:, None]

    def laplacian(v: Tensor, _: Tensor) -> Tensor:
        return sums * v - left_product(ratio(right_product(plan, v), row_sums), plan)

    v, first, last = iterate(laplacian, probe, lambda r: ratio(r, sums), _PROBE_SHRINK, 0.0, _PROBE_STEPS)
    shift = reg * _marginal_error(solution) * ratio(dot(sums, v.square()), dot(probe, v))
    spread = torch.minimum(_deviation(solution.f, row_sums), _deviation(solution.g, sums))
    return (last <= _PROBE_SHRINK * first) & (shift <= _BEARABLE * spread)


def _marginal_error(solution: Solution) -> Tensor | float:
    return MARGINAL_ERROR if solution.marginal_error is None else solution.marginal_error


def _deviation(potential: Tensor, weights: Tensor) -> Tensor:
    shares = weights / weights.sum(-1, keepdim=True)
    return dot(shares, (potential - dot(shares, potential)[:, None]).square()).sqrt()


def refined(
    constraints: Constraints, cost: DenseCost, solution: Solution, error: float, settings: Settings
) -> Solution:
    """The solution to a marginal `error`. To autograd it is the same as before."""
    assert solution.plan is not None
    with torch.no_grad():
        f, g, plan = _refine(constraints, cost, solution.g, solution.temperature, error, settings)
        kept = ~((plan - solution.plan).abs().sum((1, 2)) <= _SAME_PLAN * plan.sum((1, 2)))

    def moved(old: Tensor, new: Tensor) -> Tensor:
        return where(kept, old.detach().double(), new) + (old - old.detach())

    return solution._replace(f=moved(solution.f, f), g=moved(solution.g, g), plan=moved(solution.plan, plan))


def _stepped(scaling: Scaling, g: Tensor, temperature: Tensor, goal: Tensor) -> Tensor:
    """A kernel's steps, where there is one. On a well-linked plan they do all the work."""
    attempt = scaling.first_attempt(temperature, goal, temperature, g).committed()
    attempt = attempt._replace(goal=goal / 2, double=torch.ones_like(attempt.double))
    stepped = scaling.fused(attempt, torch.full_like(goal, _KERNEL_STEPS)) if scaling.settings.fused else None
    return g if stepped is None else where(stepped[0].estimate <= goal, stepped[0].g, g)


def _refine(
    constraints: Constraints,
    given: DenseCost,
    g: Tensor,
    temperature: Tensor,
    error: float,
    settings: Settings,
) -> tuple[Tensor, Tensor, Tensor]:
    rows, columns, reg, mass = constraints.rows, constraints.columns, temperature[:, None], constraints.moved
    live = (rows.weights > 0)[:, :, None] & (columns.weights > 0)[:, None]
    cost = DenseCost(torch.where(live, given.matrix.double().clamp(max=COST_CAP), 0.0), given.error)
    scaling = Scaling(
        cost,
        log_weights(columns.weights),
        rows,
        columns,
        mass[:, None],
        temperature,
        settings,
        is_retried=True,
    )
    goal = mass * constraints.accurate_estimate(scaling, temperature, torch.full_like(mass, 1e3 * error))
    g = newton.polish(scaling, _stepped(scaling, g, temperature, goal), temperature, goal)
    f = rows.respond(answer(cost, columns.weights, g, reg).soft_minimum, reg)[0]
    # Newton's error is absolute. One more answer makes that of the light columns relative.
    f, g = fill_in(
        constraints, with_padding(given), f, g, reg, torch.ones_like(g, dtype=torch.bool), torch.float64
    )
    gibbs, soft_minimum = answer(cost, columns.weights, g, reg)
    assert isinstance(gibbs, DenseGibbs)
    plan = gibbs.plan(rows.respond(soft_minimum, reg)[1]).masked_fill(~live | (cost.matrix >= COST_CAP), 0.0)
    return *constraints.centred(f, g), plan
