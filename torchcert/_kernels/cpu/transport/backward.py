"""The gradient in the cost through a balanced plan, by conjugate gradients on the plan itself.

With `W` the loss's slope in the plan, it is `P * (u + v - W) / reg`, where `u` and `v` solve the system of
`_problems/scaling/system.py` for the sums of `P * W`.
"""

import math
import operator
from typing import NamedTuple

from ...staging import F32, F64, Kind, Run, Value, Variable, constant, fma, repeat_while, select, sqrt
from ...tasks import PlanGradient, PlanSeeds
from ..batches import Batch
from ..endings import is_usual
from ..layouts import Array, Layout
from ..matrices import Matrix, written_rows

_GOALS = {F32: 1e-11, F64: 1e-24}
"""For the squared residual, over `<P, W^2>`."""

_DAMPING = {F32: 3e-7, F64: 1e-14}
"""Balanced plans leave a constant undetermined, and rounding could turn its eigenvalue negative."""


class _Sums(NamedTuple):
    rows: Array
    columns: Array
    on_rows: Array
    on_columns: Array
    """Those of `P * W`."""
    energy: Value
    weighted_norm: Value
    slope_norm: Value


def pull_back(
    run: Run, batch: Batch, seeds: PlanSeeds, out: PlanGradient, layout_type: type[Layout], kind: Kind
) -> None:
    layout = layout_type(run)
    for _ in layout.instances(batch.first, batch.end):
        rows, columns = layout.axis(batch.n).band(), layout.axis(batch.m)
        plan, slope = Matrix.given(seeds.plan, rows, columns), Matrix.given(seeds.on_plan, rows, columns)
        sums = _add_up(plan, slope)
        u, v, solved = _adjoint(plan, sums, batch.budget, kind)
        per_reg, on_value = 1 / layout.read(seeds.reg), layout.read_optional(seeds.on_value, 0.0)
        squares, steepness, mass = Variable(constant(0.0).spread()), per_reg.to(kind), rows.sum(sums.rows)
        for i, written in written_rows(out.cost, rows, columns):
            entries, slopes, shift = plan.row(i), slope.row(i), fma(u[i], per_reg, on_value).to(kind)
            for j in plan.blocks():
                written[j] = gradient = j.keep(entries[j] * fma(v[j] - slopes[j], steepness, shift))
                squares.value = fma(gradient.to(F64), gradient, squares.value)
        is_in_range = (sums.energy == 0) | (
            is_usual(sums.energy / mass) & is_usual(sums.energy * mass) & is_usual(per_reg)
        )
        layout.write(
            out.norm, select(solved & is_in_range, sqrt(plan.result(squares.value, operator.add)), math.nan)
        )
        layout.write(out.weighted_norm, sums.weighted_norm)
        layout.write(out.slope_norm, sums.slope_norm)
        layout.write(out.mass, mass)


def _add_up(plan: Matrix, slope: Matrix) -> _Sums:
    rows, columns, fold = plan.rows, plan.columns, plan.rows.layout.fold
    row_sums, on_rows, column_sums, on_columns = (
        rows.map(0.0),
        rows.map(0.0),
        columns.map(0.0),
        columns.map(0.0),
    )
    energy, weighted_squares, squares = (Variable(constant(0.0).spread()) for _ in range(3))
    for i in rows.entries():
        mass, moment = (Variable(constant(0.0).spread()) for _ in range(2))
        for j in plan.blocks():
            entries, slopes = plan.row(i)[j].to(F64), slope.row(i)[j].to(F64)
            weighted = entries * slopes
            mass.value, moment.value = mass.value + entries, moment.value + weighted
            column_sums[j], on_columns[j] = column_sums[j] + entries, on_columns[j] + weighted
            energy.value, squares.value = (
                fma(weighted, slopes, energy.value),
                fma(slopes, slopes, squares.value),
            )
            weighted_squares.value = fma(weighted, weighted, weighted_squares.value)
        row_sums[i], on_rows[i] = fold(mass.value, operator.add), fold(moment.value, operator.add)
    column_sums.combine_over_team(operator.add)
    on_columns.combine_over_team(operator.add)
    totals = [plan.result(lanes.value, operator.add) for lanes in (energy, weighted_squares, squares)]
    return _Sums(row_sums, column_sums, on_rows, on_columns, totals[0], sqrt(totals[1]), sqrt(totals[2]))


def _adjoint(plan: Matrix, sums: _Sums, budget: Value, kind: Kind) -> tuple[Array, Array, Value]:
    """`u`, `v`, and whether they were found. The rows are eliminated."""
    rows, columns, goal = plan.rows, plan.columns, _GOALS[kind] * sums.energy
    per_row, per_column = (
        own.axis.map(lambda k: select(own[k] > 1e-35, 1 / own[k], 0.0)) for own in (sums.rows, sums.columns)
    )
    image, v = columns.array(), columns.map(0.0)
    plan.combine(lambda i: sums.on_rows[i] * per_row[i], image)
    residual = columns.map(lambda j: sums.on_columns[j] - image[j])
    direction = columns.map(lambda j: residual[j] * per_column[j], kind)
    state = rows.layout.state(size=columns.sum(lambda j: residual[j] * residual[j] * per_column[j]), steps=0)
    for _ in repeat_while(lambda: (state.size > goal) & (state.steps < budget)):
        plan.sweep(direction, lambda i, product: product * per_row[i], image)
        image.fill(lambda j: (1 + _DAMPING[kind]) * sums.columns[j] * direction[j] - image[j])
        length = state.size / columns.sum(lambda j: direction[j] * image[j])
        for j in columns.blocks():
            v[j], residual[j] = fma(direction[j], length, v[j]), fma(image[j], -length, residual[j])
        size = columns.sum(lambda j: residual[j] * residual[j] * per_column[j])
        carry = size / state.size
        direction.fill(lambda j: fma(direction[j], carry, residual[j] * per_column[j]))
        state.size, state.steps = size, state.steps + 1
    narrow, products = columns.map(v, kind), rows.array(kind)
    plan.times(narrow, products)
    return rows.map(lambda i: (sums.on_rows[i] - products[i]) * per_row[i]), narrow, state.size <= goal
