"""Second-order proposals for small dense problems, where a first-order method has slowed down."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.batch import choose, take, where
from ..._core.numerics import UNIT, dot, safe_log
from ..._core.tuning import DOUBLE, VALUE_NOISE
from ..._costs.dense import DenseCost, DenseGibbs
from .marginals import Penalised
from .problem import Scaling
from .system import FACTORISED_SIDE, LARGEST_FACTORISED_SIDE, System

_ENTRIES = 2**22
"""Of the plans that are worked on at once."""

_STEPS = 40
_FIRST_REACH = 4.0
"""In units of `reg`. It grows with each success, since a weakly coupled potential may have far to go."""
_LEAST_REACH = 1e-3
"""Steps that keep failing down to this length do so through rounding."""


class Polished(NamedTuple):
    g: Tensor
    steps: Tensor


class _Point(NamedTuple):
    g: Tensor
    f: Tensor
    plan: Tensor
    value: Tensor
    error: Tensor
    estimate: Tensor


def can_extrapolate(scaling: Scaling) -> bool:
    return scaling.settings.finish and stored_side(scaling) <= FACTORISED_SIDE


def stored_side(scaling: Scaling) -> float:
    """The shorter side of a stored cost, or `inf`."""
    return min(scaling.cost.matrix.shape[1:]) if isinstance(scaling.cost, DenseCost) else math.inf


def pays(scaling: Scaling, spent: Tensor) -> bool:
    """Whether a search that has not arrived after so many steps should get Newton steps."""
    side = stored_side(scaling)
    return side <= FACTORISED_SIDE or (side <= LARGEST_FACTORISED_SIDE and int(spent.max()) >= 2 * side)


def polish(scaling: Scaling, g: Tensor, temperature: Tensor, goal: Tensor) -> Polished:
    """Damped Newton ascent on the dual at `temperature`, until the estimated gap meets `goal`."""
    assert isinstance(scaling.cost, DenseCost)
    piece = max(1, _ENTRIES // scaling.cost.matrix[0].numel())
    parts = (
        take((scaling, g, temperature, goal), slice(first, first + piece))
        for first in range(0, len(g), piece)
    )
    return Polished(*map(torch.cat, zip(*(_ascend(*part) for part in parts))))


def _ascend(scaling: Scaling, g: Tensor, temperature: Tensor, goal: Tensor) -> Polished:
    reg, steps = temperature[:, None], torch.zeros_like(goal, dtype=torch.int64)
    point, reach = _evaluate(scaling, g, reg), torch.full_like(reg, _FIRST_REACH)
    for _ in range(_STEPS):
        if not bool((is_running := (point.estimate > goal) & (reach[:, 0] > _LEAST_REACH)).any()):
            break
        steps += is_running
        wanted, held = scaling.columns.balance(point.g, point.plan.sum(1))
        damping = (point.error[:, None] / (8 * reach)).clamp(min=1e-13)
        move = _solve(scaling, point, reg, wanted - held, damping).clamp(-reach, reach)
        trial = _evaluate(scaling, scaling.columns.project(point.g + reg * move), reg)
        noise = VALUE_NOISE * UNIT * (dot(point.plan.sum(2), point.f.abs()) + point.value.abs())
        flat = (trial.value >= point.value - noise) & (trial.error < point.error)
        better = ((trial.value > point.value + noise) | flat) & (point.estimate > goal)
        point = choose(better, trial, point)
        reach = where(
            better, torch.minimum(3 * reach, 8 * move.abs().amax(-1, keepdim=True) + _FIRST_REACH), reach / 4
        )
    return Polished(point.g, steps)


def extrapolate(scaling: Scaling, g: Tensor, temperature: Tensor) -> Tensor:
    """Follow the potentials' tangent down to `reg = 0`. Once the support has settled, that is exact."""
    reg = temperature[:, None]
    point = _evaluate(scaling, g, reg)
    row_sums = point.plan.sum(2, keepdim=True)
    exponent = (safe_log(point.plan) - scaling.reference[:, None].clamp(min=-800)) * point.plan
    centred = exponent - point.plan * exponent.sum(2, keepdim=True) / row_sums.clamp(min=1e-300)
    damping = 1e-13 if isinstance(scaling.columns, Penalised) else 1e-9
    return scaling.columns.project(g - reg * _solve(scaling, point, reg, centred.sum(1), damping))


def _evaluate(scaling: Scaling, g: Tensor, reg: Tensor) -> _Point:
    gibbs = scaling.gibbs(g, reg)
    assert isinstance(gibbs, DenseGibbs)
    f, row_sums = scaling.rows.respond(-reg * gibbs.log_norm, reg)
    plan = gibbs.plan(row_sums)
    sums = plan.sum(1)
    residual = scaling.residual(g, sums, reg, DOUBLE.negligible * scaling.mass)
    estimate = scaling.columns.estimate(g, sums, residual, scaling.gap_per_error(reg[:, 0]))
    error = residual.sum(-1) / (sums.sum(-1) + 1e-300)
    return _Point(g, f, plan, scaling.dual_value(g, f, row_sums, reg), error, estimate)


def _solve(scaling: Scaling, point: _Point, reg: Tensor, rhs: Tensor, damping: Tensor | float) -> Tensor:
    rows, columns = scaling.rows, scaling.columns
    row_sums, sums = point.plan.sum(2), point.plan.sum(1)
    wanted, held = columns.balance(point.g, sums)
    pushed = point.g + reg * (wanted - held).sign()
    system = System(
        point.plan,
        rows.diagonal(row_sums, reg),
        sums + reg * columns.curvature(point.g) + 1e-3 * damping * rhs.abs(),
        damping,
        scaling.settings._replace(on_fail="ignore"),
        pooled=rows.pooled(point.f),
        free=(columns.project(pushed) != point.g) | (pushed == point.g),
        most_factorised=LARGEST_FACTORISED_SIDE,
    )
    return system.solve(torch.zeros_like(row_sums), rhs)[1].nan_to_num(0.0, 0.0, 0.0)
