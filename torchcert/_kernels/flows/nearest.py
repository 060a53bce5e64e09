"""Pricing between clouds in few dimensions, by a k-d tree over one of them.

A cell's bound allows for its own rounding and that of its points' costs. The search therefore finds what a
pass over all pairs would, and a certificate may rest on it.
"""

import math
from typing import NamedTuple

import numpy as np

from ..compiling import entry, inner_step, step
from .arcs import Shortlists, cheapest_only, offer

LEAF = 64

_ROUNDING = 32 * 2.0**-53
_ABSENT = 1e200
"""An `extra` beyond this is that of a point without weight."""


class Cells(NamedTuple):
    """A heap: cell `c` has the halves `2 c` and `2 c + 1`, and the last half of the cells are leaves."""

    centre: np.ndarray
    reach: np.ndarray
    """Half the width along each axis."""
    slope: np.ndarray
    least: np.ndarray
    """A plane under the points' `extra`, plus the part of a squared distance that is not linear.

    Where mass moves far, that slope all but cancels the cost's, so a constant would rule out few cells.
    """


def find_nearest(
    points: np.ndarray, others: np.ndarray, extra: np.ndarray, is_root: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Each point's least cost plus `extra`, and the one of the `others` that gives it."""
    lists = cheapest_only(len(points))
    list_nearest(points, 0, others, 0, extra, is_root, lists)
    return lists.rank[:, 0], lists.partner[:, 0]


@entry
def list_nearest(
    points: np.ndarray,
    first: int,
    others: np.ndarray,
    first_other: int,
    extra: np.ndarray,
    is_root: bool,
    lists: Shortlists,
) -> None:
    """Offer each point, from node `first` on, the `others` with the least cost plus `extra`.

    It is quick if those are in the order of `spatial_order`.
    """
    cells, last = _cells(others, extra, is_root), lists.rank.shape[1] - 1
    axes, costs = _by_axes(others, extra), np.zeros(LEAF)
    leaves, stack, bounds = len(cells.least) // 2, np.zeros(128, np.int64), np.zeros(128)
    for i in range(len(points)):
        stack[0], bounds[0], depth, limit = 1, -math.inf, 1, lists.rank[first + i, last]
        while depth:
            depth -= 1
            cell = stack[depth]
            if bounds[depth] >= limit:
                continue
            if cell < leaves:
                left, right = (
                    _bound(cells, 2 * cell, points, i, is_root),
                    _bound(cells, 2 * cell + 1, points, i, is_root),
                )
                stack[depth], bounds[depth] = 2 * cell + (left <= right), max(left, right)
                stack[depth + 1], bounds[depth + 1] = 2 * cell + (left > right), min(left, right)
                depth += 2
                continue
            start = (cell - leaves) * LEAF
            if _rank_leaf(axes, start, points, i, is_root, costs, limit):
                for k in range(min(LEAF, len(others) - start)):
                    if costs[k] + extra[start + k] < limit:
                        offer(
                            lists, first + i, first_other + start + k, costs[k] + extra[start + k], costs[k]
                        )
                        limit = lists.rank[first + i, last]


@step
def _by_axes(points: np.ndarray, extra: np.ndarray) -> np.ndarray:
    """With `extra` as one more, and filled up to whole leaves, for the vector instructions."""
    axes = np.full((points.shape[1] + 1, len(points) + LEAF), math.inf)
    for j in range(len(points)):
        axes[-1, j] = extra[j]
        for axis in range(points.shape[1]):
            axes[axis, j] = points[j, axis]
    return axes


@inner_step
def _rank_leaf(
    axes: np.ndarray, start: int, points: np.ndarray, i: int, is_root: bool, costs: np.ndarray, limit: float
) -> bool:
    """Writes the leaf's `costs`, and returns whether any beats the `limit`."""
    for k in range(LEAF):
        costs[k] = 0.0
    for axis in range(points.shape[1]):
        own, along = points[i, axis], axes[axis, start:]
        for k in range(len(costs)):
            costs[k] += (own - along[k]) ** 2
    for k in range(len(costs) * is_root):
        costs[k] = math.sqrt(costs[k])
    beaten, extra = 0, axes[-1, start:]
    for k in range(len(costs)):
        beaten += costs[k] + extra[k] < limit
    return beaten > 0


@step
def _cells(points: np.ndarray, extra: np.ndarray, is_root: bool) -> Cells:
    leaves, dims = 1, points.shape[1]
    while leaves * LEAF < len(points):
        leaves *= 2
    shape = 2 * leaves, dims
    cells, moments = (
        Cells(np.zeros(shape), np.zeros(shape), np.zeros(shape), np.zeros(2 * leaves)),
        np.zeros((dims + 2, dims + 2)),
    )
    level, length = 1, leaves * LEAF
    for cell in range(1, 2 * leaves):
        if cell == 2 * level:
            level, length = cell, length // 2
        first = min((cell - level) * length, len(points))
        _fit(cells, cell, points[first : first + length], extra[first : first + length], is_root, moments)
    return cells


@inner_step
def _fit(
    cells: Cells, cell: int, points: np.ndarray, extra: np.ndarray, is_root: bool, moments: np.ndarray
) -> None:
    """The slope is that of least squares, by elimination. Any would give a true bound."""
    centre, reach, slope, dims = cells.centre[cell], cells.reach[cell], cells.slope[cell], points.shape[1]
    for axis in range(dims):
        low, high = math.inf, -math.inf
        for j in range(len(points)):
            if extra[j] < _ABSENT:
                low, high = min(low, points[j, axis]), max(high, points[j, axis])
        if low <= high:
            centre[axis] = (low + high) / 2
            reach[axis] = max(high - centre[axis], centre[axis] - low)
    moments.fill(0.0)
    terms = moments[dims + 1]  # a constant, the offsets from the centre, and what is fitted
    for j in range(0, len(points), 1 + len(points) // 24):
        terms[0], terms[dims + 1] = 1.0, extra[j]
        for axis in range(dims):
            terms[1 + axis] = points[j, axis] - centre[axis]
            terms[dims + 1] += 0.0 if is_root else terms[1 + axis] ** 2
        for row in range((dims + 1) * (extra[j] < _ABSENT)):
            for column in range(dims + 2):
                moments[row, column] += terms[row] * terms[column]
    for pivot in range(dims + 1):
        moments[pivot, pivot] += 1e-9 * reach[pivot - 1] ** 2 * (pivot > 0) + 1e-300
        for row in range(dims + 1):
            share = moments[row, pivot] / moments[pivot, pivot] * (row != pivot)
            for column in range(dims + 2):
                moments[row, column] -= share * moments[pivot, column]
    for axis in range(dims):
        fitted = moments[1 + axis, dims + 1] / moments[1 + axis, 1 + axis]
        slope[axis] = fitted if abs(fitted) < 1e100 else 0.0
    cells.least[cell] = math.inf
    for j in range(len(points)):
        own, size = extra[j], abs(extra[j])
        for axis in range(dims):
            offset = points[j, axis] - centre[axis]
            bend = 0.0 if is_root else offset**2
            own, size = own + bend - slope[axis] * offset, size + bend + abs(slope[axis] * offset)
        if extra[j] < _ABSENT:
            cells.least[cell] = min(cells.least[cell], own - _ROUNDING * size)


@inner_step
def _bound(cells: Cells, cell: int, points: np.ndarray, i: int, is_root: bool) -> float:
    """The cost is convex, so it lies above its tangent at the cell's centre."""
    cost = 0.0
    for axis in range(points.shape[1]):
        cost += (cells.centre[cell, axis] - points[i, axis]) ** 2
    cost = math.sqrt(cost) if is_root else cost
    steepness = 2.0 if not is_root else 1 / cost if cost > 1e-140 else 0.0
    bound = cost - _ROUNDING * cost - 1e-140 * is_root
    for axis in range(points.shape[1]):
        tangent, slope = steepness * (cells.centre[cell, axis] - points[i, axis]), cells.slope[cell, axis]
        bound -= (abs(tangent + slope) + _ROUNDING * (abs(tangent) + abs(slope))) * cells.reach[cell, axis]
    return bound + cells.least[cell]
