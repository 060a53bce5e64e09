"""Primal and dual objectives in extended precision, written from the definitions alone.

A dual value at any point is below the optimum, and the objective of any feasible point is above it. So
a referee's interval holds whoever suggested the points. Arrays are 80-bit floats, or mpmath numbers.
"""

import itertools

import mpmath
import numpy as np

mpmath.mp.dps = 50


def extended(array, exact=False):
    array = np.asarray(array.detach().cpu().double() if hasattr(array, "detach") else array, np.float64)
    return np.frompyfunc(mpmath.mpf, 1, 1)(array) if exact else array.astype(np.longdouble)


def _elementwise(name):
    def function(x):
        return np.frompyfunc(getattr(mpmath, name), 1, 1)(x) if x.dtype == object else getattr(np, name)(x)

    return function


exp, sqrt, expm1 = map(_elementwise, ("exp", "sqrt", "expm1"))


def log(x):
    """0 at 0, for use under a factor that vanishes there."""
    return _elementwise("log")(np.where(x > 0, x, 1 + 0 * x))


def soft_maximum(values, heat, weights):
    """`heat log sum weights exp(values / heat)` over the last axis; the maximum if `heat` is `None`."""
    live = np.broadcast_to(weights > 0, values.shape) & (values > -np.inf)
    top = np.where(live, values, values[live].min(initial=0)).max(-1, keepdims=True)
    if heat is not None:
        shifted = np.where(live, values, top) - top
        top = top + heat * log((live * weights * exp(shifted / heat)).sum(-1, keepdims=True))
    return np.where(live.any(-1), top[..., 0], -np.inf)


def divergence(p, q):
    return (p * (log(p) - log(q)) - p + q).sum(-1)


def entropy(p):
    return -(p * log(p)).sum(-1)


class Transport:
    """`reg`, the penalties and `mass` have shape `(batch, 1)`, or are `None`."""

    def __init__(self, cost, a, b, reg, rho=(None, None), mass=None):
        self.live = (a > 0)[:, :, None] & (b > 0)[:, None]
        self.cost, self.a, self.reg, self.rho = np.where(self.live, cost, 0), a, reg, rho
        totals = a.sum(-1, keepdims=True), b.sum(-1, keepdims=True)
        self.relaxed = rho[0] is not None or rho[1] is not None
        self.b = b if self.relaxed or mass is not None else b * totals[0] / totals[1]
        self.mass = mass if mass is None else np.minimum(mass, np.minimum(*totals))

    def dual(self, f, g):
        a, b, reg, (row_rho, column_rho) = self.a, self.b, self.reg, self.rho
        f, g = np.where(a > 0, f, 0), np.where(b > 0, g, 0)
        g = g if self.mass is None else np.minimum(g, 0)
        heat = None if reg is None else reg[:, None]
        best = -soft_maximum(g[:, None] - self.cost, heat, b[:, None])
        best = np.where(best < np.inf, best, 1e300)
        if self.mass is not None:
            level = np.where(a > 0, f, -np.inf).max(-1, keepdims=True)
            f = np.minimum(best, level)
            value = (a * (f - level)).sum(-1) + (level * self.mass)[:, 0]
        elif row_rho is not None:
            f = best if reg is None else best * row_rho / (row_rho + reg)
            value = -(row_rho * a * expm1(-np.where(a > 0, f, 0) / row_rho)).sum(-1)
        else:
            f, value = best, (a * best).sum(-1)
        value = value + (b * g if column_rho is None else -column_rho * b * expm1(-g / column_rho)).sum(-1)
        if reg is None:
            return value
        moved = (a * exp(np.where(a > 0, f - best, 0) / reg)).sum(-1)
        return value - reg[:, 0] * (moved - a.sum(-1) * b.sum(-1))

    def objective(self, plan):
        value = (plan * np.where(plan > 0, self.cost, 0)).sum((1, 2))
        if self.reg is not None:
            value = value + self.reg[:, 0] * divergence(plan, self.a[:, :, None] * self.b[:, None]).sum(-1)
        for rho, sums, weights in zip(self.rho, (plan.sum(2), plan.sum(1)), (self.a, self.b)):
            value = value if rho is None else value + rho[:, 0] * divergence(sums, weights)
        return value

    def violation(self, plan):
        """The L1 distance of the plan's sums from feasible ones."""
        misses = [
            sums - w
            for rho, sums, w in zip(self.rho, (plan.sum(2), plan.sum(1)), (self.a, self.b))
            if rho is None
        ]
        total = abs(np.minimum(plan, 0)).sum((1, 2)) + (plan * ~self.live).sum((1, 2))
        if self.mass is None:
            return total + sum(abs(miss).sum(-1) for miss in misses)
        return (
            total
            + abs(plan.sum((1, 2)) - self.mass[:, 0])
            + sum(np.maximum(miss, 0).sum(-1) for miss in misses)
        )

    def price(self):
        """More than a unit of mass can change the objective by, along any path of allowed pairs."""
        finite = abs(np.where(self.cost < np.inf, self.cost, 0)).max((1, 2))
        strengths = sum(200 * s[:, 0] for s in (self.reg, *self.rho) if s is not None)
        return sum(self.cost.shape[1:]) * 2 * finite + strengths

    def stranded(self):
        """The mass that no plan can move, by Hall's theorem; at most 0 if the problem is feasible."""
        allowed = self.live & (self.cost < np.inf)
        if self.relaxed:
            sides = zip(self.rho, (allowed.any(2), allowed.any(1)), (self.a, self.b))
            return sum(((w * ~served).sum(-1) for rho, served, w in sides if rho is None), 0 * self.a[:, 0])
        worst = 0 * self.a[:, 0]
        is_masked = (allowed != self.live).any()
        for chosen in itertools.product((False, True), repeat=self.a.shape[1]) if is_masked else ():
            reached = (allowed & np.array(chosen)[:, None]).any(1)
            worst = np.maximum(worst, (self.a * np.array(chosen)).sum(-1) - (self.b * reached).sum(-1))
        return worst if self.mass is None else worst - (self.a.sum(-1) - self.mass[:, 0])

    def interval(self, f, g, plan):
        return self.dual(f, g), self.objective(plan) + self.violation(plan) * self.price()


def distances(x, y, metric):
    if metric == "cosine":
        x, y = (p / sqrt((p * p).sum(-1, keepdims=True)) for p in (x, y))
    squares = ((x[:, :, None] - y[:, None]) ** 2).sum(-1)
    return {"sqeuclidean": squares, "cosine": squares / 2, "euclidean": sqrt(squares)}[metric]


def game_interval(payoff, masks, heats, row, col):
    payoff = np.where(masks[0][:, :, None] & masks[1][:, None], payoff, 0)
    row, col = (x * mask / (x * mask).sum(-1, keepdims=True) for x, mask in zip((row, col), masks))
    bonus = [0 if heat is None else heat[:, 0] * entropy(x) for heat, x in zip(heats, (row, col))]
    lower = bonus[0] - soft_maximum(-(row[:, :, None] * payoff).sum(1), heats[1], masks[1])
    return lower, soft_maximum((payoff * col[:, None]).sum(2), heats[0], masks[0]) - bonus[1]


def market_interval(values, budgets, supplies, smoothing, box, penalty, prices, allocation):
    wanted = (values > 0) & (budgets > 0)[:, :, None] & (supplies > 0)[:, None]
    priced = (supplies > 0) & (wanted.any(1) | (box is not None) | (penalty is not None))

    def inside(p):
        return np.where(priced, p if box is None else np.minimum(np.maximum(p, box[0]), box[1]), 1)

    mu, constant = log(inside(np.maximum(prices, 1e-300))), (budgets * (log(budgets) - 1)).sum(-1)
    heat = None if smoothing is None else smoothing[:, None]
    best = np.where(budgets > 0, soft_maximum(log(values) - mu[:, None], heat, wanted), 0)
    upper = (priced * supplies * exp(mu)).sum(-1) + (budgets * best).sum(-1) + constant
    spending = allocation * exp(mu)[:, None] * wanted + 1e-300 * wanted
    shares = spending / np.where(budgets > 0, spending.sum(-1), 1)[:, :, None]
    utility = (shares * log(values)).sum(-1) + (0 if smoothing is None else smoothing * entropy(shares))
    demand, lower = (shares * budgets[:, :, None]).sum(1), (budgets * utility).sum(-1) + constant
    if penalty is not None:  # about reference prices of 1
        slope = priced * (penalty * mu if box is not None else np.minimum(penalty * mu, demand))
        upper, lower = (
            upper + (priced * penalty * mu * mu).sum(-1) / 2,
            lower - (slope**2 / penalty).sum(-1) / 2,
        )
        demand = demand - slope
    clearing = inside(np.maximum(demand, 0) / np.where(priced, supplies, 1))
    return lower + (priced * (supplies * clearing - demand * log(clearing))).sum(-1), upper


def barycentre_interval(cost, histograms, weights, reg, g):
    histograms = histograms / histograms.sum(-1, keepdims=True)
    reduced = g[:, :, None] - cost[:, None]
    tops = soft_maximum(reduced, reg[:, None, None], np.ones(1))
    values = -(histograms * tops).sum(-1) - reg * entropy(histograms)
    lower = (weights * values).sum(-1) + (weights[:, :, None] * g).sum(1).min(-1)
    plans = exp((reduced - tops[..., None]) / reg[:, None, None])
    plans = plans * (histograms / plans.sum(-1))[..., None]
    target = (weights[:, :, None] * plans.sum(2)).sum(1, keepdims=True) / weights.sum(-1)[:, None, None]
    plans = plans * np.minimum(1, target / (plans.sum(2) + 1e-300))[:, :, None]
    rows, columns = np.maximum(histograms - plans.sum(3), 0), np.maximum(target - plans.sum(2), 0)
    plans = plans + rows[..., None] * (columns / (columns.sum(-1, keepdims=True) + 1e-300))[:, :, None]
    return lower, (weights * ((plans * cost[:, None]).sum((2, 3)) - reg * entropy(plans).sum(-1))).sum(-1)


def polytope_interval(exhibit, suggested):
    """For a gallery's exhibit: the objective at a point, and the Lagrangian dual of its tangent there."""
    (lo, hi, centre), alpha, weight = map(extended, exhibit.limits()), exhibit.alpha, exhibit.weight
    x, total = np.clip(extended(suggested), lo, hi), exhibit.total
    if total is not None:  # the coordinate with the most room takes up the rounding
        owed = total - x.sum(-1, keepdims=True)
        room = np.minimum(np.where(owed > 0, hi - x, x - lo), abs(x) + 1e-3 * (total == 0))
        x = x + owed * (np.arange(x.shape[1]) == room.argmax(-1)[:, None])
    value, slope = exhibit.value_and_slope(x)

    def simple(y):
        ratio = y * y.shape[-1] / (total or 1)
        return weight * abs(y - centre) + alpha * (y * log(ratio) if exhibit.entropic else y * y / 2)

    def dual(multiplier):
        """Its value and its slope."""
        tilted = slope + multiplier
        if exhibit.entropic:
            options = [exp(np.minimum(-tilted / alpha - 1, 50)) * total / x.shape[1]]
        else:
            options = [centre, *([-(tilted + w) / alpha for w in (weight, -weight)] if alpha else [lo, hi])]
        options = np.clip(np.stack(options), lo, hi)
        terms = tilted * options + simple(options)
        best = np.take_along_axis(options, terms.argmin(0)[None], 0)[0]
        return terms.min(0).sum(-1) - multiplier[:, 0] * (total or 0), best.sum(-1, keepdims=True) - (
            total or 0
        )

    low, high = (extended(np.full((len(x), 1), end * (total is not None))) for end in (-1e6, 1e6))
    for _ in range(100 * (total is not None)):
        rising = dual((low + high) / 2)[1] > 0
        low, high = np.where(rising, (low + high) / 2, low), np.where(rising, high, (low + high) / 2)
    return value - (slope * x).sum(-1) + dual(low)[0], value + simple(x).sum(-1)
