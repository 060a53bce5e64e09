"""Small problems with known answers, for each compiled kernel's first use. They are judged on the host."""

import numpy as np
import torch
from torch import Tensor

from ..._core.tuning import PROXIMAL_WEIGHT, USUAL_STAGE_ERROR
from ..._maths.tableau import Tableau
from ..scaling import Cloud, Marginal, ScalingGiven
from ..tasks import GameTask, ScalingTask
from . import game, scaling
from .plans import Plan

_REG, _RHO, _TEMPERATURE = 0.5, 2.0, 0.2
_BUDGET = 200


def check_scaling(specialisation: scaling.Specialisation, device: torch.device) -> bool:
    """The weights are those of a planted plan `exp(h_i + k_j - C_ij / reg)`, whose `g` is known."""
    n, m = _shape(specialisation.plan)
    x = _numbers(n, 2)
    y = x if specialisation.is_symmetric else _numbers(m, 2) ** 2
    is_root = specialisation.cost in (scaling.records.DISTANCE.value, scaling.records.WIDE_DISTANCE.value)
    cost = np.linalg.norm(x[:, None] - y, axis=-1) ** (1 if is_root else 2)
    h, k = x[:, 0] - np.log(n), y[:, 0] - np.log(n)
    plan = np.exp(h[:, None] + k - cost / _REG)
    (_, a), (g, b) = (
        _planted(h, plan.sum(1), specialisation.rows),
        _planted(k, plan.sum(0), specialisation.columns),
    )
    is_stored, up = specialisation.cost == scaling.records.STORED, _Uploader(device)
    given = ScalingGiven(
        up(cost).to(specialisation.cost_dtype) if is_stored else Cloud(up(x), up(y), is_root),
        *(up(a), up(b), up(np.log(b)), up(np.zeros_like(b))),
        specialisation.rows,
        specialisation.columns,
        row_rho=up(_RHO),
        mass=up(plan.sum()),
        is_symmetric=specialisation.is_symmetric,
    )
    goal = 1e-7 if specialisation.columns == Marginal.PENALISED else 1e-4
    task = ScalingTask(*map(up, (_REG, 2 * _REG, 0.0, USUAL_STAGE_ERROR, goal, 1.0, _RHO, 2.0, _BUDGET)))
    error = _on_host(scaling.solve(specialisation, given, task)[0]) - g
    return bool(
        (np.abs(error).max() if specialisation.columns == Marginal.PENALISED else np.ptp(error)) < 0.02 * _REG
    )


def check_game(specialisation: game.Specialisation, device: torch.device) -> bool:
    """One player has a temperature and the other has none, so that both kinds of reply are taken."""
    payoff, up = _numbers(*_shape(specialisation.plan)) - 0.5, _Uploader(device)
    row, col = (up(np.full(count, 1 / count)) for count in payoff.shape)
    task = GameTask(*map(up, (0.0, _TEMPERATURE, 2e-3, PROXIMAL_WEIGHT, _BUDGET)))
    found = game.solve(
        specialisation, up(payoff).to(specialisation.dtype), (row > 0, col > 0), row, col, task
    )
    x, y = _on_host(found[0]), _on_host(found[1])
    upper = (payoff @ y).max() + _TEMPERATURE * y @ np.log(y)
    lower = -_TEMPERATURE * np.log(np.exp(-x @ payoff / _TEMPERATURE).sum())
    return bool(abs(upper - lower) < 3e-3)


def check_pivots(plan: Plan, device: torch.device) -> bool:
    payoff, up = _numbers(*_shape(plan)) - 0.5, _Uploader(device)
    legal, merits = up(np.ones(sum(payoff.shape))) > 0, up(_numbers(sum(payoff.shape)) - 0.8)
    row, col = map(_on_host, game.pivot(plan, Tableau.of(up(payoff), legal), merits).strategies())
    return bool((payoff @ col).max() / col.sum() - (row @ payoff).min() / row.sum() < 1e-10)


def _shape(plan: Plan) -> tuple[int, int]:
    """Over more than one tile, and ragged."""
    return plan.tile + 3, plan.tile + 7


def _numbers(*shape: int) -> np.ndarray:
    return np.random.default_rng(len(shape)).random(shape)


def _planted(logs: np.ndarray, sums: np.ndarray, kind: Marginal) -> tuple[np.ndarray, np.ndarray]:
    """The potential and the weights for which `logs = log(weights) + potential / reg` gives these sums."""
    potential = (logs - np.log(sums)) / (1 / _REG + (kind == Marginal.PENALISED) / _RHO)
    return potential, np.exp(logs - potential / _REG)


class _Uploader:
    def __init__(self, device: torch.device) -> None:
        self.device = device

    def __call__(self, values: np.ndarray | float) -> Tensor:
        """As a batch of one."""
        return torch.from_numpy(np.array([values], np.float64)).to(self.device)


def _on_host(batch: Tensor) -> np.ndarray:
    return np.array(batch[0].tolist())
