"""A market as a scaling problem: bids are the plan, `-log v` the cost, and `-g` the log prices."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._costs.base import WALL
from ..._costs.dense import DenseCost
from ..._solve.batch import Tensors, expand, where
from ..._solve.certified import INVALID, chosen_tolerance
from ..._solve.numerics import INF, left_product, log_weights, ratio, roundoff, safe_log, unit
from ..._solve.operation import batch_size
from ..._solve.settings import Settings
from ..scaling import newton
from ..scaling.marginals import Exact, Relaxed
from ..scaling.problem import Aim, Scaling
from ..scaling.solver import ScalingProblem
from .certifier import Economy, certify_market

_COARSEST = 0.1


def prepare(inputs: Tensors, exact: bool) -> tuple[Tensor, Tensors]:
    size = batch_size(inputs)
    given = {name: t if name == "valuations" else expand(t, size) for name, t in inputs.items()}
    values, budgets, supplies = given["valuations"].double(), given["budgets"], given["supplies"]
    if bool((budgets == 0).any() | (supplies == 0).any()):  # padding may hold anything
        values = torch.where(supplies[:, None] == 0, 0.0, torch.where(budgets[:, :, None] == 0, 0.0, values))
    wanted = values > 0
    valid = (
        (wanted.any(-1) | (budgets == 0)).all(-1) & (values.amin((1, 2)) >= 0) & (values.amax((1, 2)) < INF)
    )
    smoothing = given["smoothing"]
    for amounts in (budgets, supplies, smoothing[:, None]):
        valid = valid & ((amounts >= 0) & (amounts < INF)).all(-1)
    valid = valid & (exact | (smoothing > 0))
    priced = wanted.any(1)
    if "lowest" in given:
        lowest, highest = given["lowest"], given["highest"]
        valid = valid & ((lowest >= 0) & (lowest <= highest) & (lowest < INF) & (highest > 0)).all(-1)
        priced = priced | (lowest > 0)
    if "penalty" in given:
        positive = torch.cat([given["penalty"][:, None], given["reference"]], 1)
        valid, priced = valid & ((positive > 0) & (positive < INF)).all(-1), torch.ones_like(priced)
    money = budgets.sum(-1)
    automatic = money * (1e-5 if exact else 1e-6 * smoothing.clamp(1e-3, 1.0))
    stakes = money * (100 + smoothing) + (
        100 * given["penalty"] * supplies.shape[1] if "penalty" in given else 0
    )
    floor = 64 * roundoff(sum(values.shape[1:])) * stakes + 1e-280
    given["tol"] = chosen_tolerance(given["tol"], torch.maximum(automatic, floor))
    given["cost"] = torch.where(wanted, -safe_log(values), WALL)
    given["supplies"] = supplies * priced
    return INVALID * ~valid, given


def read_economy(inputs: Tensors, exact: bool) -> Economy:
    box = penalty = anchor = None
    if "lowest" in inputs:
        box = log_weights(inputs["lowest"]), safe_log(inputs["highest"].clamp(max=1e300))
    if "penalty" in inputs:
        penalty, anchor = inputs["penalty"][:, None], inputs["reference"].log()
    amounts = inputs["budgets"], inputs["supplies"], inputs["smoothing"][:, None]
    return Economy(inputs["cost"], *amounts, exact, box, penalty, anchor)


@dataclass
class Regulated(Relaxed):
    """The goods' side of a market with a price box or a reference-price penalty."""

    economy: Economy
    bounded = True

    def dual_terms(self, potential: Tensor) -> Tensor:
        strength, pull = self._pull(potential)
        return super().dual_terms(potential) - ratio(pull.square(), 2 * strength)

    def balance(self, potential: Tensor, sums: Tensor) -> tuple[Tensor, Tensor]:
        strength, pull = self._pull(potential)  # adding it to both sides keeps the step stable
        return self.target(potential) + strength + pull.relu(), sums + strength + (-pull).relu()

    def project(self, potential: Tensor) -> Tensor:
        return -self.economy.clamp(-potential)

    def curvature(self, potential: Tensor) -> Tensor:
        return self.target(potential) + self._pull(potential)[0]

    def estimate(self, potential: Tensor, sums: Tensor, residual: Tensor, price: Tensor) -> Tensor:
        return ratio(residual.square(), self.target(potential) + residual).sum(-1)

    def _pull(self, potential: Tensor) -> tuple[Tensor, Tensor]:
        economy = self.economy
        if economy.penalty is None or economy.anchor is None:
            return 0 * potential, 0 * potential
        strength = economy.penalty * (self.weights > 0)
        return strength, strength * (-potential - economy.anchor)


@dataclass(init=False)
class Market(ScalingProblem):
    def __init__(self, inputs: Tensors, exact: bool, settings: Settings) -> None:
        self.settings, self.tol, self.unregularised = settings, inputs["tol"], exact
        self.economy = economy = read_economy(inputs, exact)
        self.init, one = inputs.get("init"), torch.ones_like(economy.smoothing)
        free = economy.box is None and economy.penalty is None
        goods = Relaxed(economy.supplies, one) if free else Regulated(economy.supplies, one, economy)
        money = economy.budgets.sum(-1, keepdim=True)
        cost, reference = (
            DenseCost(economy.cost, one.new_zeros(1)),
            log_weights((economy.supplies > 0).double()),
        )
        self.scaling = Scaling(
            cost, reference, Exact(economy.budgets), goods, money + 1e-300, one[:, 0], settings
        )
        self.resolution = (not settings.double) * unit(torch.float32) ** (1 if exact else 2) * money[:, 0] / 8

    def first_attempt(self) -> Aim:
        economy, money = self.economy, self.scaling.mass[:, 0]
        reg, goal = economy.smoothing[:, 0], 0.8 * torch.maximum(self.tol, self.resolution)
        if self.unregularised and self.settings.adaptive:
            reg = (2 * goal / money).clamp(1e-5, _COARSEST)
            goal = torch.maximum(goal, reg * money / 8) / 4
        elif self.unregularised:  # the paper's alpha = eps / 2M
            reg, goal = (
                goal / (2 * money * safe_log(money.new_full((), economy.supplies.shape[1] + 1))),
                goal / 2,
            )
        init = None if self.init is None else -self.log_prices(self.init)
        aim = self.scaling.first_aim(reg, goal, torch.full_like(reg, _COARSEST), init)
        if init is not None:
            return aim
        shares = economy.shares(-safe_log(economy.supplies), torch.ones_like(economy.smoothing))
        return aim._replace(
            g=-self.log_prices(ratio(left_product(economy.budgets, shares), economy.supplies))
        )

    def log_prices(self, prices: Tensor) -> Tensor:
        return self.economy.clamp(prices.double().nan_to_num(1.0).clamp(1e-150, 1e150).log())

    def certify(self, attempt: Aim) -> Tensors:
        economy = self.economy
        level = attempt.level if self.unregularised else attempt.reg
        smoothed = log_prices = economy.clamp(-attempt.g.nan_to_num(0.0).clamp(-700, 700))
        if self.unregularised and newton.is_small(self.scaling):
            rival = economy.clamp(-newton.extrapolate(self.scaling, -smoothed, level))
            better = economy.objective(rival, None) < economy.objective(smoothed, None)
            log_prices = where(better, rival, smoothed)
        certificate = self.bound(log_prices, economy.shares(smoothed, level[:, None]))
        return {**certificate, "log_prices": smoothed, "level": level}

    def bound(self, log_prices: Tensor, shares: Tensor) -> Tensors:
        certificate = certify_market(self.economy, log_prices, shares)
        # Neither rounding to the working dtype nor adding up in it may take a good past its supply.
        margin = 8 * unit(self.settings.dtype) + roundoff(shares.shape[1]) / 2
        certificate["allocation"] = (certificate["allocation"] * (1 - margin)).to(self.settings.dtype)
        return {**certificate, "log_prices": log_prices, "level": self.economy.smoothing[:, 0]}
