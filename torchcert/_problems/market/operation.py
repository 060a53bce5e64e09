"""A market as one differentiable operation."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._costs.base import WALL
from ..._solve.batch import Tensors
from ..._solve.certified import Certified
from ..._solve.driver import Problem
from ..._solve.numerics import INF, left_product, ratio
from ..._solve.operation import Layout, as_leaves, backpropagate, recording
from ..scaling.system import System
from .problem import Market, prepare, read_economy


class Variant(NamedTuple):
    certify: bool
    exact: bool


class SolveMarket(Certified):
    variant_type = Variant
    solution = ("value", "prices", "allocation")
    valid_input = (
        "valuations, budgets and supplies must be finite and non-negative, every buyer with a budget must "
        "value some good in supply, price_bounds must be ordered, and a tensor smoothing, penalty and "
        "reference_prices must be positive"
    )

    def fields(self, inputs: Tensors) -> Layout:
        (n, m), dtype = inputs["valuations"].shape[1:], self.settings.dtype
        wide: Layout = {"log_prices": ((m,), torch.float64), "level": ((), torch.float64)}
        return {"prices": ((m,), dtype), "allocation": ((n, m), dtype), **wide}

    def route(self, inputs: Tensors) -> tuple[Tensor, Tensors]:
        return prepare(inputs, self.variant.exact)

    def problem(self, inputs: Tensors, route: int) -> Problem:
        return Market(inputs, self.variant.exact, self.settings)

    def bound(self, problem: Problem, inputs: Tensors) -> Tensors:
        assert isinstance(problem, Market)
        economy, log_prices = problem.economy, problem.log_prices(inputs["init"])
        shares = economy.shares(log_prices, economy.smoothing + 1e-3 * economy.exact)
        if "candidate_allocation" in inputs:
            # Bids in proportion to the utility received bound the value at least as well as the allocation.
            amounts = inputs["candidate_allocation"].double().nan_to_num(0.0, 0.0, 0.0).clamp(min=0.0)
            worth = (
                (-economy.cost).exp() if economy.exact else log_prices.exp()[:, None] * (economy.cost < WALL)
            )
            bids = amounts * worth * (economy.supplies > 0)[:, None]
            spent = bids.sum(-1, keepdim=True)
            shares = torch.where((spent > 0) & (spent < INF), ratio(bids, spent), shares)
        return problem.bound(log_prices, shares)

    def distance(self, inputs: Tensors, outputs: Tensors) -> Tensor:
        """Strong convexity in the log prices, which only the penalty gives."""
        gap = outputs["gap"].detach()
        return (2 * gap / inputs["penalty"]).sqrt() if "penalty" in inputs else torch.full_like(gap, INF)

    def implicit(
        self, inputs: Tensors, outputs: Tensors, cotangents: Tensors, wanted: Sequence[str]
    ) -> Tensors:
        """Differentiate the smoothed market at the smoothing where the solve ended."""
        with recording():
            leaves = as_leaves({**inputs, "solved": outputs["log_prices"]}, [*wanted, "solved"])
            economy = read_economy(self.route(leaves)[1], self.variant.exact)
            smoothing = outputs["level"][:, None] if economy.exact else economy.smoothing
            log_prices, free = leaves["solved"], economy.supplies > 0
            for limit in economy.box or ():
                held = (leaves["solved"] - limit).abs() <= 1e-15 * (1 + limit.abs().clamp(max=700))
                log_prices, free = torch.where(held, limit, log_prices), free & ~held
            shares = economy.shares(log_prices, smoothing)
            prices = log_prices.exp() * (economy.supplies > 0)
            demand, curvature = left_product(economy.budgets, shares), economy.supplies * prices
            excess = curvature - demand
            if economy.penalty is not None and economy.anchor is not None:
                excess = excess + economy.penalty * (log_prices - economy.anchor)
                curvature = curvature + economy.penalty
            mapped = {
                "value": economy.objective(torch.where(free, log_prices.detach(), log_prices), smoothing),
                "prices": prices,
                "allocation": economy.allocation(log_prices, shares),
                "excess": excess,
            }
        seeds = dict(cotangents)
        if pull := backpropagate(mapped, cotangents, {"solved": leaves["solved"]}, keep=True):
            bids, diagonal = shares * economy.budgets[:, :, None], demand + smoothing * curvature
            precise = self.settings._replace(double=True)  # the system's condition is 1 / smoothing
            system = System(bids, economy.budgets, diagonal, 2e-15, precise, free=free, most_factorised=2048)
            seeds["excess"] = -smoothing * system.solve(torch.zeros_like(economy.budgets), pull["solved"])[1]
        return backpropagate(mapped, seeds, {name: leaves[name] for name in wanted})
