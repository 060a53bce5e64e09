"""Maximise, over column potentials `g`, the dual of `min <C,P> + reg KL(P) + rows(P1) + columns(P^T 1)`."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ... import _kernels
from ..._core.numerics import INF
from ..._core.settings import Settings
from ..._core.tuning import FLOAT32_LOG_MASS, MOVED_SHARE, USUAL_STAGE_ERROR, WILDEST_POTENTIAL
from ..._costs.base import Cost, Gibbs
from ..._costs.cloud import CloudCost
from ..._costs.dense import DenseCost
from ..._costs.stacked import StackedCost
from ..._kernels.scaling import Cloud, Marginal, ScalingGiven
from ..._kernels.tasks import ScalingTask
from .marginals import CappedColumns, CappedRows, Exact, Penalised

_CAREFUL_STAGE_ERROR = 1e-5
"""A stage that ends before a small imbalance has moved the potentials leaves them too far to go later."""

_PLATEAU = 0.1
"""An estimate that changes by less than this share between two pauses shows that this has happened."""

_FLOAT32_ERROR = 2e-7
"""The least marginal error that a float32 kernel reaches."""

_KINDS = {
    Exact: Marginal.EXACT,
    Penalised: Marginal.PENALISED,
    CappedRows: Marginal.CAPPED,
    CappedColumns: Marginal.CAPPED,
}


class Attempt(NamedTuple):
    """A candidate and the work asked on it. All but `g` have one entry per instance."""

    g: Tensor
    reg: Tensor
    temperature: Tensor
    """The regularisation that `g` belongs to; annealing lowers it to `reg`."""
    cold_temperature: Tensor
    """That of a cold start if `g` turns out to be useless, or 0 to keep `g` regardless."""
    stage_error: Tensor
    """The largest marginal error at which annealing moves on."""
    goal: Tensor
    estimate: Tensor
    """The search's own estimate of the gap; it stops when this reaches `goal`."""
    stalled: Tensor
    double: Tensor
    """Whether a retry has asked for a float64 kernel matrix, whatever the working dtype."""
    earlier_estimate: Tensor
    """At the search's last pause."""

    def arrived(self) -> Tensor:
        """Whether the search ended by itself, rather than for lack of steps."""
        return (self.temperature <= self.reg) & ((self.estimate <= self.goal) | self.stalled)

    def committed(self) -> "Attempt":
        """The same, once its start has been judged."""
        return self._replace(cold_temperature=torch.zeros_like(self.cold_temperature))


@dataclass(frozen=True)
class Scaling:
    cost: Cost | StackedCost
    reference: Tensor
    """The logarithm of the column weights inside the kernel."""
    rows: Exact
    columns: Exact
    mass: Tensor
    """The scale of the plan's total, `(batch, 1)`."""
    extent: Tensor
    """The range of the ordinary costs, `(batch,)`."""
    settings: Settings
    is_retried: bool = False

    def gibbs(self, g: Tensor, reg: Tensor, dtype: torch.dtype = torch.float64) -> Gibbs:
        return self.cost.gibbs(self.reference + g / reg, reg, dtype)

    def dual_value(self, g: Tensor, f: Tensor, row_sums: Tensor, reg: Tensor) -> Tensor:
        """The dual objective, up to a constant."""
        return self.row_value(f, row_sums, reg) + self.columns.dual_terms(g).sum(-1)

    def row_value(self, f: Tensor, row_sums: Tensor, reg: Tensor) -> Tensor:
        return self.rows.dual_terms(f).sum(-1) - reg[:, 0] * row_sums.sum(-1)

    def residual(self, g: Tensor, sums: Tensor, reg: Tensor, negligible: Tensor) -> Tensor:
        """How much each column's sum has to change, as far as its potential is free to move."""
        wanted, held = (side + negligible for side in self.columns.balance(g, sums))
        if not self.columns.bounded:
            return (wanted - held).abs()
        move = (self.columns.project(g + reg * (wanted / held).log()) - g) / reg
        return (held * move.expm1()).abs()

    def gap_per_error(self, reg: Tensor) -> Tensor:
        """Roughly what a unit of marginal error adds to the gap: half of it is moved a typical distance."""
        scatter = self.reference.shape[1] ** -0.5  # few columns can all be dear ones
        return torch.add(2 * reg, self.extent, alpha=MOVED_SHARE + scatter)

    def kernel_dtype(self, attempt: Attempt) -> torch.dtype:
        if self.settings.double or not self.settings.adaptive:
            return torch.float64
        return (
            torch.float64
            if bool((attempt.double | self.beyond_float32(attempt.goal, attempt.reg)).any())
            else torch.float32
        )

    def beyond_float32(self, goal: Tensor, reg: Tensor) -> Tensor:
        mass = self.mass[:, 0]
        first_order = not isinstance(self.columns, Penalised)  # a penalty's gap is quadratic in the error
        least_gap = first_order * _FLOAT32_ERROR * mass * self.extent
        if (error := self._float32_error()) is not None:
            # Such a search cannot see that it solves another problem, so it gets one try.
            noise = error / reg
            per_noise = self.gap_per_error(reg) if first_order else _penalty(self.columns, reg) * noise
            least_gap = torch.maximum(least_gap, mass * noise * per_noise) + (INF if self.is_retried else 0)
        return (mass.log().abs() > FLOAT32_LOG_MASS) | (goal < least_gap)

    def first_attempt(self, reg: Tensor, goal: Tensor, hottest: Tensor, init: Tensor | None) -> Attempt:
        hottest = torch.maximum(hottest, reg) if self.settings.adaptive else reg
        zero, false = torch.zeros_like(reg), torch.zeros_like(reg, dtype=torch.bool)
        if init is None:
            g, temperature, cold = torch.zeros_like(self.reference), hottest, zero
        else:
            g, temperature, cold = sanitise(init).expand_as(self.reference), reg, hottest
        stage_error = torch.full_like(reg, USUAL_STAGE_ERROR)
        return Attempt(
            self.columns.project(g), reg, temperature, cold, stage_error, goal, goal, false, false, zero
        )

    def continued(self, attempt: Attempt) -> Attempt:
        """After a pause. A search on a plateau anneals again, with care, from the cost's whole range."""
        flat = (attempt.estimate - attempt.earlier_estimate).abs() < _PLATEAU * attempt.estimate
        stuck = (
            flat & ~attempt.arrived() & (attempt.stage_error > _CAREFUL_STAGE_ERROR) & self.settings.adaptive
        )
        return attempt._replace(
            temperature=torch.where(
                stuck, torch.maximum(self.extent, attempt.temperature), attempt.temperature
            ),
            stage_error=attempt.stage_error.masked_fill(stuck, _CAREFUL_STAGE_ERROR),
            earlier_estimate=attempt.estimate,
        )

    def fused(
        self, attempt: Attempt, budget: Tensor, *, symmetric: bool = False
    ) -> tuple[Attempt, Tensor] | None:
        kernels, given = (
            _kernels.load(self.settings.backend, budget.device),
            self._given(attempt.g, symmetric),
        )
        if kernels is None or given is None:
            return None
        task = ScalingTask(
            attempt.reg,
            attempt.temperature,
            attempt.cold_temperature,
            attempt.stage_error,
            attempt.goal,
            gap_per_error=self.gap_per_error(attempt.reg),
            rho=_penalty(self.columns, attempt.reg),
            extent=self.extent,
            budget=budget,
        )
        dtype = self._fused_dtype(attempt)
        if (answer := kernels.solve_scaling(given, task, dtype)) is None:
            return None
        g, (temperature, estimate, stalled, steps) = answer
        reached = attempt._replace(g=g, temperature=temperature, estimate=estimate, stalled=stalled > 0)
        return reached.committed(), steps.long()

    def _float32_error(self) -> Tensor | None:
        return self.cost.float32_error(self.extent) if isinstance(self.cost, Cost) else None

    def _fused_dtype(self, attempt: Attempt) -> torch.dtype:
        """A GPU's first search does not wait to hear if float32 will do, and rounds a float64 cost to it."""
        if attempt.g.is_cpu or self._float32_error() is not None:
            return self.kernel_dtype(attempt)
        if not self.is_retried:
            return self.settings.dtype
        is_exact = isinstance(self.cost, DenseCost) and self.cost.matrix.dtype == torch.float32
        return self.kernel_dtype(attempt) if is_exact else torch.float64

    def _given(self, g: Tensor, symmetric: bool) -> ScalingGiven | None:
        """`None` for what no kernel covers."""
        rows, columns, cost = _KINDS.get(type(self.rows)), _KINDS.get(type(self.columns)), self.cost
        known: Tensor | Cloud
        if isinstance(cost, DenseCost):
            known = cost.matrix
        elif isinstance(cost, CloudCost) and isinstance(cost.metric, str):
            known = Cloud(cost.x, cost.y, is_root=cost.metric == "euclidean")
        else:
            return None
        if rows is None or columns is None:
            return None
        weights, mass = (self.rows.weights, self.columns.weights), self.mass[:, 0]
        return ScalingGiven(
            known, *weights, self.reference, g, rows, columns, _penalty(self.rows, mass), mass, symmetric
        )


def _penalty(side: Exact, unread: Tensor) -> Tensor:
    return side.rho[:, 0] if isinstance(side, Penalised) else unread


def sanitise(potential: Tensor, limit: float = WILDEST_POTENTIAL, fallback: Tensor | float = 0.0) -> Tensor:
    """Any potential certifies something, so entries that are not usable numbers are replaced."""
    return torch.where(potential.abs() < limit, potential, fallback).double()
