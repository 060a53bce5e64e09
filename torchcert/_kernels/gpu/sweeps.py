"""One scaling step on a matrix too large for registers.

A program takes every `parts`-th band of rows, and walks it twice while it is in the L2 cache: once for
its row sums and once for its share of the column sums. Shares go to separate rows of the output, so the
result does not depend on the order in which programs run.
"""

import triton
import triton.language as tl


@triton.jit
def sweep_dense(
    kernels: tl.tensor,
    scalings: tl.tensor,
    masses: tl.tensor,
    norms: tl.tensor,
    shares: tl.tensor,
    n: tl.tensor,
    m: tl.tensor,
    N: tl.constexpr,
    M: tl.constexpr,
) -> None:
    instance, part, parts = tl.program_id(0).to(tl.int64), tl.program_id(1), tl.num_programs(1)
    share, top = shares + (instance * parts + part) * m, part * N
    while top < n:
        i = top + tl.arange(0, N)
        band = kernels + (instance * n + i[:, None]) * m
        sums, left = tl.zeros((N,), tl.float64), 0 * top
        while left < m:
            j = left + tl.arange(0, M)
            tile = tl.load(band + j[None, :], (i[:, None] < n) & (j[None, :] < m), 0.0)
            sums += tl.sum(tile * tl.load(scalings + instance * m + j, j < m, 0.0).to(tile.dtype)[None, :], 1)
            left += M
        tl.store(norms + instance * n + i, sums, i < n)
        weights, left = tl.load(masses + instance * n + i, i < n, 0.0) / tl.where(i < n, sums, 1.0), 0 * top
        while left < m:
            j = left + tl.arange(0, M)
            tile = tl.load(band + j[None, :], (i[:, None] < n) & (j[None, :] < m), 0.0)
            _accumulate(share + j, tl.sum(tile * weights.to(tile.dtype)[:, None], 0), j < m)
            left += M
        top += parts * N


@triton.jit
def sweep_cloud(
    xs: tl.tensor,
    ys: tl.tensor,
    logits: tl.tensor,
    regs: tl.tensor,
    masses: tl.tensor,
    log_sums: tl.tensor,
    shares: tl.tensor,
    n: tl.tensor,
    m: tl.tensor,
    dims: tl.tensor,
    N: tl.constexpr,
    M: tl.constexpr,
    EUCLIDEAN: tl.constexpr,
    WIDE: tl.constexpr,
) -> None:
    dtype: tl.constexpr = tl.float64 if WIDE else tl.float32
    instance, part, parts = tl.program_id(0).to(tl.int64), tl.program_id(1), tl.num_programs(1)
    x, y, logit = xs + instance * n * dims, ys + instance * m * dims, logits + instance * m
    share, top, scale = shares + (instance * parts + part) * m, part * N, -1 / tl.load(regs + instance)
    while top < n:
        i = top + tl.arange(0, N)
        peak, sums, left = tl.full((N,), -float("inf"), tl.float64), tl.zeros((N,), tl.float64), 0 * top
        while left < m:
            exponent = _exponents(x, y, logit, scale, i, left + tl.arange(0, M), n, m, dims, EUCLIDEAN)
            higher = tl.maximum(peak, tl.max(exponent, 1))
            sums = sums * tl.exp(peak - higher) + tl.sum(
                tl.exp(tl.maximum(exponent - higher[:, None], -700.0).to(dtype)), 1
            )
            peak, left = higher, left + M
        log_sum = peak + tl.log(sums)
        tl.store(log_sums + instance * n + i, log_sum, i < n)
        mass, left = tl.load(masses + instance * n + i, i < n, 0.0).to(dtype), 0 * top
        while left < m:
            j = left + tl.arange(0, M)
            exponent = _exponents(x, y, logit, scale, i, j, n, m, dims, EUCLIDEAN) - log_sum[:, None]
            _accumulate(
                share + j, tl.sum(tl.exp(tl.maximum(exponent, -700.0).to(dtype)) * mass[:, None], 0), j < m
            )
            left += M
        top += parts * N


@triton.jit
def _exponents(
    x: tl.tensor,
    y: tl.tensor,
    logits: tl.tensor,
    scale: tl.tensor,
    i: tl.tensor,
    j: tl.tensor,
    n: tl.tensor,
    m: tl.tensor,
    dims: tl.tensor,
    EUCLIDEAN: tl.constexpr,
) -> tl.tensor:
    cost, k = tl.zeros((i.shape[0], j.shape[0]), tl.float64), 0 * tl.program_id(0)
    while k < dims:
        offset = (
            tl.load(x + i * dims + k, i < n, 0.0)[:, None] - tl.load(y + j * dims + k, j < m, 0.0)[None, :]
        )
        cost, k = cost + offset * offset, k + 1
    if EUCLIDEAN:
        cost = tl.sqrt(cost)
    return tl.where(j[None, :] < m, tl.load(logits + j, j < m, 0.0)[None, :] + scale * cost, -float("inf"))


@triton.jit
def _accumulate(pointers: tl.tensor, values: tl.tensor, mask: tl.tensor) -> None:
    # Only this program adds here, band after band; the atomic spares a read that other warps could race.
    tl.atomic_add(pointers, values.to(tl.float64), mask)
