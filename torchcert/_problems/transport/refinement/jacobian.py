"""Solves with `I - J`, where `J` is the derivative of the two replies: directly, or by GMRES."""

import torch
from torch import Tensor

from ...._core.numerics import dot, left_product, ratio, right_product, scattered
from ...._costs.listed import ListedGibbs
from ...._maths.gmres import Solved, gmres
from ...._maths.linear import Factorised
from ...scaling import system
from ...scaling.elimination import Elimination
from .replies import Replies

LEAST_DAMPING = 1e-12
_LARGEST_FACTORISED_SIDE = 2**13
_MOST_STEPS, _STEPS_BEFORE_STORING = 3000, 80
_MOST_CORRECTIONS, _ROUNDING = 4, 1e-15
_PROBE_SHRINK = 1e-3
"""Of one entry of a probe. What a weak link leaves of the residual is about that entry."""


class Jacobian:
    def __init__(self, replies: Replies, damping: Tensor | float) -> None:
        constraints = replies.sides.constraints
        self.replies, self.diagonal, self.side = replies, 1 + damping, min(replies.sides.shape)
        weights = constraints.columns.weights.detach()
        self.gauge = ratio(weights, weights.sum(-1, keepdim=True)) * constraints.has_gauge(
            replies.column_slopes
        )
        """Where a constant can move from `f` to `g`, this row vector stands in for that direction."""
        self._factors: _Factors | None = None
        self._elimination: _Elimination | None = None

    @property
    def is_factorised(self) -> bool:
        return self._factors is not None

    def apply(self, change: Tensor) -> Tensor:
        return self.diagonal * change - self.replies.forward(change) + dot(self.gauge, change)[:, None]

    def apply_transposed(self, cotangent: Tensor) -> Tensor:
        held = self.gauge * cotangent.sum(-1, keepdim=True)
        return self.diagonal * cotangent - self.replies.backward(cotangent) + held

    @torch.no_grad()
    def solve(self, rhs: Tensor, goal: Tensor, *, transposed: bool = False) -> Solved:
        """An iteration stops at a residual of norm `goal`."""
        sides = self.replies.sides
        if isinstance(self.replies.rows.gibbs, ListedGibbs):
            return self._solve_listed(rhs, goal, transposed)
        may_factorise = sides.is_stored and self.side <= _LARGEST_FACTORISED_SIDE
        if self._factors is None and not (may_factorise and self.side <= system.FACTORISED_SIDE):
            steps = (
                self.side // 16
                if may_factorise
                else _STEPS_BEFORE_STORING
                if sides.can_be_stored
                else _MOST_STEPS
            )
            found = gmres(self.apply_transposed if transposed else self.apply, rhs, goal, steps)
            if not may_factorise or bool(found.is_reached.all()):
                return found
        self._factors = self._factors or _Factors(self)
        solution = self._factors.solve(rhs, transposed)
        return Solved(solution.nan_to_num(0.0, 0.0, 0.0), solution.isfinite().all(-1))

    def _solve_listed(self, rhs: Tensor, goal: Tensor, transposed: bool) -> Solved:
        self._elimination = self._elimination or _Elimination(self)
        solution, residual = torch.zeros_like(rhs), rhs
        for _ in range(_MOST_CORRECTIONS):
            shrink = (goal / residual.norm(dim=-1) / 10).nan_to_num(1.0).clamp(1e-12, 0.1)
            solution = solution + self._elimination.solve(residual, shrink, transposed).nan_to_num(
                0.0, 0.0, 0.0
            )
            residual = rhs - (self.apply_transposed if transposed else self.apply)(solution)
            # No solution has a residual below the rounding of its own product.
            is_reached = residual.norm(dim=-1) <= goal + _ROUNDING * solution.norm(dim=-1)
            if bool(is_reached.all()):
                break
        return Solved(solution, is_reached)

    def gain(self) -> Tensor:
        """How far an error in the replies can move the potentials, from solves with arbitrary right sides."""
        live = self.replies.sides.constraints.columns.weights > 0
        gain = torch.zeros_like(self.gauge[:, 0])
        for probe in scattered(2 * live.shape[1], live.device).view(2, -1) - 0.5:
            solution, is_reached = self.solve(probe * live, torch.full_like(gain, _PROBE_SHRINK))
            gain = torch.maximum(gain, (solution * live).abs().amax(-1).masked_fill(~is_reached, torch.inf))
            if self._factors is None:  # a second probe is only cheap beside a factorisation
                break
        return gain


class _Factors:
    """`J` less the gauge is `U V`. With few rows, Woodbury's identity inverts the system."""

    def __init__(self, jacobian: Jacobian) -> None:
        (left, right), self.diagonal = jacobian.replies.factors(), jacobian.diagonal
        self.thin = None
        if left.shape[1] > 2 * left.shape[2]:
            left = torch.nn.functional.pad(left, (0, 1), value=-1.0)
            self.thin = left, right = left, torch.cat([right, jacobian.gauge[:, None]], 1)
            matrix = (right @ left).neg_()
        else:
            matrix = torch.baddbmm(jacobian.gauge[:, None], left, right, alpha=-1)
        matrix.diagonal(dim1=1, dim2=2).add_(self.diagonal)
        self.factorised = Factorised(matrix)

    def solve(self, rhs: Tensor, transposed: bool) -> Tensor:
        if self.thin is None:
            return self.factorised.solve(rhs, transposed=transposed)
        left, right = (self.thin[1].mT, self.thin[0].mT) if transposed else self.thin
        inner = self.factorised.solve(right_product(right, rhs), transposed=transposed)
        return (rhs + left_product(inner, left.mT)) / self.diagonal


class _Elimination:
    """For a sparse cost. Scaled by the columns' sums, `I - J` is the Schur complement of a Laplacian."""

    def __init__(self, jacobian: Jacobian) -> None:
        replies, gibbs = jacobian.replies, jacobian.replies.rows.gibbs
        assert isinstance(gibbs, ListedGibbs)
        self.replies, self.diagonal, self.gauge = replies, jacobian.diagonal, jacobian.gauge
        self.sums = gibbs.left(replies.row_sums)
        self.scale = self.sums / replies.column_slopes.clamp(min=1e-30)
        self.graph = Elimination(
            gibbs,
            replies.row_sums,
            replies.row_sums / replies.row_slopes,
            self.scale * jacobian.diagonal,
            None if replies.pool is None else replies.pool.members,
        )

    def solve(self, rhs: Tensor, shrink: Tensor, transposed: bool) -> Tensor:
        """A plain reply comes first and last, for the columns without mass."""
        replies, diagonal, gauge = self.replies, self.diagonal, self.gauge
        if transposed:
            rhs = (rhs - gauge * rhs.sum(-1, keepdim=True) / diagonal) / diagonal
            return rhs + self.scale * self.graph.solve(replies.backward(rhs), shrink)
        mean = (ratio(dot(self.sums, rhs), self.sums.sum(-1)) * gauge.sum(-1))[:, None]
        rhs = rhs - mean
        solution = self.graph.solve(self.sums * ratio(replies.forward(rhs), replies.column_slopes), shrink)
        solution = (rhs + replies.forward((rhs + solution) / diagonal)) / diagonal
        return solution + gauge.sum(-1, keepdim=True) * (mean - dot(gauge, solution)[:, None]) / diagonal
