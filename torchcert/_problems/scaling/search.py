"""The paper's methods on a scaling problem.

`x` is the plan, seen through its column sums; `alpha` is `reg`; `f` is a KL penalty on the column sums.
A hard constraint re-centres that penalty on the current potential at each step (a method of
multipliers), with the strength that the weight admits.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ... import _kernels
from ..._costs.base import Gibbs
from ..._costs.cloud import CloudCost
from ..._solve.batch import where
from ..._solve.numerics import INF, UNIT, dot, log_weights, unit
from ..._solve.tuning import ANNEALING, COLD_ERROR, DRIFT, LEVEL_ERROR, STALL_ERROR, STALL_STEPS, STEP_CAP
from ...methods import METHODS
from .marginals import Exact, Relaxed
from .problem import NEGLIGIBLE, Aim, Scaling


@dataclass(init=False)
class ScalingSearch:
    gibbs: Gibbs
    anchor: Tensor
    """The potential at which `gibbs` was built, plus `lift`."""
    lift: Tensor
    """How far all potentials have been shifted together since then."""

    def __init__(self, scaling: Scaling, aim: Aim) -> None:
        self.scaling, self.aim = scaling, aim
        self.method, self.adaptive = METHODS[scaling.settings.method], scaling.settings.adaptive
        self.kernels = _kernels.load(scaling.settings.backend, aim.g.device)
        self.dtype = scaling.kernel_dtype(aim)
        costly_steps = isinstance(scaling.cost, CloudCost) and aim.g.shape[1] > 512
        self.interval = 1 if not self.adaptive else 2 if costly_steps else 8
        self.negligible = NEGLIGIBLE[self.dtype] * scaling.mass
        self.age = torch.zeros_like(scaling.mass)
        self.accelerating = torch.ones_like(self.age)
        self.best_g, self.best_value = aim.g, torch.full_like(aim.reg, -INF)
        self.least_error, self.since_progress = -self.best_value, torch.zeros_like(aim.reg)
        self._set_level(aim.level)
        self._anchor(aim.g)
        sums = self.respond(aim.g)
        self.state = self.method.start(aim.g, sums, sums)

    def aggregate(self, dual: Tensor, point: Tensor, weight: Tensor) -> Tensor:
        wanted, held = self.scaling.columns.balance(dual, point)
        move = ((wanted + self.negligible) / (held + self.negligible)).log_()
        move = move.mul_(weight * self.method.condition(weight))
        if self.adaptive:
            move = move.clamp_(-STEP_CAP, STEP_CAP)
        return self.scaling.columns.project(torch.addcmul(dual, move, self.reg))

    def respond(self, dual: Tensor) -> Tensor:
        scaling, rows = ((dual - self.anchor) / self.reg).exp_(), self.scaling.rows
        if type(rows) is Exact:
            self.norms, self.sums = self.gibbs.sweep(scaling, rows.weights, self.kernels)
        else:
            self.norms = self.gibbs.right(scaling)
            mass = rows.respond(self._soft_minimum(), self.reg)[1]
            total = mass.sum(-1, keepdim=True) + 1e-300  # a float32 kernel cannot hold every total
            self.sums = total * scaling * self.gibbs.left(mass / total / self.norms)
        self.g = dual
        return self.sums

    def step(self) -> None:
        if not self.adaptive:
            self.state = self.method.step(self, self.state, self.least_weight)
            return
        previous = self.state.dual
        state = self.method.step(self, self.state, torch.maximum(2 / (self.age + 4), self.least_weight))
        if self.method.accelerated:
            wanted, held = self.scaling.columns.balance(state.dual, state.response)
            uphill = (dot(wanted - held, state.dual - previous)[:, None] >= 0) * self.accelerating
            state = self.method.restart(state, uphill == 0)
            self.age = torch.addcmul(uphill, uphill, self.age)
        self.state = state

    def check(self) -> tuple[Aim, Tensor]:
        scaling, aim = self.scaling, self.aim
        if self.adaptive and type(scaling.columns) is Relaxed:
            self._match_totals(scaling.columns)
        g, level = self.g, self.reg[:, 0]
        residual = scaling.residual(g, self.sums, self.reg, self.negligible)
        total = self.sums.sum(-1) + self.negligible[:, 0]
        error = residual.sum(-1) / total
        estimate = scaling.columns.estimate(g, self.sums, residual, scaling.price(aim.reg))
        stalled = self._stalled(error, dot(self.sums, g.abs()) / (total * level))
        final = level <= aim.reg
        done = (estimate <= aim.goal) | stalled
        candidate = aim._replace(g=g, level=level, estimate=estimate, stalled=stalled & final)
        useless = (aim.fallback > 0) & ~(error <= COLD_ERROR)
        if self.adaptive:
            accurate = error <= (LEVEL_ERROR * level / (scaling.extent + level)).clamp(max=0.05)
            self._steer(useless, ~final & (accurate | done))
        else:
            self._anchor(self.state.dual)
            self.aim = aim._replace(fallback=torch.zeros_like(aim.fallback))
        return candidate, final & done & ~useless

    def _steer(self, useless: Tensor, refine: Tensor) -> None:
        """Anneal, and go back to the best potential for a round of plain steps if the dual value fell."""
        scaling, aim = self.scaling, self.aim
        f, row_sums = scaling.rows.respond(self._soft_minimum(), self.reg)
        value = scaling.dual_value(self.g, f, row_sums, self.reg)
        noise = 64 * (unit(self.dtype) * self.reg[:, 0] * row_sums.sum(-1) + UNIT * dot(row_sums, f.abs()))
        fell = ~(value >= self.best_value - noise) & (self.accelerating[:, 0] > 0) & ~refine
        fell = fell & self.method.accelerated
        self.best_g = where(fell, self.best_g, self.g)
        self.best_value = torch.where(fell, self.best_value, value)
        self.accelerating = (~fell).double()[:, None]
        moved = useless | refine
        restart = moved | fell
        drifted = ((self.state.dual - self.anchor).abs().amax(-1) > DRIFT * self.reg[:, 0]) | restart
        self.aim = aim._replace(fallback=torch.zeros_like(aim.fallback))
        if not bool(drifted.any()):
            return
        level = torch.where(refine, torch.maximum(self.reg[:, 0] / ANNEALING, aim.reg), self.reg[:, 0])
        self._set_level(torch.where(useless, aim.fallback, level))
        g = where(restart, self.best_g, self.state.dual)
        g = where(useless, scaling.columns.project(torch.zeros_like(g)), g)
        self._anchor(where(drifted, g, self.anchor))
        state = self.state._replace(dual=g, response=where(restart, self.respond(g), self.state.response))
        self.state = self.method.restart(state, restart[:, None])
        self.age = self.age * ~restart[:, None]
        self.best_value = self.best_value.masked_fill(moved, -INF)
        self.least_error = self.least_error.masked_fill(moved, INF)

    def _match_totals(self, columns: Relaxed) -> None:
        """Shift all of `g` at once: steps alone take about `rho / reg` passes to match the total masses."""
        rows = self.scaling.rows
        wanted = (log_weights(columns.weights) - self.g / columns.rho).logsumexp(-1, keepdim=True)
        softness = 1 / (rows.rho + self.reg) if isinstance(rows, Relaxed) else torch.zeros_like(self.reg)
        held = (log_weights(rows.weights) - softness * self._soft_minimum()).logsumexp(-1, keepdim=True)
        shift = (wanted - held) / (1 / columns.rho + softness)
        self.anchor, self.lift, self.g = self.anchor + shift, self.lift + shift, self.g + shift
        self.state = self.state._replace(dual=self.state.dual + shift)
        if isinstance(rows, Relaxed):
            sums = self.respond(self.g)
            far = (shift * softness).abs() > 0.1
            self.state = self.method.restart(self.state._replace(response=sums), far)

    def _stalled(self, error: Tensor, exponent: Tensor) -> Tensor:
        floor = unit(self.dtype) + UNIT * exponent
        progress = error < 0.9 * self.least_error
        self.least_error = torch.where(progress, error, self.least_error)
        self.since_progress = (self.since_progress + self.interval) * ~progress
        return ~(error > floor) | ((error < STALL_ERROR * floor) & (self.since_progress > STALL_STEPS))

    def _soft_minimum(self) -> Tensor:
        return -self.reg * (self.gibbs.log_norm + self.norms.log()) - self.lift

    def _set_level(self, level: Tensor) -> None:
        self.reg, columns = level[:, None], self.scaling.columns
        self.least_weight = self.method.weight(
            (columns.rho if isinstance(columns, Relaxed) else INF) / self.reg
        )

    def _anchor(self, g: Tensor) -> None:
        """Rebuild the kernel at `g`; between rebuilds, steps only rescale its columns."""
        vars(self).pop("gibbs", None)  # never two kernels at once
        self.anchor, self.lift = g, torch.zeros_like(self.reg)
        self.gibbs = self.scaling.gibbs(g, self.reg, self.dtype)
