"""Reference solutions that autograd can differentiate. They share no code with the library.

A smooth problem is the fixed point of a map on one instance. Newton's method follows it down from a high
temperature, and one more step, taken under autograd, gives its derivative.
"""

import numpy as np
import torch
from scipy.optimize import linprog
from torch.func import jacrev, vmap


def soft_sum(weights, exponents, dim):
    """`log sum weights exp(exponents)`, with its one-sided slope at a zero weight."""
    top = exponents.detach().masked_fill(weights == 0, -torch.inf).amax(dim, keepdim=True).clamp(min=-1e200)
    return (weights * (exponents - top).clamp(max=200).exp()).sum(dim).log() + top.squeeze(dim)


def fixed_point(update, start, temperature, hottest, *params, damped=True, in_logits=False, live=True):
    """The fixed point of `update(z, temperature, *params)`, and for which instances it was found.

    It is `damped` where a constant is undetermined. `z` is in units of the temperature unless `in_logits`.
    Entries that are not `live` get no derivative, which could be so large that its rounding spoils the rest.
    """

    def linearise(z, heat, *given):
        def both(*arguments):
            return (update(*arguments) - arguments[0],) * 2

        return vmap(jacrev(both, has_aux=True))(z, heat, *given)

    fixed, z, identity = [param.detach() for param in params], start.clone(), torch.eye(start.shape[1])
    heat, active = torch.maximum(hottest, temperature), torch.arange(len(z))
    reach, previous = torch.full_like(heat, 2.0), torch.zeros_like(z)
    for _ in range(400):
        own, given = heat[active], [param[active] for param in fixed]
        jacobian, residual = linearise(z[active], own, *given)
        unit = torch.ones_like(own) if in_logits else own
        error = residual.abs().amax(-1) / unit
        done = (own == temperature[active]) & (error < 1e-10 + 4e-15 * (1 + z[active].abs().amax(-1)) / own)
        damping = (1e-13 + damped * error.clamp(max=1) / 16)[
            :, None, None
        ]  # a step is a few temperatures at most
        step = torch.linalg.solve(damping * identity - jacobian, residual).nan_to_num(0.0, 0.0, 0.0)
        length = _length(z[active], step, in_logits) / unit
        turned = (step * previous[active]).sum(-1) < 0
        reach[active], previous[active] = (reach[active] * torch.where(turned, 0.5, 1.3)).clamp(0.05, 4), step
        z[active] += step * (reach[active] / length).clamp(max=1.0).masked_fill(done, 0.0)[:, None]
        cooler = (length < 0.5) | (error < 1e-6)
        heat[active] = torch.where(cooler, torch.maximum(own / 2, temperature[active]), own)
        previous[active[cooler]], active = 0.0, active[~done]
        if len(active) == 0:
            break
    inverse = torch.linalg.pinv(
        -linearise(z, temperature, *fixed)[0].nan_to_num(0.0, 0.0, 0.0), rtol=1e-12 if damped else 1e-15
    )
    moved = vmap(update)(z, temperature, *params)
    found = torch.ones(len(z), dtype=torch.bool).index_fill(0, active, False)
    return z + (inverse @ ((moved - moved.detach()) * live)[..., None])[..., 0], found


def _length(z, step, in_logits):
    """A step in a logit far below the others changes nothing, however long it is."""
    if in_logits:
        step = (z + step).clamp(min=-12) - z.clamp(min=-12)
    return step.abs().amax(-1)


def spread(cost):
    finite = cost.detach().masked_fill(cost > 1e50, torch.nan).flatten(1)
    return finite.nan_to_num(-torch.inf).amax(-1) - finite.nan_to_num(torch.inf).amin(-1)


def transport(cost, a, b, reg, rho=(torch.inf, torch.inf)):
    """The entropic plan, its objective, and where they were found. Forbidden pairs cost 1e100."""

    def rows(g, heat, cost, b):
        return -heat * soft_sum(b, (g - cost) / heat, -1) / (1 + heat / rho[0])

    def update(g, heat, cost, a, b):
        f = rows(g, heat, cost, b)
        return -heat * soft_sum(a[:, None], (f[:, None] - cost) / heat, 0) / (1 + heat / rho[1])

    if rho == (torch.inf, torch.inf):
        b = b * (a.sum(-1) / b.sum(-1))[:, None]
    g, found = fixed_point(update, torch.zeros_like(b), reg, spread(cost), cost, a, b, live=b > 0)
    f = vmap(rows)(g, reg, cost, b)
    exponent = (f[:, :, None] + g[:, None] - cost) / reg[:, None, None]
    plan = a[:, :, None] * b[:, None] * exponent.clamp(max=200).exp()
    value = reg * (a.sum(-1) * b.sum(-1) - plan.sum((1, 2)))
    for weights, potential, own in ((a, f, rho[0]), (b, g, rho[1])):
        value = value + (
            weights * (potential if own == torch.inf else -own * (-potential / own).expm1())
        ).sum(-1)
    return plan, value, found


def partial_transport(cost, a, b, reg, mass):
    def rows(z, heat, cost, b):
        return torch.minimum(-heat * soft_sum(b, (z[:-1] - cost) / heat, -1), z[-1])

    def plan_at(z, heat, cost, a, b):
        return a[:, None] * b * ((rows(z, heat, cost, b)[:, None] + z[:-1] - cost) / heat).exp()

    def update(z, heat, cost, a, b):
        g = -heat * soft_sum(a[:, None], (rows(z, heat, cost, b)[:, None] - cost) / heat, 0)
        return torch.cat(
            [g.clamp(max=0.0), z[-1:] + heat * (mass / plan_at(z, heat, cost, a, b).sum()).log()]
        )

    z, found = fixed_point(
        update, torch.zeros(len(b), b.shape[1] + 1).double(), reg, spread(cost), cost, a, b
    )
    plan = vmap(plan_at)(z, reg, cost, a, b)
    entropy = (
        torch.xlogy(plan, plan / (a[:, :, None] * b[:, None])).sum((1, 2)) - mass + a.sum(-1) * b.sum(-1)
    )
    return plan, (plan * cost).sum((1, 2)) + reg * entropy, found


def barycentre(cost, histograms, reg):
    """With equal weights. `cost` is one matrix."""
    count, m = histograms.shape[1], cost.shape[1]

    def log_sums(z, heat, histograms):
        logs = ((z.view(count, 1, m) - cost) / heat).log_softmax(-1)
        return soft_sum(histograms[:, :, None], logs, 1)

    def update(z, heat, histograms):
        logs, g = log_sums(z, heat, histograms), z.view(count, m)
        return (g - g.mean(0) + heat * (logs.mean(0) - logs)).flatten()

    histograms = histograms / histograms.sum(-1, keepdim=True)
    z, found = fixed_point(update, torch.zeros(len(reg), count * m).double(), reg, 0 * reg + 1, histograms)
    f = -reg[:, None, None] * ((z.view(-1, count, 1, m) - cost) / reg[:, None, None, None]).logsumexp(-1)
    value = (histograms * f + reg[:, None, None] * torch.xlogy(histograms, histograms)).sum(-1).mean(-1)
    return vmap(log_sums)(z, reg, histograms).mean(1).exp(), value.detach(), found


def quantal_response(payoff, temperature):
    """The row strategy, the value, and where they were found."""

    n, m = payoff.shape[1:]

    def update(logits, heat, payoff):
        row, col = logits[:n].softmax(-1), logits[n:].softmax(-1)
        return torch.cat([(payoff @ col / heat).log_softmax(-1), (-row @ payoff / heat).log_softmax(-1)])

    start = torch.zeros(len(payoff), n + m).double()
    logits, found = fixed_point(
        update, start, temperature, spread(payoff), payoff, damped=False, in_logits=True
    )
    row = logits[:, :n].softmax(-1)
    soft = (-(row[:, None] @ payoff)[:, 0] / temperature[:, None]).logsumexp(-1)
    return row, -temperature * (soft + torch.xlogy(row, row).sum(-1)), found


def market(valuations, budgets, smoothing):
    """The prices at unit supplies, the value, and where they were found."""

    def update(logs, heat, values, budgets):
        shares = ((values.log() - logs) / heat).log_softmax(-1)
        return logs + heat / (1 + heat) * (soft_sum(budgets[:, None], shares, 0) - logs)

    start = torch.zeros_like(valuations[:, 0])
    logs, found = fixed_point(update, start, smoothing, 0 * smoothing + 4, valuations, budgets, damped=False)
    appeal = (valuations.log() - logs[:, None]) / smoothing[:, None, None]
    terms = budgets * (smoothing[:, None] * appeal.logsumexp(-1) - 1) + torch.xlogy(budgets, budgets)
    return logs.exp(), logs.exp().sum(-1) + terms.sum(-1), found


def exact_market(valuations, budgets):
    """Without smoothing: solved on the bids that a slightly smoothed market suggests, then checked."""
    smoothing = torch.full((len(budgets),), 1e-5).double()
    rough = market(valuations.detach(), budgets, smoothing)[0].log()
    prices, values, found = zip(*map(_on_bids, valuations.log(), budgets, rough))
    return torch.stack(prices), torch.stack(values), torch.tensor(found)


def _on_bids(logs, budgets, rough):
    tries = (_on_ties(logs, budgets, rough, width) for width in (1e-4, 3e-4, 4e-5, 1e-3))
    return next((found for found in tries if found[2]), (0 * logs[0] + 1, 0 * logs[0, 0], False))


def _on_ties(logs, budgets, rough, width):
    (n, m), appeal = logs.shape, logs.detach() - rough
    buyers, goods = (appeal >= appeal.amax(-1, keepdim=True) - width).nonzero().T
    ends = torch.cat([torch.eye(n)[buyers], torch.eye(m)[goods]], 1).double()
    potentials, bids = torch.cat([appeal.amax(-1), rough]), torch.zeros(len(ends)).double()
    for _ in range(4):
        potentials, bids = potentials.detach(), bids.detach()
        prices = potentials[n:].exp()
        residual = torch.cat(
            [bids @ ends - torch.cat([budgets, prices]), ends @ potentials - logs[buyers, goods]]
        )
        top = torch.cat([torch.cat([0 * budgets, -prices]).diag(), ends.T], 1)
        jacobian = torch.cat([top, torch.nn.functional.pad(ends, (0, len(ends)))])
        step = torch.linalg.pinv(jacobian, rtol=1e-15) @ residual
        potentials, bids = potentials - step[: n + m], bids - step[n + m :]
    optimal = (logs - potentials[:n, None] - potentials[n:] < 1e-11).all() & (bids > 0).all()
    value = budgets @ (potentials[:n] + budgets.log())
    return potentials[n:].exp(), value, bool(optimal & (residual.abs().max() < 1e-11))


def assignment(cost, a, b):
    """The exact plan, by HiGHS."""
    n, m = cost.shape[1:]
    sums = np.vstack([np.kron(np.eye(n), np.ones(m)), np.kron(np.ones(n), np.eye(m))])[:-1]
    arrays = (tensor.detach().numpy() for tensor in (cost, a, b * (a.sum(-1) / b.sum(-1))[:, None]))
    options = {"dual_feasibility_tolerance": 1e-10, "primal_feasibility_tolerance": 1e-10}
    solved = [
        linprog(c.ravel(), A_eq=sums, b_eq=np.r_[p, q[:-1]], options=options) for c, p, q in zip(*arrays)
    ]
    return torch.tensor(np.array([own.x for own in solved])).view(-1, n, m)


def nash(payoff):
    """The row strategy and the value on HiGHS's support, and where that is square and not degenerate."""
    rows, values, found = [], [], []
    for matrix in payoff:
        n, m = matrix.shape
        constraints, total = np.c_[-matrix.detach().numpy().T, np.ones(m)], [np.r_[np.ones(n), 0]]
        bounds = [(0, None)] * n + [(None, None)]
        solved = linprog(-np.eye(n + 1)[-1], constraints, np.zeros(m), total, [1], bounds)
        played, met = np.flatnonzero(solved.x[:-1] > 1e-9), np.flatnonzero(solved.ineqlin.marginals < -1e-9)
        system = torch.nn.functional.pad(matrix[played][:, met].T, (0, 1, 0, 1), value=1.0)
        system = system - torch.nn.functional.pad(system.new_ones(1, 1), (len(played), 0, len(met), 0))
        found.append(len(played) == len(met))
        solution = torch.linalg.inv(system)[:, -1] if found[-1] else 0 * system[0]
        rows.append(matrix.new_zeros(n).index_put((torch.tensor(played),), solution[:-1]))
        values.append(-solution[-1])
    return torch.stack(rows), torch.stack(values), torch.tensor(found)
