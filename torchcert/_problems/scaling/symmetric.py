"""Transport from a measure to itself. There `f = g`, and averaging the two converges in a few passes."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._core.numerics import unit
from ..._core.tuning import SYMMETRIC_STEPS
from ..._costs.base import Gibbs
from ...methods import MDA, State
from .problem import Attempt, Scaling


@dataclass(init=False)
class SymmetricSearch:
    scaling: Scaling
    attempt: Attempt
    reg: Tensor
    dtype: torch.dtype
    gibbs: Gibbs
    state: State
    steps: int
    interval = 2

    def __init__(self, scaling: Scaling, attempt: Attempt) -> None:
        self.scaling, self.attempt, self.reg = scaling, attempt, attempt.reg[:, None]
        self.dtype, self.steps = scaling.kernel_dtype(attempt), 0
        self.gibbs = scaling.gibbs(torch.zeros_like(attempt.g), self.reg, self.dtype)
        f = self.respond(torch.zeros_like(attempt.g))
        self.state = MDA().start(torch.zeros_like(f), f, f)

    def aggregate(self, dual: Tensor, point: Tensor, weight: Tensor) -> Tensor:
        return dual.lerp(point, weight)

    def respond(self, dual: Tensor) -> Tensor:
        rows = self.scaling.rows
        norms, _ = self.gibbs.sweep((dual / self.reg).clamp(-30, 30), rows.weights)
        return rows.respond(-self.reg * self.gibbs.row_logs(norms), self.reg)[0]

    def step(self) -> None:
        self.state = MDA().step(self, self.state, torch.full_like(self.reg, 0.5))
        self.steps += 1

    def check(self) -> tuple[Attempt, Tensor]:
        g, f, scaling = self.state.dual, self.state.response, self.scaling
        wanted = scaling.rows.respond(f, 0 * self.reg)[1]
        sums = wanted * ((g - f) / self.reg).exp()
        residual = 2 * (sums - wanted).abs()
        estimate = scaling.columns.estimate(f, sums, residual, scaling.gap_per_error(self.attempt.reg))
        spent = (residual.sum(-1) < 8 * unit(self.dtype) * wanted.sum(-1)) | (self.steps >= SYMMETRIC_STEPS)
        attempt = self.attempt._replace(g=g, temperature=self.attempt.reg, estimate=estimate)
        return attempt, spent | (estimate <= attempt.goal)
