"""Reference solutions that autograd can differentiate. They share no code with the library.

A smooth problem is the fixed point of a map on one instance. Newton's method follows it down from a high
temperature, and one more step, taken under autograd, gives its derivative.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import linprog
from torch.func import jacrev, vmap


def soft_sum(weights, exponents, dim):
    """`log sum weights exp(exponents)`, with its one-sided slope at a zero weight."""
    top = exponents.detach().masked_fill(weights == 0, -torch.inf).amax(dim, keepdim=True).clamp(min=-1e200)
    return (weights * (exponents - top).clamp(max=200).exp()).sum(dim).log() + top.squeeze(dim)


def fixed_point(update, start, temperature, hottest, *params, damped=True, in_logits=False, live=True):
    """The fixed point of `update(z, temperature, *params)`, where it was found, and the Jacobian there.

    It is `damped` where a constant is undetermined. `z` is in units of the temperature unless `in_logits`.
    Entries that are not `live` get no derivative, which could be so large that its rounding spoils the rest.
    """

    def linearise(z, heat, *given):
        def both(*arguments):
            return (update(*arguments) - arguments[0],) * 2

        return vmap(jacrev(both, has_aux=True))(z, heat, *given)

    fixed, z, identity = (
        [param.detach() for param in params],
        start.detach().clone(),
        torch.eye(start.shape[1]),
    )
    heat, active = torch.maximum(hottest, temperature).detach(), torch.arange(len(z))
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
        if damped:  # a plain step is safe, however long
            z[active], step = z[active] + residual * ~done[:, None], step - residual
        length = _length(z[active], step, in_logits) / unit
        turned = (step * previous[active]).sum(-1) < 0
        reach[active], previous[active] = (reach[active] * torch.where(turned, 0.5, 1.3)).clamp(0.05, 4), step
        z[active] += step * (reach[active] / length).clamp(max=1.0).masked_fill(done, 0.0)[:, None]
        cooler = (length < 0.5) | (error < 1e-6)
        heat[active] = torch.where(cooler, torch.maximum(own / 2, temperature.detach()[active]), own)
        previous[active[cooler]], active = 0.0, active[~done]
        if len(active) == 0:
            break
    jacobian = -linearise(z, temperature.detach(), *fixed)[0].nan_to_num(0.0, 0.0, 0.0)
    inverse, moved = (
        torch.linalg.pinv(jacobian, rtol=1e-12 if damped else 1e-15),
        vmap(update)(z, temperature, *params),
    )
    found = torch.ones(len(z), dtype=torch.bool).index_fill(0, active, False)
    return z + (inverse @ ((moved - moved.detach()) * live)[..., None])[..., 0], found, jacobian


def _is_firm(jacobian, undetermined):
    """Whether the fixed point is good to many digits, but for so many constants."""
    return torch.linalg.svdvals(jacobian)[:, -1 - undetermined] > 1e-6


def _length(z, step, in_logits):
    """A step in a logit far below the others changes nothing, however long it is."""
    if in_logits:
        step = (z + step).clamp(min=-12) - z.clamp(min=-12)
    return step.abs().amax(-1)


def spread(cost):
    finite = cost.detach().masked_fill(cost > 1e50, torch.nan).flatten(1)
    return finite.nan_to_num(-torch.inf).amax(-1) - finite.nan_to_num(torch.inf).amin(-1)


class Transported(NamedTuple):
    plan: torch.Tensor
    value: torch.Tensor
    found: torch.Tensor
    f: torch.Tensor
    g: torch.Tensor
    exponents: torch.Tensor
    firm: torch.Tensor
    """Where the potentials are good too."""
    cost: torch.Tensor


def transport(cost, a, b, reg, rho=(torch.inf, torch.inf)):
    """The entropic plan, its objective, and where they were found."""
    return entropic(cost, a, b, reg, rho)[:3]


def entropic(cost, a, b, reg, rho):
    """Forbidden pairs cost 1e100.

    With given sums it solves again on the reduced costs, to keep the digits.
    """
    if any(torch.is_tensor(own) or own < torch.inf for own in rho):
        return _entropic(cost, a, b, reg, rho, spread(cost))
    with torch.no_grad():
        rough = _entropic(cost, a, b, reg, rho, spread(cost))
    b, reduced = b * (a.sum(-1) / b.sum(-1))[:, None], cost - rough.f[:, :, None] - rough.g[:, None]
    solved, constant = _entropic(reduced, a, b, reg, rho, reg), (a * rough.f).sum(-1) + (b * rough.g).sum(-1)
    f, g = _centred(solved.f + rough.f, solved.g + rough.g, a, b)
    return solved._replace(value=solved.value + constant, cost=solved.cost + constant, f=f, g=g)


def _paid(plan, cost):
    return (plan * cost * (cost < 1e50)).sum((1, 2))


def _entropic(cost, a, b, reg, rho, hottest):
    is_hard = [not torch.is_tensor(own) and own == torch.inf for own in rho]
    softness = torch.stack([1 / own + torch.zeros_like(reg) for own in rho], -1)

    def rows(g, heat, cost, b, softness):
        return -heat * soft_sum(b, (g - cost) / heat, -1) / (1 + heat * softness[0])

    def update(g, heat, cost, a, b, softness):
        f = rows(g, heat, cost, b, softness)
        return -heat * soft_sum(a[:, None], (f[:, None] - cost) / heat, 0) / (1 + heat * softness[1])

    if all(is_hard):
        b = b * (a.sum(-1) / b.sum(-1))[:, None]
    g, found, jacobian = fixed_point(
        update, torch.zeros_like(b), reg, hottest, cost, a, b, softness, live=b > 0
    )
    g = torch.where(b > 0, g, vmap(update)(g, reg, cost, a, b, softness))
    f = vmap(rows)(g, reg, cost, b, softness)
    f, g = _centred(f, g, a, b) if all(is_hard) else (f, g)
    exponents = (f[:, :, None] + g[:, None] - cost) / reg[:, None, None]
    plan = a[:, :, None] * b[:, None] * exponents.clamp(max=200).exp()
    value = reg * (a.sum(-1) * b.sum(-1) - plan.sum((1, 2)))
    for weights, potential, soft, hard in zip((a, b), (f, g), softness.T[..., None], is_hard):
        value = value + (weights * (potential if hard else -(-potential * soft).expm1() / soft)).sum(-1)
    return Transported(
        plan, value, found, f, g, exponents, _is_firm(jacobian, all(is_hard)), _paid(plan, cost)
    )


def _centred(f, g, a, b):
    shift = (((a * f).sum(-1) - (b * g).sum(-1)) / (a.sum(-1) + b.sum(-1)))[:, None]
    return f - shift, g + shift


def partial_transport(cost, a, b, reg, mass):
    def rows(z, heat, cost, b):
        return torch.minimum(-heat * soft_sum(b, (z[:-1] - cost) / heat, -1), z[-1])

    def update(z, heat, cost, a, b, mass):
        logs = soft_sum(a[:, None], (rows(z, heat, cost, b)[:, None] - cost) / heat, 0)
        shortfall = mass.log() - soft_sum(b, logs + z[:-1] / heat, 0)
        return torch.cat([(-heat * logs).clamp(max=0.0), z[-1:] + heat * shortfall])

    start, hottest = (
        torch.zeros(len(b), b.shape[1] + 1).double(),
        cost.detach().flatten(1).median(-1).values * 4,
    )
    z, found, jacobian = fixed_point(update, start, reg, hottest, cost, a, b, mass)
    f, g = vmap(rows)(z, reg, cost, b), z[:, :-1]
    exponents = (f[:, :, None] + g[:, None] - cost) / reg[:, None, None]
    plan = a[:, :, None] * b[:, None] * exponents.clamp(max=200).exp()
    value = (a * (f - z[:, -1:])).sum(-1) + (b * g).sum(-1) + mass * z[:, -1]
    value = value + reg * (a.sum(-1) * b.sum(-1) - plan.sum((1, 2)))
    return Transported(plan, value, found, f, g, exponents, _is_firm(jacobian, 0), _paid(plan, cost))


def barycentre(cost, histograms, reg):
    """With equal weights. `cost` is one matrix."""
    weights = torch.full(histograms.shape[:2], 1 / histograms.shape[1], dtype=torch.float64)
    return weighted_barycentre(cost.expand(len(reg), -1, -1), histograms, weights, reg)[:3]


def weighted_barycentre(cost, histograms, weights, reg):
    """The barycentre, the value, where they were found, and where the potentials are firm."""
    count, m, shares = histograms.shape[1], cost.shape[-1], weights / weights.sum(-1, keepdim=True)

    def log_sums(z, heat, cost, histograms):
        return soft_sum(histograms[:, :, None], ((z.view(count, 1, m) - cost) / heat).log_softmax(-1), 1)

    def update(z, heat, cost, histograms, shares):
        logs, g = log_sums(z, heat, cost, histograms), z.view(count, m)
        return (g - shares @ g + heat * (shares @ logs - logs)).flatten()

    histograms, start = (
        histograms / histograms.sum(-1, keepdim=True),
        torch.zeros(len(reg), count * m).double(),
    )
    z, found, jacobian = fixed_point(update, start, reg, spread(cost), cost, histograms, shares)
    f = -reg[:, None, None] * (
        (z.view(-1, count, 1, m) - cost[:, None]) / reg[:, None, None, None]
    ).logsumexp(-1)
    value = (weights * (histograms * (f + reg[:, None, None] * (histograms + 1e-300).log())).sum(-1)).sum(-1)
    logs = (shares[..., None] * vmap(log_sums)(z, reg, cost, histograms)).sum(1)
    return logs.exp(), value, found, _is_firm(jacobian, count - 1)


def vertex(cost, a, b):
    """Exact transport, on the pairs that HiGHS uses. It is firm where those link all the points."""
    (n, m), b = cost.shape[1:], b * (a.sum(-1) / b.sum(-1))[:, None]
    sums = torch.tensor(np.vstack([np.kron(np.eye(n), np.ones(m)), np.kron(np.ones(n), np.eye(m))]))
    is_used = assignment(cost, a, b).flatten(1) > 1e-9
    inverse = torch.linalg.pinv(sums * is_used[:, None], rtol=1e-9)
    plan = (inverse @ torch.cat([a, b], 1)[..., None]).view(-1, n, m) * is_used.view(-1, n, m)
    f, g = ((cost.flatten(1) * is_used)[:, None] @ inverse)[:, 0].split([n, m], 1)
    value, firm = (plan * cost).sum((1, 2)), is_used.sum(-1) == n + m - 1
    return Transported(plan, value, torch.ones_like(firm), *_centred(f, g, a, b), None, firm, value)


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
