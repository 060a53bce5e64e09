"""The gradient in the cost through a balanced plan, by conjugate gradients.

With `W` the loss's slope in the plan, it is `P * (u + v - W) / reg`, where `u` and `v` solve the system of
`_problems/scaling/system.py` for the sums of `P * W`.
"""

import math
import operator
from typing import NamedTuple

from ...._core.tuning import DWARFING_POTENTIALS, SHIFT_SHARE
from ...staging import (
    F32,
    F64,
    Buffer,
    Kind,
    Run,
    Value,
    Variable,
    clamp,
    constant,
    exp_in_range,
    fma,
    larger,
    repeat_while,
    select,
    smaller,
    sqrt,
)
from ...tasks import PlanGradient, PlanSeeds
from ..batches import Batch
from ..endings import is_usual
from ..layouts import Array, Axis, Layout
from ..matrices import Matrix, written_rows
from ..precision import safe_log

_GOALS = {F32: 1e-11, F64: 1e-24}
"""For the squared residual, over `<P, W^2>`."""

_DAMPING = {F32: 3e-7, F64: 1e-14}
"""Balanced plans leave a constant undetermined, and rounding could turn its eigenvalue negative."""

_LEAST_LOG = {F32: -87.0, F64: -700.0}


class _Sums(NamedTuple):
    rows: Array
    columns: Array
    on_rows: Array
    on_columns: Array
    """Those of `P * W`."""
    energy: Value
    weighted_norm: Value


def pull_back(
    run: Run, batch: Batch, seeds: PlanSeeds, out: PlanGradient, layout_type: type[Layout], kind: Kind
) -> None:
    layout = layout_type(run)
    for _ in layout.instances(batch.first, batch.end):
        rows, columns = layout.axis(batch.n).band(), layout.axis(batch.m)
        plan, slope = _gibbs_plan(seeds, rows, columns, kind), Matrix.given(seeds.on_plan, rows, columns)
        sums = _add_up(plan, slope)
        u, v, solved = _adjoint(plan, sums, batch.budget, kind)
        per_reg, on_value = 1 / layout.read(seeds.reg), layout.read_optional(seeds.on_value, 0.0)
        squares, shifts = (Variable(constant(0.0).spread()) for _ in range(2))
        steepness, mass = per_reg.to(kind), rows.sum(sums.rows)
        for i, written in written_rows(out.cost, rows, columns):
            entries, slopes, shift = plan.row(i), slope.row(i), fma(u[i], per_reg, on_value).to(kind)
            for j in plan.blocks():
                written[j] = gradient = j.keep(entries[j] * fma(v[j] - slopes[j], steepness, shift))
                squares.value = fma(gradient.to(F64), gradient, squares.value)
                shifted = entries[j].to(F64) * u[i]
                shifts.value = fma(shifted, shifted, shifts.value)
        is_in_range = (sums.energy == 0) | (
            is_usual(sums.energy / mass) & is_usual(sums.energy * mass) & is_usual(per_reg)
        )
        norm, of_shifts = (sqrt(plan.result(lanes.value, operator.add)) for lanes in (squares, shifts))
        terms = per_reg * larger(sums.weighted_norm, SHIFT_SHARE * of_shifts)
        survival = select(terms > 0, norm / terms, 1.0)
        layout.write(out.survival, select(solved & is_in_range, survival, math.nan))


def _gibbs_plan(seeds: PlanSeeds, rows: Axis, columns: Axis, kind: Kind) -> Matrix:
    """The plan of the potentials. A loss may weigh the far pairs heavily, where the repair has put mass."""
    per_reg, least = 1 / rows.layout.read(seeds.reg), _LEAST_LOG[kind]

    def logs(axis: Axis, potentials: Buffer, weights: Buffer) -> tuple[Array, Value]:
        potential, weight = axis.reader(potentials), axis.read(weights)
        exponents = axis.map(lambda k: select(weight[k] > 0, potential(k) * per_reg, 0.0))
        return axis.map(lambda k: exponents[k] + safe_log(weight[k])), axis.max(lambda k: abs(exponents[k]))

    (of_rows, row_size), (of_columns, column_size) = (
        logs(rows, seeds.f, seeds.a),
        logs(columns, seeds.g, seeds.b),
    )
    has_digits = larger(row_size, column_size) < DWARFING_POTENTIALS
    cost, repaired = Matrix.given(seeds.cost, rows, columns), Matrix.given(seeds.plan, rows, columns)
    gibbs = Matrix.scratch(rows, columns, kind)
    for i in rows.entries():
        costs, stored, written, own = cost.row(i), repaired.row(i), gibbs.row(i), of_rows[i]
        for j in cost.blocks():
            exponent, entry = fma(costs[j].to(F64), -per_reg, own + of_columns[j]).to(kind), stored[j]
            fresh = exp_in_range(clamp(exponent, least, -least))
            fresh = select(exponent > least, fresh, smaller(fresh, entry))
            written[j] = j.keep(select(has_digits & (entry > 0), fresh, entry))
    return gibbs


def _add_up(plan: Matrix, slope: Matrix) -> _Sums:
    rows, columns, fold = plan.rows, plan.columns, plan.rows.layout.fold
    row_sums, on_rows, column_sums, on_columns = (
        rows.map(0.0),
        rows.map(0.0),
        columns.map(0.0),
        columns.map(0.0),
    )
    energy, squares = (Variable(constant(0.0).spread()) for _ in range(2))
    for i in rows.entries():
        mass, moment = (Variable(constant(0.0).spread()) for _ in range(2))
        for j in plan.blocks():
            entries, slopes = plan.row(i)[j].to(F64), slope.row(i)[j].to(F64)
            weighted = entries * slopes
            mass.value, moment.value = mass.value + entries, moment.value + weighted
            column_sums[j], on_columns[j] = column_sums[j] + entries, on_columns[j] + weighted
            energy.value = fma(weighted, slopes, energy.value)
            squares.value = fma(weighted, weighted, squares.value)
        row_sums[i], on_rows[i] = fold(mass.value, operator.add), fold(moment.value, operator.add)
    column_sums.combine_over_team(operator.add)
    on_columns.combine_over_team(operator.add)
    totals = [plan.result(lanes.value, operator.add) for lanes in (energy, squares)]
    return _Sums(row_sums, column_sums, on_rows, on_columns, totals[0], sqrt(totals[1]))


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
