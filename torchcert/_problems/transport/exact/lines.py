"""Balanced exact transport between points on a line, by sorting."""

import numpy as np
import torch
from torch import Tensor

from ...._core.numerics import LARGEST_AMOUNT
from ...._driver.certificate import Outcome
from ...._kernels.flows import on_host
from ..records import Inputs, Solution, StaticOptions


def is_line(inputs: Inputs, static: StaticOptions) -> bool:
    is_balanced = inputs.mass is None and inputs.rho_columns is None
    return is_balanced and isinstance(static.metric, str) and inputs.x is not None and inputs.x.shape[-1] == 1


@np.errstate(all="ignore")
def solve_line(inputs: Inputs, static: StaticOptions, size: int) -> Outcome[Solution] | None:
    """`None` unless every instance is ordinary and converges. It stays in NumPy, whose calls are quicker."""
    from ...._kernels.flows.forest import Edges
    from ...._kernels.flows.staircase import solve_lines

    assert inputs.x is not None and inputs.y is not None
    given = inputs.x[..., 0], inputs.y[..., 0], inputs.a, inputs.b, inputs.tol, inputs.error
    x, y, a, b, tol, error = (np.broadcast_to(on_host(own), (size, *own.shape[1:])) for own in given)
    (n, m), mass, demand = (a.shape[1], b.shape[1]), a.sum(1), b.sum(1)
    points, weights = np.concatenate([x, y], 1), np.concatenate([a, b], 1)
    is_ordinary = (abs(mass - demand) <= static.mass_slack * mass) & (
        abs(np.log(mass)) < np.log(LARGEST_AMOUNT)
    )
    if not (is_ordinary.all() and weights.min() >= 0 and ((abs(points) < 1e30) | (weights == 0)).all()):
        return None
    edges = Edges(
        np.zeros((size, n + m), np.int64), np.zeros((size, n + m), np.int64), np.zeros((size, n + m))
    )
    potentials, bounds = np.zeros((size, n + m)), np.zeros((3, size))
    solve_lines(
        points, weights, x.argsort(1), y.argsort(1), static.metric == "euclidean", edges, potentials, bounds
    )
    value, lower, upper = bounds
    lower, upper = lower - mass * error, upper + mass * error
    if not (upper - lower <= (tol := np.where(np.isnan(tol), 8 * (upper - lower), tol))).all():
        return None

    def returned(*arrays: np.ndarray) -> list[Tensor]:
        return [torch.from_numpy(np.ascontiguousarray(own)).to(inputs.a.device) for own in arrays]

    f, g, ones, cost, flow, rows, columns = returned(
        potentials[:, :n].copy(),
        potentials[:, n:].copy(),
        np.ones(size),
        value.copy(),
        edges.flow,
        edges.row,
        edges.column,
    )
    solution = Solution(f, g, ones, cost, flow=flow, edge_rows=rows, edge_columns=columns)
    counts = np.zeros(size, np.int64), np.zeros(size, np.int64)
    numbers = value.copy(), lower, upper, upper - lower, tol, np.ones(size, bool), *counts
    return Outcome(solution, *returned(*numbers, np.full(size, np.inf), np.ones(size, np.int64)))  # type: ignore[arg-type]
