"""The linearised marginal conditions of a plan `P`: `[[R, P], [P^T, K]] [u; v] = [p; q]`.

`u` and `v` are changes of the log scalings. The rows are eliminated, which leaves a weighted graph
Laplacian on the columns: factorised when either side is small or iteration is slow.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._core.numerics import dot, has_exact_products, left_product, ratio, right_product, unit
from ..._core.settings import Settings
from ..._costs.base import Gibbs
from ..._costs.listed import ListedGibbs
from ..._maths.linear import Fallback, Map, conjugate_gradients, differentiable_solve, report_backward
from .elimination import Elimination

FACTORISED_SIDE = 256
LARGEST_FACTORISED_SIDE = 2048
"""Of a plan's shorter side: where a factorisation is cheap, and where it is worth it on a hard system."""

_ROUGH_DAMPING, _PRECONDITIONED_STEPS = 1e-5, 12
"""The first keeps a float32 Gram matrix definite."""
_ELIMINATED = 1e-9
"""The share of the right side that a sparse solve leaves."""


@dataclass(frozen=True)
class System:
    plan: Tensor | tuple[Tensor, Gibbs]
    """The matrix, or its row sums with its row-stochastic kernel."""
    row_diagonal: Tensor
    column_diagonal: Tensor
    damping: Tensor | float
    """Added to the unit diagonal: balanced plans leave a constant undetermined on each component."""
    settings: Settings
    pooled: Tensor | None = None
    """Rows that share one unknown."""
    free: Tensor | None = None
    """Columns whose unknown is not held at 0."""
    most_factorised: int = FACTORISED_SIDE

    def right(self, vector: Tensor) -> Tensor:
        if isinstance(self.plan, Tensor):
            return right_product(self.plan, vector)
        return self.plan[0] * self.plan[1].right(vector)

    def left(self, vector: Tensor) -> Tensor:
        if isinstance(self.plan, Tensor):
            return left_product(vector, self.plan)
        return self.plan[1].left(self.plan[0] * vector)

    def solve(self, p: Tensor, q: Tensor) -> tuple[Tensor, Tensor]:
        rhs = q - self.left(self._solve_rows(p))
        live = self.column_diagonal > 0 if self.free is None else self.free & (self.column_diagonal > 0)
        inverse = ratio(live.double(), self.column_diagonal.detach().clamp(min=1e-300))
        with torch.no_grad():
            solve = self._solver(inverse, dot(q * inverse, q))
        v = differentiable_solve(solve, self._schur, rhs)
        return self._solve_rows(p - self.right(v)), v

    def _solver(self, inverse: Tensor, size: Tensor) -> Map:
        if not isinstance(self.plan, Tensor) and isinstance(gibbs := self.plan[1], ListedGibbs):
            columns = self.column_diagonal * (1 + self.damping) / torch.where(inverse > 0, 1.0, 1e-30)
            graph = Elimination(gibbs, self.plan[0], self.row_diagonal, columns, self.pooled)
            return lambda rhs: graph.solve(rhs, torch.full_like(size, _ELIMINATED))
        side = min(self.plan.shape[1:]) if isinstance(self.plan, Tensor) else math.inf
        is_factorised = side <= self.most_factorised
        precondition: Map = inverse.mul
        if is_factorised and not self._may_factorise_roughly():
            return self._factorised(inverse)
        noise, fallback = size * (8 * unit(self.settings.dtype)) ** 2, None  # the right side is a difference
        if side <= LARGEST_FACTORISED_SIDE:  # a factorisation costs about a product for every four columns
            steps = _PRECONDITIONED_STEPS if is_factorised else int(side) // 4
            fallback = Fallback(steps, lambda rhs: self._in_float64()._factorised(inverse)(rhs))
        if is_factorised:
            precondition = replace(self, damping=self.damping + _ROUGH_DAMPING)._factorised(
                inverse, torch.float32
            )
        return lambda rhs: conjugate_gradients(
            lambda p, _: self._schur(p),
            rhs,
            precondition,
            self.settings,
            noise=noise,
            fallback=fallback,
        )

    def _may_factorise_roughly(self) -> bool:
        """A consumer GPU is 64 times slower at a float64 Gram matrix, so a float32 one preconditions."""
        device = self.row_diagonal.device
        return device.type != "cpu" and not self.settings.double and has_exact_products(device)

    def _in_float64(self) -> "System":
        assert isinstance(self.plan, Tensor)
        return replace(self, plan=self.plan.double())

    def _factorised(self, inverse: Tensor, dtype: torch.dtype = torch.float64) -> Map:
        assert isinstance(self.plan, Tensor)
        root = inverse.sqrt()
        separate = self.row_diagonal if self.pooled is None else self.row_diagonal * ~self.pooled
        scaled = (self.plan * ratio(torch.ones_like(separate), separate.sqrt())[:, :, None]).mul_(
            root[:, None]
        )
        if self.pooled is not None:
            pool = root * ratio(self.left(self.pooled.double()), self._pool(self.row_diagonal).sqrt())
            scaled = torch.cat([scaled, pool[:, None]], 1)
        # The system is `(1 + damping) I - scaled^T scaled`. With few rows, Woodbury's identity inverts it.
        wide, diagonal = scaled.shape[2] > max(FACTORISED_SIDE, scaled.shape[1]), 1 + self.damping
        narrow = scaled.to(dtype)
        matrix = (narrow @ narrow.mT if wide else narrow.mT @ narrow).neg_()
        matrix.diagonal(dim1=1, dim2=2).add_(diagonal)
        factor, info = torch.linalg.cholesky_ex(matrix)
        if dtype == torch.float64:  # a rough one that fails leaves the iteration short
            report_backward(info > 0, self.settings)

        def invert(rhs: Tensor) -> Tensor:
            half = torch.linalg.solve_triangular(factor, rhs[:, :, None].to(dtype), upper=False)
            return torch.linalg.solve_triangular(factor.mT, half, upper=True)[:, :, 0].double()

        def by_rows(rhs: Tensor) -> Tensor:
            return (
                root
                * (root * rhs + left_product(invert(right_product(scaled, root * rhs)), scaled))
                / diagonal
            )

        return by_rows if wide else lambda rhs: root * invert(root * rhs)

    def _schur(self, v: Tensor) -> Tensor:
        if isinstance(self.plan, Tensor) or self.pooled is not None:
            coupled = self.left(self._solve_rows(self.right(v)))
        else:
            mass, gibbs = self.plan
            coupled = gibbs.there_and_back(v, mass * self._solve_rows(mass))
        return self.column_diagonal * (1 + self.damping) * v - coupled

    def _solve_rows(self, p: Tensor) -> Tensor:
        own = ratio(p, self.row_diagonal)
        if self.pooled is None:
            return own
        return torch.where(self.pooled, ratio(self._pool(p), self._pool(self.row_diagonal)), own)

    def _pool(self, vector: Tensor) -> Tensor:
        assert self.pooled is not None
        return dot(vector, self.pooled)[:, None]
