"""Assignment, against SciPy and against exact arithmetic."""

import itertools
import math
from fractions import Fraction

import pytest
import torch
from scipy.optimize import linear_sum_assignment

import torchcert as tc
from torchcert import Status

from ..helpers import array, close

COSTS = {
    "uniform": torch.rand,
    "tied": lambda *shape: torch.randint(3, shape).float(),
    "constant": torch.ones,
    "negative": lambda *shape: -1e6 * torch.rand(shape).exp(),
    "rank one": lambda size, n, m: torch.rand(size, n, 1) * torch.rand(size, 1, m),
    "points": lambda size, n, m: torch.cdist(torch.randn(size, n, 2), torch.rand(size, m, 2)).square(),
    "masked": lambda *shape: torch.rand(shape).masked_fill(torch.rand(shape) < 0.5, 1e6),
    "integers": lambda *shape: torch.randint(1000, shape),
}


def pairs(result):
    """Of one instance. Both sides have to name the same ones."""
    found = [(i, j) for i, j in enumerate(result.col_of_row.tolist()) if j >= 0]
    assert found == sorted((i, j) for j, i in enumerate(result.row_of_col.tolist()) if i >= 0)
    return found


def exact_sum(cost, matched):
    return sum(Fraction(cost[i, j].item()) for i, j in matched)


def exact_optimum(cost):
    cost = cost if len(cost) <= cost.shape[1] else cost.T
    choices = (list(enumerate(own)) for own in itertools.permutations(range(cost.shape[1]), len(cost)))
    return min(
        (exact_sum(cost, own) for own in choices if all(cost[pair] < math.inf for pair in own)),
        default=math.inf,
    )


@pytest.mark.parametrize("shape", [(1, 1), (5, 5), (7, 40), (37, 9), (70, 70)], ids=str)
@pytest.mark.parametrize("kind", COSTS)
def test_ragged_batches_against_scipy(kind, shape, backend):
    cost = COSTS[kind](8, *shape)
    rows, columns = (torch.rand(8, count) < torch.linspace(0, 1.3, 8)[:, None] for count in shape)
    live = rows[:, :, None] & columns[:, None]
    result = tc.Assignment(backend=backend)(
        cost.masked_fill(~live, math.nan if kind != "integers" else -9), rows, columns
    )
    assert result.converged.all() and not result.iterations.any()
    for own, matrix, is_row, is_column in zip(result, cost, rows, columns):
        block = array(matrix[is_row][:, is_column])
        optimum, matched = block[linear_sum_assignment(block)].sum(), pairs(own)
        assert len(matched) == min(block.shape) == own.finishing_steps and all(
            is_row[i] and is_column[j] for i, j in matched
        )
        assert float(exact_sum(matrix, matched)) == pytest.approx(optimum, rel=1e-12)
        assert own.value.item() == pytest.approx(optimum, rel=1e-6) and own.gap <= 1e-10 * (abs(optimum) + 1)


@pytest.mark.parametrize("shape", [(4, 4), (3, 5), (5, 2)], ids=str)
@pytest.mark.parametrize("spread", [0, 3, 100])
def test_bounds_in_exact_arithmetic(spread, shape, backend):
    cost = torch.randn(60, *shape).double() * 10 ** (spread * torch.randn(60, *shape).double().clamp(-3, 3))
    cost = (cost + torch.randn(60, 1, 1).double() / 3).masked_fill(torch.rand(60, *shape) < 0.3, math.inf)
    for own, matrix in zip(tc.Assignment(backend=backend, on_fail="ignore")(cost), cost):
        optimum = exact_optimum(matrix)
        assert own.lower.item() <= optimum <= own.upper.item()
        assert own.status == (Status.INFEASIBLE if optimum == math.inf else Status.CONVERGED)
        assert exact_sum(matrix, pairs(own)) <= own.upper.item()


@pytest.mark.parametrize("mask", [1e9, 1e18, torch.finfo(torch.float32).max])
def test_a_huge_cost_that_is_paid_leaves_the_rest_optimal(mask, backend):
    cost, gated = torch.rand(20, 5, 5), torch.rand(20, 5, 5) < 0.7
    cost[gated] = mask
    for own, matrix in zip(tc.Assignment(backend=backend)(cost.double()), cost):
        assert abs(exact_sum(matrix, pairs(own)) - exact_optimum(matrix)) < 1e-6


@pytest.mark.parametrize("shape", [(3, 0, 4), (3, 4, 0), (0, 0), (0, 3, 4)], ids=str)
def test_empty_sides(shape, backend):
    cost = torch.rand(shape, requires_grad=True)
    for _ in range(3):
        result = tc.Assignment(backend=backend)(cost, col_mask=torch.ones(shape[-1], dtype=torch.bool))
        assert result.converged.all() and not (result.value.any() or result.lower.any() or result.upper.any())
        assert (
            result.col_of_row.shape == shape[:-1]
            and (result.col_of_row == -1).all()
            and (result.row_of_col == -1).all()
        )
        assert torch.autograd.grad(result.value.sum(), cost)[0].shape == shape


def test_bad_instances_spoil_no_other(backend):
    cost = torch.rand(4, 3, 3)
    cost[1, 0, 0], cost[2, 1, 1], cost[3, :2, 1:] = math.nan, -math.inf, math.inf
    with pytest.warns(
        tc.ConvergenceWarning, match="cost has a NaN.*cost has a -inf.*INFEASIBLE: the allowed pairs"
    ):
        result = tc.Assignment(backend=backend)(cost.requires_grad_())
    assert (
        result.status.tolist() == [0, 4, 4, 3]
        and (result.col_of_row[1:] == -1).all()
        and (result.row_of_col[1:] == -1).all()
    )
    result.value.sum().backward()
    assert cost.grad.sum((1, 2)).tolist() == [3, 0, 0, 0]


def test_the_gradient_is_the_matching(backend):
    cost, columns = torch.rand(6, 4, requires_grad=True), torch.tensor([[1, 1, 1, 1], [0, 1, 0, 1]]).bool()
    result = tc.Assignment(backend=backend)(cost, col_mask=columns)
    (result.value * torch.tensor([1.0, 10.0])).sum().backward()
    expected = torch.zeros(6, 4)
    for own, weight in zip(result, (1, 10)):
        expected[tuple(zip(*pairs(own)))] += weight
    close(cost.grad, expected)


@pytest.mark.parametrize("transposed", [False, True])
def test_certify_a_callers_matching(transposed):
    cost = torch.tensor([[1.0, 5.0, 9.0], [2.0, 3.0, 9.0]])
    given = (
        [[0, 1, -1], [1, 0, -1], [0, 0, -1], [0, -1, -1], [0, 7, -1], [0, 1, 1]]
        if transposed
        else [[0, 1], [1, 0], [0, 0], [0, -1], [0, 7]]
    )
    result = tc.Assignment().certify(cost.T if transposed else cost, candidate=given)
    close(result.lower, 4.0), close(result.upper[:2], [4.0, 7.0])
    assert result.upper[2:].isinf().all() and result.converged.tolist() == [True] + [False] * (len(given) - 1)


def test_what_it_refuses():
    for name, value in ("method", "gem"), ("finish", False):
        with pytest.raises(TypeError, match=f"no {name}="):
            tc.Assignment(**{name: value})
    with pytest.raises(TypeError, match="col_mask must be boolean"):
        tc.Assignment()(torch.rand(3, 4), col_mask=torch.ones(4))
    with pytest.raises(ValueError, match=r"row_mask must have shape \(\.\.\., 3\)"):
        tc.Assignment()(torch.rand(3, 4), torch.ones(4).bool())
