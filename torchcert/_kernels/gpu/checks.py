"""Small problems with known answers, for the kernels that certify nothing themselves. The host judges them.

Each has the dtypes and the kind of the call that it comes before. `_problems/rehearsal.py` tests the others.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._core.tuning import PROXIMAL_WEIGHT, USUAL_STAGE_ERROR
from ..clouds import CostSlopes
from ..interface import Kernels
from ..scaling import Cloud, Marginal, ScalingGiven
from ..tasks import BarrierGiven, GameTask, ScalingTask

_REG, _RHO, _TEMPERATURE = 0.5, 2.0, 0.2
_BUDGET = 200
_POINTS = 131, 150
"""Over more than one block, and ragged."""


def check_scaling(solve: Callable[..., Any], like: ScalingGiven, shape: tuple[int, int]) -> bool:
    """The weights are those of a planted plan `exp(h_i + k_j - C_ij / reg)`, whose `g` is known."""
    (n, m), is_root = shape, isinstance(like.cost, Cloud) and like.cost.is_root
    x = _numbers(n, 2)
    y = x if like.is_symmetric else _numbers(m, 2) ** 2
    cost, h, k = _cost(Cloud(x, y, is_root)), x[..., 0] - 3, y[..., 0] - 3
    plan = (h[:, :, None] + k[:, None] - cost / _REG).exp()
    (_, a), (g, b) = _planted(h, plan.sum(2), like.rows), _planted(k, plan.sum(1), like.columns)
    mass, device = plan.sum((1, 2)), like.g.device
    given = like._replace(
        cost=cost.to(like.cost)
        if isinstance(like.cost, Tensor)
        else Cloud(x.to(device), y.to(device), is_root),
        a=a.to(device),
        b=b.to(device),
        reference=b.log().to(device),
        g=(0 * b).to(device),
        row_rho=like.g.new_full((1,), _RHO),
        mass=mass.to(device),
    )
    is_penalised = like.columns == Marginal.PENALISED
    goal = float(mass) * (1e-7 if is_penalised else 1e-4)
    task = _REG, 2 * _REG, 0.0, USUAL_STAGE_ERROR, goal, 1.0, _RHO, 2.0, _BUDGET
    error = solve(given, ScalingTask(*(like.g.new_full((1,), own) for own in task)))[0].cpu() - g
    return bool((error.abs().max() if is_penalised else error.max() - error.min()) < 0.02 * _REG)


def check_game(solve: Callable[..., Any], like: Tensor, shape: tuple[int, int]) -> bool:
    """One player has a temperature and the other has none, so that both kinds of reply are taken."""
    payoff, new = _numbers(*shape) - 0.5, like.new_empty(0, dtype=torch.float64).new_full
    row, col = (new((1, count), 1 / count) for count in shape)
    task = GameTask(*(new((1,), own) for own in (0.0, _TEMPERATURE, 2e-3, PROXIMAL_WEIGHT, _BUDGET)))
    x, y = (own[0].cpu() for own in solve(payoff.to(like), row > 0, col > 0, row, col, task)[:2])
    upper = (payoff[0] @ y).max() + _TEMPERATURE * torch.xlogy(y, y).sum()
    return bool((upper + _TEMPERATURE * (-x @ payoff[0] / _TEMPERATURE).logsumexp(0)).abs() < 3e-3)


def check_correlated(solve: Callable[..., Any], like: Tensor, shape: tuple[int, int]) -> bool:
    """Planted duals give the distribution, and those that are 0 get room."""
    profiles, deviations = shape
    gains, duals = _numbers(deviations, profiles) - 0.5, (_numbers(deviations) - 0.5).relu()
    bonus, ones = _numbers(profiles), torch.ones_like(duals)
    joint = (bonus - duals @ gains[0]).softmax(1)
    allowed = joint @ gains[0].T + 0.1 * (duals == 0)
    start = gains, bonus, allowed, ones, ones, ones[:, 0], ones[:, 0], 1e-9 * ones[:, 0]
    found = solve(BarrierGiven._make([*(own.to(like) for own in start), like.new_full((1,), _BUDGET).long()]))
    return bool(((bonus - found.duals.cpu() @ gains[0]).softmax(1) - joint).abs().max() < 1e-5)


def check_passes(kernels: Kernels, like: Cloud) -> bool:
    (cloud, moved), device = _clouds(like), like.x.device
    passes, cost, reg = kernels.lay_out_cloud(moved), _cost(cloud), _numbers(1) + _REG
    mass, logits = (_numbers(count) for count in _POINTS)
    exponents, slopes = logits[:, None] - cost / reg, CostSlopes(mass, 1 - mass, logits.square(), reg)
    kernel, given = exponents.softmax(-1), (logits.to(device), reg.to(device))
    pulls = kernel * mass[..., None] * (slopes.rows[..., None] + slopes.columns[:, None] - reg * cost)
    assert passes is not None
    norms, sums = passes.column_sums(*given, mass.to(device), torch.float64, torch.inf)
    means = passes.row_means(*given, given[0], given[0], torch.float64, torch.inf)
    gradients = passes.point_gradients(*given, CostSlopes(*(own.to(device) for own in slopes)), torch.inf)
    found = norms.logs(), sums, *means, *gradients
    expected = exponents.logsumexp(-1), mass @ kernel[0], logits @ kernel[0].T, logits @ (kernel * cost)[0].T
    return all(map(_agree, found, (*expected, *_gradients(cloud, pulls))))


def check_distances(kernels: Kernels, like: Cloud) -> bool:
    cloud, moved = _clouds(like)
    return _agree(kernels.distances(moved), _cost(cloud))


def check_slopes(kernels: Kernels, like: Cloud, like_slopes: Tensor) -> bool:
    (cloud, moved), slopes = _clouds(like), _numbers(*_POINTS)
    found = kernels.pull_back_distances(moved, slopes.to(like_slopes))
    return found is not None and all(map(_agree, found, _gradients(cloud, slopes)))


def _numbers(*shape: int) -> Tensor:
    """A batch of one, on the host. Any floating-point dtype holds them exactly."""
    generator = torch.Generator("cpu").manual_seed(sum(shape))
    return torch.randint(1, 256, (1, *shape), generator=generator, device="cpu").double() / 256


def _clouds(like: Cloud) -> tuple[Cloud, Cloud]:
    """On the host, and as a kernel gets them."""
    x, y = (_numbers(count, 3) for count in _POINTS)
    return Cloud(x, y, like.is_root), Cloud(x.to(like.x), y.to(like.y), like.is_root)


def _cost(cloud: Cloud) -> Tensor:
    squares = (cloud.x[:, :, None] - cloud.y[:, None]).square().sum(-1)
    return squares.sqrt() if cloud.is_root else squares


def _gradients(cloud: Cloud, slopes: Tensor) -> tuple[Tensor, Tensor]:
    offsets = cloud.x[:, :, None] - cloud.y[:, None]
    pulls = slopes[..., None] * (
        torch.nn.functional.normalize(offsets, dim=-1) if cloud.is_root else 2 * offsets
    )
    return pulls.sum(2), -pulls.sum(1)


def _agree(found: Tensor | None, expected: Tensor) -> bool:
    return found is not None and bool((found.cpu() - expected).abs().max() <= 1e-13 * expected.abs().max())


def _planted(logs: Tensor, sums: Tensor, kind: Marginal) -> tuple[Tensor, Tensor]:
    """The potential and the weights for which `logs = log(weights) + potential / reg` gives these sums."""
    potential = (logs - sums.log()) / (1 / _REG + (kind == Marginal.PENALISED) / _RHO)
    return potential, (logs - potential / _REG).exp()
