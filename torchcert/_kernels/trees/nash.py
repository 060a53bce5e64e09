"""The intake and the certifier of a whole call without temperatures; see `_problems/tree/certifier.py`."""

import math
from typing import NamedTuple

import numpy as np

from ..compiling import entry, step
from .replies import Tree, multiply, normalise_weights, spread_down

VALUE, LOWER, UPPER, GAP, TOL, EXPLOITABILITY, SCALE, IS_DONE = range(8)
"""The numbers that an instance gets. `TOL` starts as the caller's, which is NaN for the default."""


_UNREACHED = 1e-20


class Allowances(NamedTuple):
    """They are passed in, so that no cache holds them."""

    sequence: float
    """The rounding of a sequence's total, that of one operation, and that of the default tolerance."""
    operation: float
    tolerance: float
    output: float
    """The unit roundoff of the working dtype."""
    far_payoff: float


@entry
def take_in(chance: np.ndarray, payoffs: np.ndarray, entries: np.ndarray, numbers: np.ndarray) -> None:
    """The `entries` are for payoffs of unit range about their median. The scale is 0 if they are unusual."""
    for k in range(len(entries)):
        own, low, high, total = payoffs[k], math.inf, -math.inf, 0.0
        for payoff in own:
            low, high, total = min(low, payoff), max(high, payoff), total + abs(payoff)
        numbers[k, SCALE] = high - low if total < 1e30 and high - low > 1e-30 else 0.0
        centre = _median(own, low, high) if numbers[k, SCALE] else 0.0
        for leaf in range(len(own)):
            entries[k, leaf] = (
                chance[leaf] * (own[leaf] - centre) / (high - low) if numbers[k, SCALE] else 0.0
            )


@step
def _median(payoffs: np.ndarray, low: float, high: float) -> float:
    """A payoff near it, by bisection."""
    for _ in range(12):
        middle, count = (low + high) / 2, 0
        for payoff in payoffs:
            count += payoff <= middle
        low, high = (low, middle) if 2 * count >= len(payoffs) else (middle, high)
    nearest = -math.inf
    for payoff in payoffs:
        nearest = max(nearest, payoff if payoff <= high else -math.inf)
    return nearest


@entry
def certify(
    rows: Tree,
    cols: Tree,
    chance: np.ndarray,
    allowances: Allowances,
    payoffs: np.ndarray,
    row_sides: np.ndarray,
    col_sides: np.ndarray,
    row_found: np.ndarray,
    col_found: np.ndarray,
    numbers: np.ndarray,
) -> None:
    """From plans to what is found: a plan, and a policy in the working dtype, which the bounds are of."""
    for k in range(len(payoffs)):
        own, scale, entries = numbers[k], numbers[k, SCALE], chance * payoffs[k]
        row, col = np.empty(row_found.shape[2]), np.empty(col_found.shape[2])
        row_policy, col_policy, exact_gap = np.empty(len(row)), np.empty(len(col)), 0.0
        for is_rounded in False, True:
            for tree, weights, found, policy, plan in (
                (rows, row_sides[k, 0], row_found[k], row_policy, row),
                (cols, col_sides[k, 0], col_found[k], col_policy, col),
            ):
                for s in range(len(plan)):
                    found[1, s] = policy[s] if is_rounded else 0.0
                    plan[s] = found[1, s] if is_rounded else weights[s]
                normalise_weights(tree, plan, policy)
                spread_down(tree, policy, plan)
                for s in range(len(plan)):
                    found[0, s] = plan[s]
            upper, row_best, own[VALUE] = _best_reply(rows, cols, entries, 1.0, row, col, allowances)
            ceiling, col_best, _ = _best_reply(cols, rows, entries, -1.0, col, row, allowances)
            own[LOWER], own[UPPER], own[GAP] = -ceiling, upper, upper + ceiling
            own[EXPLOITABILITY], exact_gap = (
                max(row_best + col_best, 0.0),
                exact_gap if is_rounded else own[GAP],
            )
        largest, least, played = _sizes(rows, cols, chance, payoffs[k], row, col)
        exact = allowances.tolerance * largest + 4 * (own[GAP] - row_best - col_best)
        is_accurate = not math.isnan(own[TOL]) or exact_gap <= exact
        if math.isnan(own[TOL]):
            own[TOL] = exact + 4 * allowances.output * (scale + largest)
        is_ordinary = scale > 0 and scale <= allowances.far_payoff * max(least, played)
        own[IS_DONE] = is_ordinary and is_accurate and own[GAP] <= own[TOL]


@step
def _best_reply(
    own: Tree,
    other: Tree,
    entries: np.ndarray,
    sign: float,
    plan: np.ndarray,
    others: np.ndarray,
    allowances: Allowances,
) -> tuple[float, float, float]:
    """What it gets, rounded up and as computed, and what `plan` gets."""
    gains, bounds, expected, underflow = np.empty(len(plan)), np.zeros(len(plan)), 0.0, 1e-260
    multiply(entries, own, other, others, sign, gains)
    for leaf in range(len(entries)):
        bounds[own.places[leaf]] += abs(entries[leaf]) * others[other.places[leaf]]
    for s in range(len(plan)):
        bounds[s], expected = gains[s] + allowances.sequence * bounds[s], expected + plan[s] * gains[s]
    for infoset in range(len(own.parents) - 1, -1, -1):
        top, bound = -math.inf, -math.inf
        for s in range(own.starts[infoset], own.starts[infoset + 1]):
            top, bound = max(top, gains[s]), max(bound, bounds[s])
        gains[own.parents[infoset]] += top
        bounds[own.parents[infoset]] += bound + allowances.sequence * abs(bound)
    return bounds[0] + allowances.operation * abs(bounds[0]) + underflow, gains[0], expected


@step
def _sizes(
    rows: Tree, cols: Tree, chance: np.ndarray, payoffs: np.ndarray, row: np.ndarray, col: np.ndarray
) -> tuple[float, float, float]:
    """The largest payoff; and from the one nearest 0, the least distance and the mean one in play."""
    largest, centre, least, played = 0.0, math.inf, math.inf, 0.0
    for payoff in payoffs:
        largest, centre = max(largest, abs(payoff)), payoff if abs(payoff) < abs(centre) else centre
    for leaf in range(len(payoffs)):
        distance = abs(payoffs[leaf] - centre)
        least = min(least, distance if distance > 0 else math.inf)
        played += distance * chance[leaf] * row[rows.places[leaf]] * col[cols.places[leaf]]
    return largest, least, played


@entry
def as_plans(tree: Tree, given: np.ndarray) -> np.ndarray:
    """From a policy and the cotangents of its plan and of itself, to the plan and its one cotangent."""
    found, policy = np.zeros((len(given), 2, given.shape[2])), np.empty(given.shape[2])
    for k in range(len(given)):
        plan, on_plan, on_policy = found[k, 0], found[k, 1], given[k, 2]
        normalise_weights(tree, given[k, 0], policy)
        spread_down(tree, policy, plan)
        on_plan[0] = given[k, 1, 0]
        for infoset in range(len(tree.parents)):
            actions, reach, mean = (
                range(tree.starts[infoset], tree.starts[infoset + 1]),
                plan[tree.parents[infoset]],
                0.0,
            )
            for s in actions:
                mean += policy[s] * on_policy[s]
            for s in actions:
                on_plan[s] = given[k, 1, s] + ((on_policy[s] - mean) / reach if reach > _UNREACHED else 0.0)
    return found


@entry
def pull_back(
    rows: Tree,
    cols: Tree,
    chance: np.ndarray,
    far_payoff: float,
    payoffs: np.ndarray,
    row_plans: np.ndarray,
    col_plans: np.ndarray,
    row_changes: np.ndarray,
    col_changes: np.ndarray,
    numbers: np.ndarray,
    on_value: np.ndarray,
    gradient: np.ndarray,
) -> None:
    for k in range(len(payoffs)):
        row, col, scale = row_plans[k, 0], col_plans[k, 0], numbers[k, SCALE]
        _, least, played = _sizes(rows, cols, chance, payoffs[k], row, col)
        numbers[k, IS_DONE] = scale > 0 and scale <= far_payoff * max(least, played)
        for leaf in range(len(chance)):
            i, j = rows.places[leaf], cols.places[leaf]
            moved = (row_changes[k, 1, i] * col[j] + row[i] * col_changes[k, 1, j]) / scale
            gradient[k, leaf] = chance[leaf] * (on_value[k] * row[i] * col[j] + moved)
