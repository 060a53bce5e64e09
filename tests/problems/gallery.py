"""Objectives from practice, on polytopes. Each is written once for torch and NumPy, and once for CVXPY."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import torch
from torch.nn import functional

import torchcert as tc

_STEP = np.clongdouble(1e-200j)


def _logdet(matrix):
    """By elimination, since NumPy's own has neither extended precision nor a complex step."""
    total = 0
    while matrix.shape[-1]:
        total = total + np.log(matrix[..., 0, 0])
        matrix = matrix[..., 1:, 1:] - matrix[..., 1:, :1] * matrix[..., :1, 1:] / matrix[..., :1, :1]
    return total


def _huber(r):
    return np.where(abs(r.real) <= 1, r * r / 2, r * np.sign(r.real) - 0.5)


TORCH = SimpleNamespace(
    log=torch.log,
    exp=torch.exp,
    sqrt=torch.sqrt,
    logdet=torch.logdet,
    xlogx=lambda x: torch.xlogy(x, x),
    softplus=lambda x: x.relu() + (-x.abs()).exp().log1p(),  # autograd's slope at 0 is wrong
    huber=lambda r: functional.huber_loss(r, torch.zeros_like(r), reduction="none"),
    relu=torch.relu,
    times=torch.mul,
)
NUMPY = SimpleNamespace(
    log=np.log,
    exp=np.exp,
    sqrt=np.sqrt,
    logdet=_logdet,
    xlogx=lambda x: x * np.log(np.where(x == 0, 1, x)),
    softplus=lambda x: np.log(1 + np.exp(x)),
    huber=_huber,
    relu=lambda x: x * (x.real > 0),
    times=lambda x, c: x * np.maximum(c, -1e30),
)


@dataclass
class Exhibit:
    """`min f + sum weight |x - centre| + alpha w` over `lo <= x <= hi`, with `sum x = total` if given."""

    f: Callable
    """Of a namespace of operations, `x` and the params."""
    params: list
    """Batched. Gradients are taken in the last."""
    model: Callable
    """`f` in CVXPY, of a variable and one instance's params."""
    domain: tc.Domain
    lo: np.ndarray | float = 0.0
    hi: np.ndarray | float = 1.0
    total: float | None = None
    weight: float = 0.0
    centre: np.ndarray | float = 0.0
    alpha: float = 0.0

    @property
    def entropic(self):
        return self.domain.entropic and self.alpha > 0

    def layer(self, **options):
        return tc.ConvexLayer(lambda *given: self.f(TORCH, *given), self.domain, alpha=self.alpha, **options)

    def limits(self):
        """`lo`, `hi` and `centre`, with a row per instance."""
        shape = len(self.params[0]), self.domain.size
        return [np.broadcast_to(np.asarray(v, float), shape) for v in (self.lo, self.hi, self.centre)]

    def value_and_slope(self, x):
        """`f` in 80-bit floats, and its gradient by complex steps."""
        params = [param.astype(np.longdouble) for param in self.params]
        slopes = [self.f(NUMPY, x + unit * _STEP, *params).imag for unit in np.eye(x.shape[1])]
        return self.f(NUMPY, x, *params), np.stack(slopes, -1) / _STEP.imag

    def reference(self, instance, last=None):
        """CVXPY's solution and value for one instance, with `last` in place of its last param."""
        params = [param[instance] for param in self.params]
        x, (lo, hi, centre) = cp.Variable(self.domain.size), (v[instance] for v in self.limits())
        objective = self.model(x, *params[:-1], params[-1] if last is None else last)
        if self.weight:
            objective += self.weight * cp.norm1(x - centre)
        if self.entropic:
            objective += self.alpha * (self.total * math.log(x.size / self.total) - cp.sum(cp.entr(x)))
        elif self.alpha:
            objective += self.alpha * cp.sum_squares(x) / 2
        low, high = np.flatnonzero(lo > -1e4), np.flatnonzero(hi < 1e4)  # the others are never reached
        limits = ([x[low] >= lo[low]] if len(low) else []) + ([x[high] <= hi[high]] if len(high) else [])
        problem = cp.Problem(
            cp.Minimize(objective), limits + [cp.sum(x) == (self.total or 0)] * (self.total is not None)
        )
        problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-13, tol_gap_rel=1e-13, tol_feas=1e-13)
        return x.value, problem.value


def _apply(matrix, x):
    return (matrix * x[..., None, :]).sum(-1)


def _box(lo, hi, n, **options):
    domain = tc.L1Box(lo, hi, n=n, **options) if "weight" in options else tc.Box(lo, hi, n, **options)
    return {"domain": domain, "lo": lo, "hi": hi, **options}


def _simplex(n, geometry="entropic"):
    return {"domain": tc.Simplex(n, geometry=geometry), "total": 1.0}


def _regression(rng, size, rows, columns):
    """Correlated features, and the predictions of sparse coefficients."""
    features = rng.normal(size=(size, rows, columns)) + rng.normal(size=(size, rows, 1))
    truth = rng.normal(size=(size, columns)) * (rng.random((size, columns)) < 0.6) / 3
    return features, _apply(features, truth)


def _covariance(rng, size, n, specific):
    factors = 0.15 * rng.normal(size=(size, n, 3)) + [0.2, 0, 0]
    return factors @ factors.swapaxes(1, 2) + specific * np.eye(n)


def _labelled(rng, size, rows, columns):
    features, scores = _regression(rng, size, rows, columns)
    return features * np.sign(2 * scores + rng.logistic(size=scores.shape))[..., None]


def sparse_logistic_regression(rng, size):
    return Exhibit(
        lambda op, w, signed: op.softplus(-_apply(signed, w)).mean(-1),
        [_labelled(rng, size, 40, 8)],
        lambda w, signed: cp.sum(cp.logistic(-signed @ w)) / 40,
        **_box(-100, 100, 8, weight=0.03),
    )


def ridge_logistic_regression_on_raw_features(rng, size):
    return Exhibit(
        lambda op, w, signed: op.softplus(-_apply(signed, w)).mean(-1),
        [_labelled(rng, size, 40, 6) * np.logspace(-1, 3, 6)],
        lambda w, signed: cp.sum(cp.logistic(-signed @ w)) / 40,
        **_box(-math.inf, math.inf, 6),
        alpha=1e-3,
    )


def poisson_regression(rng, size):
    features, scores = _regression(rng, size, 50, 5)
    return Exhibit(
        lambda op, w, X, counts: (op.exp(_apply(X, w)) - counts * _apply(X, w)).mean(-1),
        [features, rng.poisson(np.exp(scores + 1)) + 0.0],
        lambda w, X, counts: (cp.sum(cp.exp(X @ w)) - counts @ X @ w) / 50,
        **_box(-50, 50, 5),
    )


def huber_regression(rng, size):
    features, scores = _regression(rng, size, 40, 5)
    return Exhibit(
        lambda op, w, X, y: op.huber(_apply(X, w) - y).sum(-1),
        [features, 20 * scores + rng.standard_cauchy(scores.shape)],
        lambda w, X, y: cp.sum(cp.huber(X @ w - y)) / 2,
        **_box(-1e3, 1e3, 5),
    )


def squared_hinge_classifier(rng, size):
    return Exhibit(
        lambda op, w, signed: (op.relu(1 - _apply(signed, w)) ** 2).mean(-1),
        [_labelled(rng, size, 30, 6)],
        lambda w, signed: cp.sum_squares(cp.pos(1 - signed @ w)) / 30,
        **_box(-math.inf, math.inf, 6),
        alpha=0.01,
    )


def support_vector_dual(rng, size):
    points, labels = rng.normal(size=(size, 16, 3)), np.tile([1.0, -1.0], 8)
    points = points + 0.5 * labels[:, None]
    kernel = np.exp(-((points[:, :, None] - points[:, None]) ** 2).sum(-1) / 4)
    return Exhibit(
        lambda op, a, K, y: (a * (_apply(K, a) / 2 - y)).sum(-1),
        [kernel, np.tile(labels, (size, 1))],
        lambda a, K, y: cp.quad_form(a, cp.psd_wrap(K)) / 2 - y @ a,
        **_box(np.minimum(2 * labels, 0), np.maximum(2 * labels, 0), 16, total=0.0),
    )


def d_optimal_design(rng, size):
    return Exhibit(
        lambda op, w, V: -op.logdet((V * w[..., None]).swapaxes(-1, -2) @ V),
        [rng.normal(size=(size, 12, 3))],
        lambda w, V: -cp.log_det(V.T @ cp.diag(w) @ V),
        **_simplex(12),
    )


def kelly_betting(rng, size):
    """Each bet pays nothing in most outcomes, so the growth rate is `-inf` on much of the boundary."""
    odds = rng.uniform(1, 5, (size, 15, 6)) * (rng.random((size, 15, 6)) < 0.35)
    odds[..., 0] = 1.0
    return Exhibit(
        lambda op, w, R, p: -(p * op.log(_apply(R, w))).sum(-1),
        [odds, rng.dirichlet(np.full(15, 3.0), size)],
        lambda w, R, p: -p @ cp.log(R @ w),
        **_simplex(6),
    )


def risk_parity(rng, size):
    return Exhibit(
        lambda op, x, C, shares: (x * _apply(C, x) / 2 - shares * op.log(x)).sum(-1),
        [_covariance(rng, size, 10, 0.02), rng.dirichlet(np.full(10, 3.0), size)],
        lambda x, C, shares: cp.quad_form(x, cp.psd_wrap(C)) / 2 - shares @ cp.log(x),
        **_box(0, 1e3, 10),
    )


def markowitz_with_turnover(rng, size):
    """Short positions, weight caps, a budget, and a covariance whose condition is about 1e5."""
    return Exhibit(
        lambda op, w, C, returns: (w * (5 * _apply(C, w) - returns)).sum(-1),
        [_covariance(rng, size, 20, 1e-5), 0.05 + 0.004 * rng.normal(size=(size, 20))],
        lambda w, C, returns: 5 * cp.quad_form(w, cp.psd_wrap(C)) - returns @ w,
        **_box(-0.1, 0.25, 20, weight=0.002, centre=rng.dirichlet(np.full(20, 5.0), size), total=1.0),
    )


def markowitz_with_cash(rng, size):
    covariance = _covariance(rng, size, 8, 0.01) * np.outer(*[np.arange(8) > 0] * 2)
    return Exhibit(
        lambda op, w, C, returns: (w * (_apply(C, w) - returns)).sum(-1),
        [covariance, 0.02 + rng.uniform(0, 0.03, (size, 8)) * (np.arange(8) > 0)],
        lambda w, C, returns: cp.quad_form(w, cp.psd_wrap(C)) - returns @ w,
        **_simplex(8),
    )


def bounded_control(rng, size):
    t = np.arange(1.0, 26)
    response = np.concatenate([np.tril(0.02 + 0.04 * (t[:, None] - t)), np.tril(np.full((25, 25), 0.2))])
    drift = np.concatenate([np.stack([t**0, 0.2 * t], 1), np.stack([0 * t, t**0], 1)])
    return Exhibit(
        lambda op, u, B, A, s: ((_apply(A, s) + _apply(B, u)) ** 2).sum(-1) + 0.01 * (u * u).sum(-1),
        [np.tile(response, (size, 1, 1)), np.tile(drift, (size, 1, 1)), rng.normal(size=(size, 2))],
        lambda u, B, A, s: cp.sum_squares(A @ s + B @ u) + 0.01 * cp.sum_squares(u),
        **_box(-1, 1, 25),
    )


def non_negative_least_squares(rng, size):
    features = _regression(rng, size, 30, 12)[0]
    scores = _apply(features, rng.uniform(-0.5, 1, (size, 12)))
    return Exhibit(
        lambda op, x, A, b: ((_apply(A, x) - b) ** 2).sum(-1),
        [features, scores + rng.normal(size=scores.shape)],
        lambda x, A, b: cp.sum_squares(A @ x - b),
        **_box(0, 1e6, 12),
    )


def masked_sparsemax(rng, size):
    def model(x, logits):
        return -np.maximum(logits, -1e2) @ x  # far below any logit that gets weight

    logits = rng.normal(size=(size, 12))
    logits[:, 3:][rng.random((size, 9)) < 0.4] = -math.inf
    return Exhibit(
        lambda op, x, z: -op.times(x, z).sum(-1), [logits], model, **_simplex(12, "euclidean"), alpha=2.0
    )


def _top_k(rng, size, geometry):
    return Exhibit(
        lambda op, x, z: -(x * z).sum(-1),
        [rng.normal(size=(size, 12))],
        lambda x, z: -z @ x,
        tc.CappedSimplex(12, 4, geometry=geometry),
        total=4.0,
        alpha=0.7,
    )


def sparse_top_k(rng, size):
    return _top_k(rng, size, "euclidean")


def soft_top_k(rng, size):
    return _top_k(rng, size, "entropic")


def maximum_entropy(rng, size):
    """A distribution on a grid whose first moments are held near their targets."""
    powers = np.tile(np.linspace(-1, 1, 15) ** np.arange(1, 4)[:, None], (size, 1, 1))
    return Exhibit(
        lambda op, p, F, m: op.xlogx(p).sum(-1) + 200 * ((_apply(F, p) - m) ** 2).sum(-1),
        [powers, _apply(powers, rng.dirichlet(np.full(15, 0.3), size))],
        lambda p, F, m: 200 * cp.sum_squares(F @ p - m) - cp.sum(cp.entr(p)),
        **_simplex(15),
    )


def mixture_weights(rng, size):
    """Maximum likelihood, with a weak entropic prior."""
    samples = rng.normal(size=(size, 40, 1)) + 2 * rng.integers(2, size=(size, 40, 1))
    return Exhibit(
        lambda op, w, L: -op.log(_apply(L, w)).mean(-1),
        [np.exp(-((samples - np.linspace(-3, 5, 9)) ** 2) / 2)],
        lambda w, L: -cp.sum(cp.log(L @ w)) / 40,
        **_simplex(9),
        alpha=1e-3,
    )


def fair_allocation(rng, size):
    return Exhibit(
        lambda op, x, worth: -(worth * op.sqrt(x)).sum(-1),
        [10 ** rng.uniform(-2, 0, (size, 10))],
        lambda x, worth: -worth @ cp.sqrt(x),
        **_box(0, 2, 10, total=5.0),
    )


def water_filling(rng, size):
    return Exhibit(
        lambda op, power, noise: -op.log(noise + power).sum(-1),
        [10 ** rng.uniform(-2, 0.5, (size, 10))],
        lambda power, noise: -cp.sum(cp.log(noise + power)),
        **_box(0, 3, 10, total=3.0),
    )


def poisson_deblurring(rng, size):
    blur = np.tile(np.exp(-((np.linspace(0, 9, 20)[:, None] - np.arange(10)) ** 2)), (size, 1, 1))
    source = 50 * rng.random((size, 10)) * (rng.random((size, 10)) < 0.5)
    return Exhibit(
        lambda op, x, B, counts: (_apply(B, x) - counts * op.log(_apply(B, x))).sum(-1),
        [blur, rng.poisson(_apply(blur, source)) + 0.5],
        lambda x, B, counts: cp.sum(B @ x) - counts @ cp.log(B @ x),
        **_box(0, 1e5, 10),
    )


GALLERY = {
    build.__name__.replace("_", " "): build
    for build in (
        sparse_logistic_regression,
        ridge_logistic_regression_on_raw_features,
        poisson_regression,
        huber_regression,
        squared_hinge_classifier,
        support_vector_dual,
        d_optimal_design,
        kelly_betting,
        risk_parity,
        markowitz_with_turnover,
        markowitz_with_cash,
        bounded_control,
        non_negative_least_squares,
        masked_sparsemax,
        sparse_top_k,
        soft_top_k,
        maximum_entropy,
        mixture_weights,
        fair_allocation,
        water_filling,
        poisson_deblurring,
    )
}
