"""Quadratic programs, with their optima in exact rational arithmetic."""

import math
from fractions import Fraction

import mpmath
import numpy as np
import torch

import torchcert as tc

from .case import Case


def complementary(matrix, offset):
    """`z >= 0` with `matrix z + offset >= 0` and no common support, if there is one (Lemke)."""
    size = len(offset)
    rows = [
        [*(Fraction(i == j) for j in range(size)), *(-own for own in matrix[i]), Fraction(-1), offset[i]]
        for i in range(size)
    ]
    basis, entering = list(range(size)), 2 * size
    if min(offset) >= 0:
        return [Fraction(0)] * size
    row = min(range(size), key=lambda i: (offset[i], -i))
    while True:
        pivot = rows[row] = [own / rows[row][entering] for own in rows[row]]
        for i, own in enumerate(rows):
            if i != row and (factor := own[entering]):
                rows[i] = [old - factor * new if new else old for old, new in zip(own, pivot)]
        leaving, basis[row] = basis[row], entering
        if leaving == 2 * size:
            values = {variable: own[-1] for variable, own in zip(basis, rows)}
            return [values.get(size + k, Fraction(0)) for k in range(size)]
        entering = (leaving + size) % (2 * size)
        tied = [i for i in range(size) if rows[i][entering] > 0]
        if not tied:
            return None
        for k in (-1, *range(size)):  # the lexicographic rule, which cannot cycle
            ratios = {i: rows[i][k] / rows[i][entering] for i in tied}
            least = min(ratios.values())
            if len(tied := [i for i in tied if ratios[i] == least]) == 1:
                break
        row = tied[0]


def optimum(Q, q, G, h, A, b, lo, hi):
    """Of one instance: a fraction, or an infinity. `x` is split into its positive and negative parts."""
    exact, n = np.vectorize(Fraction, otypes=[object]), len(q)
    rows, ends = np.vstack([G, A, -A, -np.eye(n), np.eye(n)]), np.concatenate([h, b, -b, -lo, hi])
    rows, ends, Q, q = exact(rows[ends < math.inf]), exact(ends[ends < math.inf]), exact(Q), exact(q)
    Q, rows = (Q + Q.T) / 2, np.hstack([rows, -rows])

    def solve(Q, q):
        matrix = np.block(
            [[np.block([[Q, -Q], [-Q, Q]]), rows.T], [-rows, exact(np.zeros((len(ends),) * 2))]]
        )
        return complementary(matrix.tolist(), [*q, *-q, *ends])

    if (z := solve(Q, q)) is None:
        return math.inf if solve(0 * Q, 0 * q) is None else -math.inf
    x = np.array(z[:n]) - np.array(z[n : 2 * n])
    return x @ Q @ x / 2 + q @ x


def _is_unbounded_once_relaxed(data, x, error):
    """With every row given the room that this backward error allows at `x`, and that of `x`'s rounding."""
    (Q, q, G, h, A, b, lo, hi), share = data, error + 4 * torch.finfo(x.dtype).eps
    rows, ends = np.vstack([G, A, -A]), np.concatenate([h, b, -b])
    room = share * (abs(rows) @ abs(x.double().cpu().numpy()) + abs(ends))
    return optimum(Q, q, rows, ends + room, A[:0], b[:0], lo, hi) == -math.inf


def _entries(draw, *shape):
    """Short fractions, whose products are exact, or arbitrary numbers. Some are 0."""
    numbers = draw.rng.normal(size=(draw.size, *shape)) * ~draw.some(0.2, *shape)
    return np.where(draw.some(0.6, *[1] * len(shape)), np.round(4 * numbers) / 4, draw.stored(numbers))


def _units(draw, *shape):
    return 2.0 ** np.round(np.log2(draw.spread(*((-6, 6) if draw.extreme else (-2, 2)), *shape)))


def _constraints(draw, n):
    """Around a point that meets them: many tightly, some twice. A few are then made to contradict."""
    m, p = draw.choice(0, 1, 3, 5), min(draw.choice(0, 0, 1, 2, 3), n)
    G, A, inside = _entries(draw, m, n), _entries(draw, p, n), np.round(8 * _entries(draw, n)) / 8
    if p > 1:
        A[:, 0] = np.where(draw.some(0.3, 1), 2 * A[:, 1], A[:, 0])
    if m > 1:
        G[:, 0] = np.where(draw.some(0.3, 1), draw.choice(1, -1) * G[:, 1], G[:, 0])
    h = (G @ inside[..., None])[..., 0] + abs(_entries(draw, m)) * np.where(draw.some(0.05, m), -1, 1)
    b = (A @ inside[..., None])[..., 0] + draw.some(0.03, p)
    open_ = draw.choice(0.0, 0.3, 1.0)
    lo, hi = (
        inside
        + sign
        * np.where(draw.some(open_, n), draw.choice(math.inf, math.inf, 2.0**40), abs(_entries(draw, n)))
        for sign in (-1, 1)
    )
    return G, np.where(draw.some(0.05, m), math.inf, h), A, b, lo, hi


def program(draw):
    n, kind = draw.choice(1, 2, 3, 4), draw.choice("definite", "definite", "singular", "linear")
    root = np.round(4 * draw.rng.normal(size=(draw.size, n if kind == "definite" else 1, n))) / 4
    Q = root.swapaxes(1, 2) @ root * (kind != "linear")
    if kind == "definite":
        skew = _entries(draw, n, n).round()
        Q = Q + skew - skew.swapaxes(1, 2) + np.eye(n) * 2.0 ** draw.rng.integers(-12, 2, (draw.size, 1, 1))
    q = _entries(draw, n) * np.where(draw.some(0.05 * draw.extreme, n), 2.0**30, 1)
    G, h, A, b, lo, hi = _constraints(draw, n)
    x, g, a = (_units(draw, k) for k in (n, h.shape[1], b.shape[1]))
    unit = 2.0 ** np.round(np.log2(draw.scale) / 2)
    data = [
        *(unit[:, None, None] * Q * x[:, None] * x[:, :, None], unit[:, None] * q * x),
        *(G * g[:, :, None] * x[:, None], h * g, A * a[:, :, None] * x[:, None], b * a, lo / x, hi / x),
    ]
    data, is_sparse = [*map(draw.stored, data)], draw.choice(False, False, True)
    optima = [optimum(*own) for own in zip(*data)]
    nearest = np.array([float(own) for own in optima])
    scale = 10 * unit * abs(q).max(1).clip(min=1) + np.nan_to_num(abs(nearest), posinf=0.0)

    def inputs(dtype):
        tensors = [draw.tensor(own, dtype) for own in data]
        tensors = [own.to_sparse() if is_sparse and own.dim() == 3 else own for own in tensors]
        return None if kind == "linear" else tensors[0], *tensors[1:]

    def interval(result, wide):
        rest = np.array(
            [
                float(own - Fraction(near)) if math.isfinite(near) else 0.0
                for own, near in zip(optima, nearest)
            ]
        )
        return (wide(nearest) + wide(rest),) * 2

    def leeway(result):
        """Other data have another optimum, which may be infinite, or lie at a roomy limit."""
        error = result.backward_error.cpu().numpy()
        counts = (error > 0) & (error <= 1e-9 + 8 * torch.finfo(result.value.dtype).eps)
        duals = torch.cat([result.inequality_duals, result.equality_duals], 1).abs().cpu().numpy()
        sizes = (
            scale
            + (duals * np.hstack([g, a])).sum(1)
            + (unit[:, None] * (result.x.cpu().numpy() * x) ** 2).sum(1)
        )
        is_proof = (result.status >= tc.Status.INFEASIBLE).cpu().numpy()
        change = 100 * error * np.nan_to_num(sizes, posinf=1e300).clip(max=1e300)
        room = np.where(counts & ~is_proof, np.where(abs(nearest) < 1e9 * unit, change, math.inf), 0.0)
        is_unbounded = (result.status == tc.Status.UNBOUNDED).cpu().numpy()
        for k in np.flatnonzero(counts & is_unbounded & (nearest == math.inf)):
            if _is_unbounded_once_relaxed([own[k] for own in data], result.x[k], error[k]):
                room[k] = math.inf
        return room

    return Case(
        f"program, {kind}{', sparse' * is_sparse}",
        tc.QuadraticProgram,
        inputs,
        interval,
        scale,
        lambda: (draw.junk(n), draw.junk(h.shape[1]), draw.junk(b.shape[1])),
        leeway=leeway,
    )


def entropic_program(draw):
    """The solution is planted on a grid, so it is exactly feasible, and `q` is rounded to suit it."""
    n, wide = draw.choice(2, 3, 5), np.vectorize(mpmath.mpf, otypes=[object])
    m, p = draw.choice(0, 2, 4), draw.choice(0, 1, n - 1)
    G, A = (np.round(4 * draw.rng.normal(size=(draw.size, k, n))) / 4 for k in (m, p))
    x, t = np.round(4 * draw.rng.normal(size=(draw.size, n))) / 4, draw.spread(-3, 1)
    below, above = (
        np.where(draw.some(0.3, n), math.inf, 2.0 ** draw.rng.integers(-12, 3, x.shape)) for _ in "lh"
    )
    curvature = np.where((below == math.inf) & (above == math.inf), 1.0, draw.choice(0.0, 1.0))
    u, v = abs(_entries(draw, m)), _entries(draw, p)
    h, b = (G @ x[..., None])[..., 0] + (u == 0), (A @ x[..., None])[..., 0]
    pushed = (u[:, None] @ G + v[:, None] @ A)[:, 0]
    logs = [np.nan_to_num(np.log(own) + 1, posinf=0.0) for own in (below, above)]
    q = draw.stored(-curvature * x - pushed - t[:, None] * (logs[0] - logs[1]))

    def interval(result, to_wide):
        """The objective at that point, less the most that its leftover slopes can gain by convexity."""
        with mpmath.workdps(50):
            log, has = np.vectorize(mpmath.log, otypes=[object]), [own < math.inf for own in (below, above)]
            s, own_t = [wide(np.where(k, own, 1.0)) for k, own in zip(has, (below, above))], wide(t)[:, None]
            upper = (wide(q) * x + curvature * x * x / 2 + own_t * sum(own * log(own) for own in s)).sum(1)
            exact = (wide(u)[:, :, None] * G).sum(1) + (wide(v)[:, :, None] * A).sum(1)
            slope = (
                wide(q)
                + curvature * x
                + exact
                + own_t * (has[0] * (log(s[0]) + 1) - has[1] * (log(s[1]) + 1))
            )
            stiffness = curvature + t[:, None] / np.minimum(below, above) / 2
            lower = upper - (slope * slope / stiffness).sum(1)
            return tuple(
                to_wide(own.astype(float)) + to_wide((own - wide(own.astype(float))).astype(float))
                for own in (lower, upper)
            )

    data = curvature[:, None] * np.eye(n), q, G, h, A, b, x - below, x + above
    return Case(
        "entropic program",
        lambda **common: tc.QuadraticProgram(draw.tensor(t), **common),
        lambda dtype: tuple(draw.tensor(own, dtype) for own in data),
        interval,
        np.full(draw.size, 100.0),
        lambda: (draw.junk(n), draw.junk(m), draw.junk(p)),
        leeway=lambda result: 1e4 * result.backward_error.cpu().numpy().clip(max=1e-6),
    )
