"""The linearised marginal conditions of a plan `P`: `[[R, P], [P^T, K]] [u; v] = [p; q]`.

`u` and `v` are changes of the log scalings. The rows are eliminated, which leaves a weighted graph
Laplacian on the columns: factorised when either side is small or iteration is slow.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._core.numerics import dot, left_product, ratio, right_product, unit
from ..._core.settings import Settings
from ..._costs.base import Gibbs
from ..._maths.linear import Fallback, Map, conjugate_gradients, differentiable_solve, report_backward

FACTORISED_SIDE = 256
LARGEST_FACTORISED_SIDE = 2048
"""Of a plan's shorter side: where a factorisation is cheap, and where it is worth it on a hard system."""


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
        side = min(self.plan.shape[1:]) if isinstance(self.plan, Tensor) else math.inf
        if side <= self.most_factorised:
            return self._factorised(inverse)
        noise, fallback = size * (8 * unit(self.settings.dtype)) ** 2, None  # the right side is a difference
        if side <= LARGEST_FACTORISED_SIDE:  # a factorisation costs about a product for every four columns
            fallback = Fallback(int(side) // 4, lambda rhs: self._in_float64()._factorised(inverse)(rhs))
        return lambda rhs: conjugate_gradients(
            lambda p, _: self._schur(p),
            rhs,
            lambda r: r * inverse,
            self.settings,
            noise=noise,
            fallback=fallback,
        )

    def _in_float64(self) -> "System":
        assert isinstance(self.plan, Tensor)
        return replace(self, plan=self.plan.double())

    def _factorised(self, inverse: Tensor) -> Map:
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
        matrix = (scaled @ scaled.mT if wide else scaled.mT @ scaled).neg_()
        matrix.diagonal(dim1=1, dim2=2).add_(diagonal)
        factor, info = torch.linalg.cholesky_ex(matrix)
        report_backward(info > 0, self.settings)

        def invert(rhs: Tensor) -> Tensor:
            half = torch.linalg.solve_triangular(factor, rhs[:, :, None], upper=False)
            return torch.linalg.solve_triangular(factor.mT, half, upper=True)[:, :, 0]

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
