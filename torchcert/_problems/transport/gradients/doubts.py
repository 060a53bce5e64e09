"""Whether a default solution is too rough for a derivative, so that it has to be refined first."""

import torch
from torch import Tensor

from ...._core.numerics import dot, left_product, ratio, right_product, scattered
from ...._core.tuning import CANCELLED, GRADIENT_ERROR, MARGINAL_ERROR, SOLVE_ERROR
from ...._maths.linear import iterate
from ..potentials import largest_potential
from ..records import Inputs, Solution

_PROBE_STEPS, _PROBE_SHRINK = 24, 1e-5
"""Conjugate gradients shrink a squared residual so fast only if no cut through the plan is light."""

_LIGHT = 1e-3
"""Of the mean sum. The search does not hear of an error at a lighter point."""


def shows_in_gradient(solution: Solution, inputs: Inputs, survival: Tensor) -> Tensor:
    """Whether the marginal error matters to a gradient of whose terms this share survives."""
    longest = min(solution.f.shape[1], solution.g.shape[1]) ** 0.5
    # The error adds up along paths through the plan. The fewer terms cancel, the denser it is.
    growth = survival.reciprocal().clamp(max=longest).masked_fill(survival < CANCELLED, longest)
    assert solution.plan is not None
    error = (_marginal_error(solution) + torch.zeros_like(survival)).clamp(
        min=SOLVE_ERROR[solution.plan.dtype == torch.float64]
    )
    # The slopes in a cloud's points weigh each entry by its distance, and only such costs have an `error`.
    way = largest_potential(solution.f, solution.g, inputs.a, inputs.b) / inputs.reg * (inputs.error > 0)
    return error * way.clamp(min=1.0).sqrt() * growth > GRADIENT_ERROR * survival


@torch.no_grad()
def has_firm_potentials(solution: Solution, gibbs: Tensor | None, inputs: Inputs) -> Tensor:
    """Whether the marginal error leaves the potentials right.

    A Newton step from their own plan `gibbs` measures that. It can overlook a weak link with a tiny error,
    so a solve with an arbitrary right side looks for those.
    """
    plan = solution.plan
    assert plan is not None and gibbs is not None
    row_sums, sums = plan.sum(2).double(), plan.sum(1).double()
    probe = sums.sqrt() * (scattered(sums.shape[1], sums.device) - 0.5)
    probe = probe - sums * ratio(probe.sum(-1), sums.sum(-1))[:, None]

    def laplacian(v: Tensor, _: Tensor) -> Tensor:
        return sums * v - left_product(ratio(right_product(plan, v), row_sums), plan)

    v, first, last = iterate(laplacian, probe, lambda r: ratio(r, sums), _PROBE_SHRINK, 0.0, _PROBE_STEPS)
    shift = inputs.reg * _marginal_error(solution) * ratio(dot(sums, v.square()), dot(probe, v))
    repair = plan - gibbs
    error = repair.sum(1).double() - left_product(ratio(repair.sum(2).double(), row_sums), plan)
    error = error - sums * ratio(error.sum(-1), sums.sum(-1))[:, None]
    step = iterate(laplacian, error, lambda r: ratio(r, sums), _PROBE_SHRINK, 0.0, _PROBE_STEPS)[0]
    shift = torch.maximum(shift, inputs.reg * (step.square().sum(-1) / (sums > 0).sum(-1)).sqrt())
    spread = torch.minimum(_deviation(solution.f, row_sums), _deviation(solution.g, sums))
    light = [
        ((weights > 0) & (own < _LIGHT * own.mean(-1, keepdim=True))).any(-1)
        for weights, own in ((inputs.a, row_sums), (inputs.b, sums))
    ]
    return (last <= _PROBE_SHRINK * first) & (shift <= GRADIENT_ERROR * spread) & ~(light[0] & light[1])


def _marginal_error(solution: Solution) -> Tensor | float:
    return MARGINAL_ERROR if solution.marginal_error is None else solution.marginal_error


def _deviation(potential: Tensor, weights: Tensor) -> Tensor:
    shares = weights / weights.sum(-1, keepdim=True)
    return dot(shares, (potential - dot(shares, potential)[:, None]).square()).sqrt()
