"""The central path of a game without temperatures, with the steps of `_problems/tree/newton.py`."""

import math
from typing import NamedTuple

import numpy as np

from ..compiling import entry, step
from ..sparse import elimination
from .replies import Tree, normalise_weights, spread_down

_STEPS, _PASSES = 80, 2


class Conditions(NamedTuple):
    """Those of `_problems/tree/conditions.py`."""

    first: np.ndarray
    second: np.ndarray
    links: np.ndarray
    chance: np.ndarray
    centre: np.ndarray
    """The unknowns at which the path starts."""
    matrix: elimination.Matrix
    shape: elimination.Shape
    damping: float
    rigid: float


@entry
def approach(
    rows: Tree,
    cols: Tree,
    own: Conditions,
    barrier: float,
    entries: np.ndarray,
    row_sides: np.ndarray,
    col_sides: np.ndarray,
    steps: np.ndarray,
) -> None:
    """Write the plans at so small a barrier first among the sides, for the instances whose `steps` are 0."""
    n, count, size = row_sides.shape[2], row_sides.shape[2] + col_sides.shape[2], len(own.centre)
    values, factor = np.empty(len(own.first)), np.empty(len(own.shape.rows) + size)
    for k in range(len(entries)):
        if steps[k] != 0:
            continue
        unknowns, slack, damping = own.centre.copy(), np.empty(count), np.zeros(count)
        for place in range(len(values)):
            is_leaf = place < len(own.chance)
            values[place] = entries[k, place] if is_leaf else own.links[place - len(own.chance)]
            if is_leaf:
                stake = own.damping * (
                    min(abs(values[place]), own.chance[place]) + 1e-6 * own.chance[place] + 1e-20
                )
                damping[own.first[place]] += stake
                damping[own.second[place]] += stake
        for s in range(count):
            slack[s] = 0.0 if s == 0 or s == n else 1 / count / unknowns[s]
        while steps[k] < _STEPS and _products(unknowns, slack) > barrier:
            steps[k] += 1
            if not _step(own, values, factor, damping, n, unknowns, slack):
                break
        for tree, weights, plan in (
            (rows, unknowns[:n], row_sides[k, 0]),
            (cols, unknowns[n:count], col_sides[k, 0]),
        ):
            normalise_weights(tree, weights, weights)
            spread_down(tree, weights, plan)


@step
def _step(
    own: Conditions,
    values: np.ndarray,
    factor: np.ndarray,
    damping: np.ndarray,
    n: int,
    unknowns: np.ndarray,
    slack: np.ndarray,
) -> bool:
    """Mehrotra's predictor and corrector. It takes no step that is not finite, and says so."""
    count, size = len(slack), len(unknowns)
    diagonal, residual, change, pull, moved = (
        np.zeros(size),
        np.zeros(size),
        np.empty(size),
        np.zeros(count),
        np.empty(count),
    )
    for s in range(count):
        stiffness = own.rigid if s == 0 or s == n else slack[s] / unknowns[s] + damping[s]
        diagonal[s] = -stiffness if s < n else stiffness
    for place in range(len(values)):
        residual[own.first[place]] -= values[place] * unknowns[own.second[place]]
        residual[own.second[place]] -= values[place] * unknowns[own.first[place]]
    elimination.factorise_one(own.matrix, own.shape, diagonal, values, factor)
    barrier, length = _products(unknowns, slack), 0.0
    for is_guess in True, False:
        for s in range(size):
            change[s] = residual[s] + (0.0 if s >= count else -pull[s] if s < n else pull[s])
        elimination.solve_one(
            own.matrix, own.shape, diagonal, values, factor, change, 1 if is_guess else _PASSES
        )
        steepest, left = 0.99, 0.0
        for s in range(count):
            moved[s] = pull[s] - slack[s] - slack[s] * change[s] / unknowns[s]
            steepest = max(steepest, -change[s] / unknowns[s], -moved[s] / (slack[s] + 1e-300))
        length = 0.99 / steepest
        for s in range(count):
            left += (unknowns[s] + length * change[s]) * (slack[s] + length * moved[s])
        if not math.isfinite(left):
            return False
        target = min(max((left / barrier) ** 3, 1e-3), 1.0) * barrier / count
        for s in range(count if is_guess else 0):
            pull[s] = 0.0 if s == 0 or s == n else (target - length * change[s] * moved[s]) / unknowns[s]
    for s in range(size):
        unknowns[s] += length * change[s]
    for s in range(count):
        slack[s] += length * moved[s]
    return True


@step
def _products(unknowns: np.ndarray, slack: np.ndarray) -> float:
    total = 0.0
    for s in range(len(slack)):
        total += unknowns[s] * slack[s]
    return total
