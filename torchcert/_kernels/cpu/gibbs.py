"""One thread's rows of a stored Gibbs kernel: building them, and both products with them in one pass."""

from typing import NamedTuple

from .simd import (
    LANES,
    Pointer,
    advance,
    exp,
    fill,
    fma,
    inline,
    larger,
    like,
    load,
    padded,
    peak,
    routine,
    store,
    total,
)
from .team import Team


class Band(NamedTuple):
    """All but `cost` are scratch, in the kernel's dtype."""

    cost: Pointer
    kernel: Pointer
    scaling: Pointer
    sums: Pointer
    mass: Pointer
    norms: Pointer
    top: int
    """The first of the rows."""
    rows: int
    m: int
    width: int


@inline
def own_band(cost: Pointer, scratch: Pointer, n: int, m: int, team: Team) -> Band:
    """It takes `(padded(n) + 2) padded(m) + 2 padded(n)` entries of `scratch` at most."""
    width, share = padded(m), padded((n + team.members - 1) // team.members)
    top = min(team.rank * share, n)
    rows, scaling = min(share, n - top), advance(scratch, share * width)
    fill(advance(scratch, rows * width), 1.0, (-rows % 4) * width)  # `sweep` reads four rows at a time
    sums, mass = advance(scaling, width), advance(scaling, 2 * width)
    return Band(
        advance(cost, top * m), scratch, scaling, sums, mass, advance(mass, share), top, rows, m, width
    )


@routine
def build_kernel(band: Band, logits: Pointer, row: Pointer, scale: float, floor: float) -> float:
    """Make rows whose largest entry is 1, by way of `row`; return their mass-weighted log scales."""
    cost, kernel, m, width = band.cost, band.kernel, band.m, band.width
    whole, weighted = m - m % LANES, 0.0
    store(row, width - LANES, -1e300)
    for i in range(band.rows):
        for j in range(0, whole, LANES):
            store(row, j, fma(like(load(cost, i * m + j), row), scale, load(logits, j)))
        for j in range(whole, m):
            row[j] = logits[j] + scale * cost[i * m + j]
        top = peak(row, width)
        weighted += band.mass[i] * top
        for j in range(0, width, LANES):
            store(kernel, i * width + j, exp(larger(like(load(row, j) - top, kernel), floor)))
    return weighted


@routine
def sweep(
    kernel: Pointer, scaling: Pointer, mass: Pointer, norms: Pointer, sums: Pointer, rows: int, width: int
) -> None:
    """`norms = K scaling` and `sums = K^T (mass / norms)`, four rows at a time while they are in cache."""
    fill(sums, 0.0, width)
    for i in range(0, rows, 4):
        first = advance(kernel, i * width)
        z0 = z1 = z2 = z3 = like(0.0, kernel)
        for j in range(0, width, LANES):
            v = load(scaling, j)
            z0, z1 = fma(load(first, j), v, z0), fma(load(first, width + j), v, z1)
            z2, z3 = fma(load(first, 2 * width + j), v, z2), fma(load(first, 3 * width + j), v, z3)
        norms[i], norms[i + 1], norms[i + 2], norms[i + 3] = total(z0), total(z1), total(z2), total(z3)
        w0, w1 = mass[i] / norms[i], mass[i + 1] / norms[i + 1]
        w2, w3 = mass[i + 2] / norms[i + 2], mass[i + 3] / norms[i + 3]
        for j in range(0, width, LANES):
            lanes = fma(load(first, width + j), w1, fma(load(first, j), w0, load(sums, j)))
            store(sums, j, fma(load(first, 3 * width + j), w3, fma(load(first, 2 * width + j), w2, lanes)))
