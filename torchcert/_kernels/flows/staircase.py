"""Transport between sorted points on a line, where the north-west corner rule gives an optimal vertex."""

import math

import numpy as np

from ..compiling import entry, inner_step, step
from .doubled import plus, quotient, times, total
from .forest import Edges

_UNIT = 2.0**-53


@step
def _climb(a: np.ndarray, b: np.ndarray, rows: np.ndarray, columns: np.ndarray, edges: Edges) -> int:
    """Through the points in these orders, which all have weight. Each edge reaches one new point.

    It rescales `b` and subtracts in twice the precision, so that next to no mass crosses a gap between
    clusters by rounding. It comes from both ends, so that light tails keep their digits. Returns the edges.
    """
    mass = total(a)
    scale, supply, demand = quotient(mass, total(b)), np.zeros((len(a), 2)), np.zeros((len(b), 2))
    for row in rows:
        supply[row, 0] = a[row]
    for column in columns:
        demand[column, 0], demand[column, 1] = times(b[column], scale)
    i, j, last_i, last_j, way, passed = 0, 0, len(rows) - 1, len(columns) - 1, 1, 0.0
    for _ in range(len(rows) + len(columns) - 1):
        if way > 0 and 2 * passed >= mass[0]:
            i, j, last_i, last_j, way = last_i, last_j, i, j, -1
        row, column = rows[i], columns[j]
        high, low = plus((supply[row, 0], supply[row, 1]), (-demand[column, 0], -demand[column, 1]))
        is_row_spent = j == last_j or (high <= 0 and i != last_i)
        amount = supply[row, 0] if is_row_spent else demand[column, 0]
        edges.row[i + j], edges.column[i + j], edges.flow[i + j], passed = (
            row,
            column,
            amount,
            passed + amount,
        )
        supply[row, 0], supply[row, 1] = (high, low) if high > 0 else (0.0, 0.0)
        demand[column, 0], demand[column, 1] = (-high, -low) if high < 0 else (0.0, 0.0)
        i, j = i + way * is_row_spent, j + way * (not is_row_spent)
    return len(rows) + len(columns) - 1


@inner_step
def _drop_crumbs(edges: Edges, a: np.ndarray, b: np.ndarray) -> None:
    """Flows that are lost in the rounding of both their points' weights."""
    for edge in range(len(edges.flow)):
        if edges.flow[edge] < 64 * _UNIT * min(a[edges.row[edge]], b[edges.column[edge]]):
            edges.flow[edge] = 0.0


@inner_step
def _tighten(edges: Edges, costs: np.ndarray, f: np.ndarray, g: np.ndarray) -> float:
    """The potentials that make every edge tight. Returns a bound on the rounding in each."""
    row, column, error = edges.row[0], -1, 0.0
    f[row] = 0.0
    for edge in range(len(costs)):
        if edges.row[edge] == row:
            column = edges.column[edge]
            g[column] = own = costs[edge] - f[row]
        else:
            row = edges.row[edge]
            f[row] = own = costs[edge] - g[column]
        error += abs(own) + 4 * abs(costs[edge])
    return 1.01 * _UNIT * error


@step
def solve_if_sortable(cost: np.ndarray, weight: np.ndarray, g: np.ndarray, edges: Edges) -> bool:
    """For a matrix that is a convex function of the differences between points on a line.

    Any two of its columns then order the rows, and the other way round. The simplex method would be slow,
    since its tree is one long path.
    """
    (n, m), a, b = cost.shape, weight[: len(cost)], weight[len(cost) :]
    rows, columns = np.flatnonzero(a), np.flatnonzero(b)
    for _ in range(2):  # the first turn finds the ends of the line
        rows = rows[np.argsort(cost[:, columns[0]][rows] - cost[:, columns[-1]][rows])]
        columns = columns[np.argsort(cost[rows[0]][columns] - cost[rows[-1]][columns])]
    costs, f, own = np.empty(_climb(a, b, rows, columns, edges)), np.zeros(n), np.full(m, -math.inf)
    _drop_crumbs(edges, a, b)
    for edge in range(len(costs)):
        costs[edge] = cost[edges.row[edge], edges.column[edge]]
    error = _tighten(edges, costs, f, own)
    is_optimal = error <= 1e-9 * abs((costs * edges.flow[: len(costs)]).sum()) / a.sum() < math.inf
    for i in rows:
        is_optimal = is_optimal and (cost[i] - own).min() >= f[i] - 2 * error
    for j in range(m if is_optimal else 0):
        g[j] = own[j]
    for edge in range(0 if is_optimal else len(costs)):
        edges.flow[edge] = 0.0
    return is_optimal


@entry
def solve_lines(
    points: np.ndarray,
    weights: np.ndarray,
    row_orders: np.ndarray,
    column_orders: np.ndarray,
    is_root: bool,
    edges: Edges,
    potentials: np.ndarray,
    bounds: np.ndarray,
) -> None:
    """The vertex, its centred potentials, and `value`, `lower` and `upper`. Arrays hold the rows first.

    The exact costs have Monge's property, so a staircase is optimal for its own sums. The bounds allow for
    how far those are from the weights, and for the rounding of the flows, the costs and their sum.
    """
    n, nodes = row_orders.shape[1], points.shape[1]
    for k in range(len(points)):
        x, y, a, b = points[k, :n], points[k, n:], weights[k, :n], weights[k, n:]
        f, g, own = potentials[k, :n], potentials[k, n:], Edges(edges.row[k], edges.column[k], edges.flow[k])
        rows, columns = row_orders[k][a[row_orders[k]] > 0], column_orders[k][b[column_orders[k]] > 0]
        costs, value, mass = np.empty(_climb(a, b, rows, columns, own)), 0.0, a.sum()
        for edge in range(len(costs)):
            costs[edge] = _cost(x[own.row[edge]], y[own.column[edge]], is_root)
            value += own.flow[edge] * costs[edge]
        dearest = max(_cost(x[rows[0]], y[columns[-1]], is_root), _cost(x[rows[-1]], y[columns[0]], is_root))
        misplaced = (nodes + 32) * (2.0**-98 * mass + 1e-300)
        allowance = (nodes + 32) * 2 * _UNIT * value + 2 * misplaced * dearest + 1e-300 * mass + 1e-290
        bounds[0, k], bounds[1, k], bounds[2, k] = value, value - allowance, value + allowance
        _drop_crumbs(own, a, b)
        _tighten(own, costs, f, g)
        tilt = (a * f).sum() / mass - (b * g).sum() / b.sum()
        count = _answer(x, row_orders[k], a, f, y, columns, g, is_root, own.row, own.column, len(costs))
        count = _answer(y, column_orders[k], b, g, x, rows, f, is_root, own.column, own.row, count)
        for edge in range(count, nodes):
            own.row[edge] = -1
        f -= tilt / 2
        g += tilt / 2


@inner_step
def _cost(x: float, y: float, is_root: bool) -> float:
    return abs(x - y) if is_root else (x - y) * (x - y)


@inner_step
def _answer(
    x: np.ndarray,
    order: np.ndarray,
    weight: np.ndarray,
    f: np.ndarray,
    y: np.ndarray,
    others: np.ndarray,
    g: np.ndarray,
    is_root: bool,
    ours: np.ndarray,
    theirs: np.ndarray,
    count: int,
) -> int:
    """Give the points without weight their best potentials, and edges to their partners.

    Those move along the line with them. The edges come after the first `count`, and it returns the new count.
    """
    j = 0
    for i in order:
        if weight[i] > 0 or not abs(x[i]) < 1e30:
            continue
        f[i], ahead = _cost(x[i], y[others[j]], is_root) - g[others[j]], j + 1
        while ahead < len(others):
            own = _cost(x[i], y[others[ahead]], is_root) - g[others[ahead]]
            if own > f[i] + 64 * _UNIT * (abs(own) + abs(g[others[ahead]])):
                break
            f[i], j, ahead = own, ahead, ahead + 1
        ours[count], theirs[count], count = i, others[j], count + 1
    return count
