"""One float64 NumPy judge for every solver. It shares no code with torchcert.

A reference optimum is a dual value that the referee evaluates itself, so a poor reference can only
overstate a solver's error.
"""

from typing import Any

import numpy as np
from scipy.special import entr, logsumexp, xlogy

from .inputs import Batch


def array(value: Any) -> np.ndarray:
    return np.asarray(value.detach().cpu() if hasattr(value, "detach") else value, dtype=np.float64)


def transport_dual(batch: Batch, reg: float, g: Any) -> np.ndarray:
    g = array(g)
    reduced = batch.cost - g[:, None]
    f = -reg * logsumexp(-reduced / reg, axis=2, b=batch.b[:, None]) if reg else reduced.min(2)
    return (batch.a * f).sum(1) + (batch.b * g).sum(1)


def transport_error(batch: Batch, reg: float, optimum: np.ndarray, plan: Any) -> float:
    """The worst suboptimality after making each plan feasible (Altschuler, Weed and Rigollet, 2017)."""
    plan, (cost, a, b) = array(plan), batch
    plan = plan * np.minimum(1, a / (plan.sum(2) + 1e-300))[:, :, None]
    plan *= np.minimum(1, b / (plan.sum(1) + 1e-300))[:, None]
    rows, columns = np.maximum(a - plan.sum(2), 0), np.maximum(b - plan.sum(1), 0)
    plan += rows[:, :, None] * (columns / (rows.sum(1, keepdims=True) + 1e-300))[:, None]
    value = np.einsum("bij,bij->b", cost, plan)
    if reg:
        value += reg * (entr(a).sum(1) + entr(b).sum(1) - entr(plan).sum((1, 2)))
    return float((value - optimum).max())


def game_guarantee(payoff: np.ndarray, row: Any, temperature: float) -> np.ndarray:
    """What `row` secures against a best reply."""
    row = np.maximum(array(row), 0)
    row /= row.sum(1, keepdims=True)
    losses = np.einsum("bi,bij->bj", row, payoff)
    if not temperature:
        return losses.min(1)
    return temperature * (entr(row).sum(1) - logsumexp(-losses / temperature, axis=1))


def game_error(payoff: np.ndarray, row: Any, col: Any, temperature: float = 0.0) -> float:
    ceiling = -game_guarantee(-payoff.transpose(0, 2, 1), col, temperature)
    return float((ceiling - game_guarantee(payoff, row, temperature)).max())


def market_error(valuations: np.ndarray, prices: Any, allocation: Any) -> float:
    """The Eisenberg-Gale duality gap at unit budgets and supplies, over the total budget."""
    prices, allocation = array(prices), np.maximum(array(allocation), 0)
    utilities = (valuations * allocation / allocation.sum(0)).sum(1)
    dual = prices.sum() + (np.log((valuations / prices).max(1)) - 1).sum()
    return float(dual - xlogy(1, utilities).sum()) / len(valuations)
