"""The paper's methods on a scaling problem.

`x` is the plan, seen through its column sums; `alpha` is the temperature; `f` is a KL penalty on the column
sums. A hard constraint re-centres that penalty on the current potential at each step (a method of
multipliers), with the strength that the weight admits.

The kernels in `_kernels/*/scaling/` take the same steps.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core import tuning
from ..._core.batch import where
from ..._core.numerics import INF, UNIT, dot, log_weights, unit
from ..._costs.base import PRECISIONS, Gibbs
from ..._costs.cloud import CloudCost
from ..._driver.search import Spacing
from ..._driver.stalls import Progress
from ...methods import METHODS, Method, State
from .marginals import Exact, Penalised
from .problem import Attempt, Scaling

_COSTLY_COLUMNS = 512
"""A step on a larger point cloud costs far more than a check."""

_RESTART_SPACING, _CHECK_SPACING = Spacing(share=1 / 8, most=8), Spacing(share=1 / 2, most=32)

_LARGE_SHIFT = 0.1
"""A shift that changes the logarithm of the total mass by more than this makes the momentum stale."""


class _Pace(NamedTuple):
    """A column for each step until the next test for a restart."""

    weight: Tensor
    gain: Tensor
    """The step's length, in Sinkhorn steps."""

    def after(self) -> "_Pace":
        return _Pace(self.weight[:, 1:], self.gain[:, 1:])


class _Fit(NamedTuple):
    """How well the plan meets the column marginals."""

    error: Tensor
    estimate: Tensor
    resolution: Tensor
    """The least error that rounding allows."""


@dataclass(init=False)
class ScalingSearch:
    scaling: Scaling
    attempt: Attempt
    method: Method
    dtype: torch.dtype
    interval: int
    negligible: Tensor
    padded_weights: Tensor | None
    """What exact columns want, plus `negligible`."""
    state: State
    temperature: Tensor
    least_weight: Tensor
    age: Tensor
    """The steps since the last restart."""
    is_plain: Tensor
    taken: int
    halves: Tensor
    """One over the weights that follow a restart."""
    pace: _Pace
    gibbs: Gibbs
    anchor: Tensor
    """The potential at which `gibbs` was built, plus `lift`."""
    lift: Tensor
    """How far all potentials have been shifted together since then."""
    g: Tensor
    norms: Tensor
    sums: Tensor
    """The last potential that was answered, with the row norms and the column sums there."""
    best_g: Tensor
    best_value: Tensor
    progress: Progress

    def __init__(self, scaling: Scaling, attempt: Attempt) -> None:
        settings, g = scaling.settings, attempt.g
        self.scaling, self.attempt, self.method = scaling, attempt, METHODS[settings.method]
        self.dtype = scaling.kernel_dtype(attempt)
        costly_steps = isinstance(scaling.cost, CloudCost) and g.shape[1] > _COSTLY_COLUMNS
        self.interval = 1 if not settings.adaptive else 2 if costly_steps else tuning.PLAIN_STEPS
        self.negligible = PRECISIONS[self.dtype].negligible * scaling.mass
        self.padded_weights = (
            scaling.columns.weights + self.negligible if type(scaling.columns) is Exact else None
        )
        self.age, self.is_plain = (
            torch.zeros_like(scaling.mass),
            torch.zeros_like(scaling.mass, dtype=torch.bool),
        )
        ages = (
            torch.arange(_RESTART_SPACING.most, dtype=g.dtype, device=g.device)[None]
            * self.method.accelerated
        )
        self.taken, self.halves, self.pace = 0, (ages + 4) / 2, _Pace(g[:, :0], g[:, :0])
        self.best_g, self.best_value = g, torch.full_like(attempt.reg, -INF)
        self.progress = Progress.none(attempt.reg)
        self._set_temperature(attempt.temperature)
        self._build_kernel(g)
        sums = self.respond(g)
        self.state = self.method.start(g, sums, sums)

    def aggregate(self, dual: Tensor, point: Tensor, weight: Tensor) -> Tensor:
        wanted, held = self.scaling.columns.balance(dual, point)
        wanted = wanted + self.negligible if self.padded_weights is None else self.padded_weights
        move = torch.xlogy(self.pace.gain[:, :1], wanted / (held + self.negligible))
        if self.scaling.settings.adaptive:
            move = move.clamp_(-tuning.STEP_CAP, tuning.STEP_CAP)
        return self.scaling.columns.project(torch.addcmul(dual, move, self.temperature))

    def respond(self, dual: Tensor) -> Tensor:
        logs, rows = (dual - self.anchor).div_(self.temperature), self.scaling.rows
        if type(rows) is Exact:
            self.norms, sums = self.gibbs.sweep(logs, rows.weights)
        else:
            scaling = logs.exp_()
            self.norms = self.gibbs.norms_at(scaling)
            mass = rows.respond(self._soft_minimum(), self.temperature)[1]
            total = mass.sum(-1, keepdim=True) + 1e-300  # a float32 kernel cannot hold every total
            sums = total * scaling * self.gibbs.left(mass / total / self.norms)
        self.g, (self.sums,) = dual, self._over_all_rows(sums)
        return self.sums

    def step(self) -> None:
        if self.pace.weight.shape[1] == 0:
            self.pace = self._next_pace()
        previous = self.state.dual
        self.state = self.method.step(self, self.state, self.pace.weight[:, :1])
        self.pace, self.taken = self.pace.after(), self.taken + 1
        if self.pace.weight.shape[1] == 0 and self.method.accelerated and self.scaling.settings.adaptive:
            wanted, held = self.scaling.columns.balance(self.state.dual, self.state.response)
            downhill = dot(wanted - held, self.state.dual - previous)[:, None] < 0
            self.state, self.age = (
                self.method.restart(self.state, downhill),
                self.age.masked_fill(downhill, 0.0),
            )

    def check(self) -> tuple[Attempt, Tensor]:
        scaling, attempt, temperature = self.scaling, self.attempt, self.temperature[:, 0]
        if scaling.settings.adaptive and type(scaling.columns) is Penalised:
            self._match_totals(scaling.columns)
        fit = self._measure()
        self.progress = self.progress.after(fit.error, self.interval)
        near_rounding = fit.error < tuning.STALL_ERROR * fit.resolution
        stalled = ~(fit.error > fit.resolution) | (near_rounding & self.progress.has_stopped())
        useless = (attempt.cold_temperature > 0) & ~(fit.error <= tuning.COLD_ERROR)
        final, done = temperature <= attempt.reg, (fit.estimate <= attempt.goal) | stalled
        candidate = attempt._replace(
            g=self.g, temperature=temperature, estimate=fit.estimate, stalled=stalled & final
        )
        if scaling.settings.adaptive:
            stage_error = tuning.STAGE_ERROR * temperature / (scaling.extent + temperature)
            cooling = ~final & (done | (fit.error <= torch.minimum(stage_error, attempt.stage_error)))
            self._anneal(useless, cooling, self._audit(cooling))
            if self.interval >= tuning.PLAIN_STEPS:
                self.interval = max(tuning.PLAIN_STEPS, _CHECK_SPACING.after(self.taken))
        else:
            self._rebuild_kernel(self.state.dual)
        self.attempt = attempt.committed()
        return candidate, final & done & ~useless

    def _next_pace(self) -> _Pace:
        """The weight is `2 / (age + 4)`, and at least the paper's. A plain step has no average."""
        if not self.scaling.settings.adaptive:
            return _Pace(self.least_weight, self.least_weight * self.method.condition(self.least_weight))
        count = min(_RESTART_SPACING.after(self.taken), self.interval)
        weights = torch.maximum(
            self.halves[:, :count].add(self.age, alpha=0.5).reciprocal_(), self.least_weight
        )
        self.age = self.age + count * self.method.accelerated
        gains = (weights * self.method.condition(weights)).masked_fill_(self.is_plain, 1.0)
        return _Pace(weights.masked_fill_(self.is_plain, 1.0), gains)

    def _match_totals(self, columns: Penalised) -> None:
        """Shift all of `g` at once: steps alone take about `rho / reg` passes to match the total masses."""
        rows = self.scaling.rows
        wanted = (log_weights(columns.weights) - self.g / columns.rho).logsumexp(-1, keepdim=True)
        softness = rows.softness(self.temperature)
        held = (log_weights(rows.weights) - softness * self._soft_minimum()).logsumexp(-1, keepdim=True)
        shift = (wanted - self._log_over_all_rows(held)) / (1 / columns.rho + softness)
        self.anchor, self.lift, self.g = self.anchor + shift, self.lift + shift, self.g + shift
        self.state = self.state._replace(dual=self.state.dual + shift)
        if isinstance(rows, Penalised):
            state = self.state._replace(response=self.respond(self.g))
            self.negligible = PRECISIONS[self.dtype].negligible * self.sums.sum(-1, keepdim=True) + 1e-300
            self.state = self.method.restart(state, (shift * softness).abs() > _LARGE_SHIFT)

    def _measure(self) -> _Fit:
        scaling, g, sums = self.scaling, self.g, self.sums
        residual = scaling.residual(g, sums, self.temperature, self.negligible)
        total = scaling.columns.balance(g, sums)[1].sum(-1) + self.negligible[:, 0]
        exponent = dot(sums, g.abs()) / (total * self.temperature[:, 0])
        return _Fit(
            error=residual.sum(-1) / total,
            estimate=scaling.columns.estimate(g, sums, residual, scaling.gap_per_error(self.attempt.reg)),
            resolution=unit(self.dtype) + UNIT * exponent,
        )

    def _audit(self, cooling: Tensor) -> Tensor:
        """Keep the best potential. Where the dual value fell, plain steps from there are to follow."""
        f, row_sums = self.scaling.rows.respond(self._soft_minimum(), self.temperature)
        rounding = unit(self.dtype) * self.temperature[:, 0] * row_sums.sum(-1) + UNIT * dot(
            row_sums, f.abs()
        )
        value, rounding = self._over_all_rows(self.scaling.row_value(f, row_sums, self.temperature), rounding)
        value = value + self.scaling.columns.dual_terms(self.g).sum(-1)
        fell = ~(value >= self.best_value - tuning.VALUE_NOISE * rounding)
        fell = fell & ~(self.is_plain[:, 0] | cooling) & self.method.accelerated
        self.best_g = where(fell, self.best_g, self.g)
        self.best_value = torch.where(fell, self.best_value, value)
        self.is_plain = fell[:, None]
        return fell

    def _anneal(self, useless: Tensor, cooling: Tensor, fell: Tensor) -> None:
        """Start new stages, go back where the value fell, and rebuild the kernel if `g` has drifted."""
        attempt, temperature = self.attempt, self.temperature[:, 0]
        new_stage = useless | cooling
        restart = new_stage | fell
        drifted = ((self.state.dual - self.anchor).abs().amax(-1) > tuning.DRIFT * temperature) | restart
        if not bool(drifted.any()):
            return
        cooler = torch.where(cooling, torch.maximum(temperature / tuning.ANNEALING, attempt.reg), temperature)
        self._set_temperature(torch.where(useless, attempt.cold_temperature, cooler))
        g = where(restart, self.best_g, self.state.dual)
        g = where(useless, self.scaling.columns.project(torch.zeros_like(g)), g)
        self._rebuild_kernel(where(drifted, g, self.anchor))
        state = self.state._replace(dual=g, response=where(restart, self.respond(g), self.state.response))
        self.state = self.method.restart(state, restart[:, None])
        self.age = self.age * ~restart[:, None]
        self.best_value = self.best_value.masked_fill(new_stage, -INF)
        self.progress = self.progress.forgetting(new_stage)

    def _over_all_rows(self, *sums: Tensor) -> Sequence[Tensor]:
        """From sums over the rows that this search holds."""
        return sums

    def _log_over_all_rows(self, logs: Tensor) -> Tensor:
        return logs

    def _soft_minimum(self) -> Tensor:
        gibbs, is_swept = self.gibbs, type(self.scaling.rows) is Exact
        logs = gibbs.row_logs(self.norms) if is_swept else gibbs.log_norm + self.norms.log()
        return self.lift.addcmul(self.temperature, logs).neg_()

    def _set_temperature(self, temperature: Tensor) -> None:
        self.temperature = temperature[:, None]
        self.least_weight = self.method.weight(self.scaling.columns.smoothness() / self.temperature)

    def _rebuild_kernel(self, g: Tensor) -> None:
        del self.gibbs  # never two kernels at once
        self._build_kernel(g)

    def _build_kernel(self, g: Tensor) -> None:
        """Until the next, steps only rescale its columns."""
        self.anchor, self.lift = g, torch.zeros_like(self.temperature)
        self.gibbs = self.scaling.gibbs(g, self.temperature, self.dtype)
