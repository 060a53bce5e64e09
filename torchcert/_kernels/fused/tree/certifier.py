"""The bounds of `_problems/tree/certifier.py`, for two temperatures."""

from typing import NamedTuple

from ...._core.numerics import roundoff
from ...staging import Value, constant, fma, log
from ..endings import Bounds
from ..layouts import Array
from ..precision import safe_log, sum_error
from .passes import Actions, Side, highest, total

_UNDERFLOW = 1e-260


class _Guarantee(NamedTuple):
    best: Value
    """What the player's best reply gets, rounded up."""
    plain_best: Value
    """The same without the temperature."""
    expected: Value
    bonus: Value
    bonus_error: Value
    terms: Value


def certify(
    sides: tuple[Side, Side], policies: tuple[Array, Array], plans: tuple[Array, Array], error: Value
) -> tuple[Bounds, Value]:
    """Also the exploitability. `error` is the relative one of a sequence's total."""
    row, col = (_guarantee(sides[k], policies[k], plans[k], plans[1 - k], error) for k in range(2))
    upper = row.best - col.bonus + col.bonus_error + roundoff(0) * abs(row.best)
    lower = row.bonus - col.best - row.bonus_error - roundoff(0) * abs(col.best)
    allowance = 4 * error * row.terms + row.bonus_error + col.bonus_error
    return Bounds(
        row.expected + row.bonus - col.bonus, lower, upper, allowance
    ), row.plain_best + col.plain_best


def _guarantee(side: Side, policy: Array, plan: Array, others: Array, error: Value) -> _Guarantee:
    axis, heat = side.sequences, side.temperature
    side.take_payoffs(0.0)
    gains, sizes = side.multiply(others, axis.array()), side.multiply(others, axis.array(), abs)
    bonus = -heat * axis.sum(lambda s: plan[s] * safe_log(policy[s]))
    bonus_error = (error + 2 * sum_error(axis.depth())) * bonus + error * heat * axis.sum(plan) + _UNDERFLOW

    def rounded_up(actions: Actions, totals: Array) -> Value:
        top, mass = side.soft_parts(actions, totals)
        value = top + heat * log(mass)
        return value + error * (abs(value) + heat * (1 + total(actions(), lambda _: constant(1.0))))

    best = side.gather_up(axis.map(lambda s: fma(error, sizes[s], gains[s])), rounded_up)
    expected, terms = (axis.sum(lambda s: plan[s] * own[s]) for own in (gains, sizes))
    return _Guarantee(best, side.gather_up(gains, highest), expected, bonus, bonus_error, terms)
