"""A cost that is stored entry by entry."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from .._core.batch import tile_of, tiles
from .._core.memory import large_empty
from .._core.numerics import left_product, right_product, roundoff, unit
from .base import FLOOR, Cost, Gibbs

BLOCK = 32
"""Float32 sums run over this many terms at most before float64 takes over, which bounds their error."""


@dataclass
class DenseCost(Cost):
    matrix: Tensor
    error: Tensor
    arithmetic: torch.dtype = torch.float64

    def gibbs(self, logits: Tensor, reg: Tensor, dtype: torch.dtype = torch.float64) -> "DenseGibbs":
        shape, arithmetic = (logits.shape[0], *self.matrix.shape[1:]), self.arithmetic
        logits, scale = logits.to(arithmetic)[:, None], (-1 / reg).to(arithmetic)[:, None]
        pieces = list(tiles(shape, logits.device))
        if len(pieces) == 1 or torch.is_grad_enabled():
            kernel, top = exponentiate(logits, self.matrix.to(arithmetic), scale, FLOOR[dtype])
            kernel = kernel.to(dtype)
            return DenseGibbs(self.matrix, kernel, top.double(), _row_sums(kernel))
        kernel = large_empty(logits, shape, dtype)
        top, sums = (logits.new_empty(shape[:2], dtype=torch.float64) for _ in range(2))
        for instances, rows in pieces:
            cost, piece = tile_of(self.matrix, instances, rows).to(arithmetic), kernel[instances, rows]
            scratch = piece if dtype == arithmetic else None
            values, top[instances, rows] = exponentiate(
                logits[instances], cost, scale[instances], FLOOR[dtype], scratch
            )
            if scratch is None:
                piece.copy_(values)
            sums[instances, rows] = _row_sums(piece)
        return DenseGibbs(self.matrix, kernel, top, sums)

    def apply(self, vector: Tensor) -> Tensor:
        if self.matrix.dtype == self.arithmetic:
            return right_product(self.matrix, vector)
        product = vector.new_empty(vector.shape[0], self.matrix.shape[1])
        pieces = list(tiles((*product.shape, vector.shape[1]), vector.device))
        if len(pieces) == 1:
            return right_product(self.matrix.to(self.arithmetic), vector)
        for instances, rows in pieces:
            cost = tile_of(self.matrix, instances, rows).to(self.arithmetic)
            product[instances, rows] = right_product(cost, vector[instances])
        return product

    def row_minima(self, potential: Tensor) -> Tensor:
        return (self.matrix - potential[:, None]).amin(-1)

    def entries(self) -> Tensor:
        return self.matrix

    def transposed(self) -> "DenseCost":
        return DenseCost(self.matrix.mT, self.error)


@dataclass
class DenseGibbs(Gibbs):
    cost: Tensor
    kernel: Tensor
    """Each row divided by its largest entry, `exp(top)`."""
    top: Tensor
    sums: Tensor
    log_norm: Tensor = field(init=False)

    def __post_init__(self) -> None:
        self.log_norm = self.top + self.sums.log()

    def right(self, vector: Tensor, power: int = 0) -> Tensor:
        return right_product(self._weighted(power), vector) / self.sums

    def left(self, vector: Tensor, power: int = 0) -> Tensor:
        return left_product(vector / self.sums, self._weighted(power))

    def column_sums(self, mass: Tensor) -> Tensor:
        size, rows, columns = self.kernel.shape
        if self.kernel.dtype == torch.float64 or rows <= BLOCK:
            return self.left(mass)
        weights, whole = (mass / self.sums).float(), rows - rows % BLOCK
        if whole == rows:
            blocks = weights.reshape(-1, 1, BLOCK) @ self.kernel.reshape(-1, BLOCK, columns)
            return blocks.view(size, -1, columns).sum(1, dtype=torch.float64)
        # Ragged blocks cannot be viewed as one batch without copying the kernel.
        pairs = zip(weights.split(BLOCK, 1), self.kernel.split(BLOCK, 1))
        return torch.cat([w[:, None] @ k for w, k in pairs], 1).sum(1, dtype=torch.float64)

    def relative_error(self, terms: int, weights: Tensor) -> float:
        narrow = self.kernel.dtype != torch.float64
        return roundoff(terms) + narrow * (BLOCK + 4) * unit(self.kernel.dtype)

    def sweep(self, logs: Tensor, mass: Tensor) -> tuple[Tensor, Tensor]:
        """Its norms are of the kernel as stored. Each `out=` saves the launch of a cast."""
        scaling = torch.exp(logs, out=torch.empty_like(logs, dtype=self.kernel.dtype))
        norms = right_product(self.kernel, scaling)
        sums = left_product(torch.div(mass, norms, out=torch.empty_like(norms)), self.kernel)
        return norms, torch.mul(scaling, sums, out=torch.empty_like(logs))

    def row_logs(self, norms: Tensor) -> Tensor:
        return self.top + norms.double().log()

    def plan(self, mass: Tensor, shrink: Tensor | None = None) -> Tensor:
        """`diag(mass) Q diag(shrink)`. It takes over the kernel's memory unless autograd needs that."""
        rows = (mass / self.sums).to(self.kernel.dtype)[:, :, None]
        plan = self.kernel * rows if torch.is_grad_enabled() else self.kernel.mul_(rows)
        return plan if shrink is None else plan.mul_(shrink.to(plan.dtype)[:, None])

    def _weighted(self, power: int) -> Tensor:
        return self.kernel * self.cost.to(self.kernel.dtype) ** power if power else self.kernel


def exponentiate(
    logits: Tensor, cost: Tensor, scale: Tensor, floor: float, out: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """`exp(logits + scale * cost - top)` and `top`, each row's largest exponent."""
    exponent = torch.addcmul(logits, cost, scale, out=out)
    top = exponent.detach().amax(-1, keepdim=True)
    return exponent.sub_(top).clamp_(min=floor).exp_(), top[..., 0]


def inner_product(matrix: Tensor, other: Tensor) -> Tensor:
    """`<matrix, other>` per instance, with no temporary of their size. `other` may be shared."""
    products, pieces = matrix.new_empty(matrix.shape[:2]), list(tiles(matrix.shape, matrix.device))
    if len(pieces) == 1:
        return (matrix * other).sum(-1).sum(-1, dtype=torch.float64)
    for instances, rows in pieces:
        products[instances, rows] = (matrix[instances, rows] * tile_of(other, instances, rows)).sum(-1)
    return products.sum(-1, dtype=torch.float64)


def _row_sums(kernel: Tensor) -> Tensor:
    columns = kernel.shape[-1]
    if kernel.dtype == torch.float64 or columns <= BLOCK:
        return kernel.sum(-1).double()
    width = max(BLOCK, -(-columns // BLOCK))  # partial sums of at most BLOCK strided terms
    whole = columns - columns % width
    partial = kernel[..., :whole].unflatten(-1, (-1, width)).sum(-2)
    if whole < columns:
        partial[..., : columns - whole] += kernel[..., whole:]
    if width == BLOCK and columns <= BLOCK * BLOCK // 8:
        return partial.sum(-1).double()  # a further BLOCK - 1 roundings after at most 3: within the bound
    return partial.sum(-1, dtype=torch.float64)
