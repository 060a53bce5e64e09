"""Reference equilibria and least squares that autograd can differentiate, as in `exact.py`."""

from typing import NamedTuple

import numpy as np
import torch
from scipy import optimize

from .exact import fixed_point, spread


class Equilibrium(NamedTuple):
    row: torch.Tensor
    col: torch.Tensor
    value: torch.Tensor
    found: torch.Tensor
    logs: tuple = ()


def game(payoff, heats, is_normal_form=False):
    """A temperature is a tensor, or the number 0. In a normal form, many mixtures are the same play."""
    is_warm = [torch.is_tensor(heat) for heat in heats]
    if all(is_warm):
        return _quantal(payoff, *heats)
    with torch.no_grad():
        cold = 1e-5 * (heats[is_warm.index(True)] if any(is_warm) else payoff.new_ones(len(payoff)))
    if any(is_warm):
        guess = _quantal(
            payoff.detach(), *(own.detach() if warm else cold for own, warm in zip(heats, is_warm))
        )
        return _on_support(payoff, heats, guess.row.detach(), guess.col.detach(), is_normal_form)
    return _on_support(
        payoff, heats, *(torch.tensor(np.array(own)) for own in zip(*map(_nash, payoff.detach().numpy())))
    )


def _quantal(payoff, row_heat, col_heat):
    n, least = payoff.shape[1], torch.minimum(row_heat, col_heat).detach()

    def update(logits, heat, payoff, row_share, col_share):
        row, col = logits[:n].softmax(-1), logits[n:].softmax(-1)
        gains = (
            payoff @ col / torch.maximum(heat * (1 - 1e-9), row_share),
            -row @ payoff / torch.maximum(heat * (1 - 1e-9), col_share),
        )
        return torch.cat([own.log_softmax(-1) for own in gains])

    start = payoff.new_zeros(len(payoff), sum(payoff.shape[1:]))
    logits, found, _ = fixed_point(
        update, start, least, spread(payoff), payoff, row_heat, col_heat, damped=False, in_logits=True
    )
    logs = logits[:, :n].log_softmax(-1), logits[:, n:].log_softmax(-1)
    row, col = logs[0].exp(), logs[1].exp()
    value = (
        (row[:, None] @ payoff @ col[..., None])[:, 0, 0]
        - row_heat * (row * logs[0]).sum(-1)
        + col_heat * (col * logs[1]).sum(-1)
    )
    return Equilibrium(row, col, value, found, logs)


def _nash(matrix):
    n, m = matrix.shape
    bounds = [(0, None)] * n + [(None, None)]
    solved = optimize.linprog(
        -np.eye(n + 1)[-1], np.c_[-matrix.T, np.ones(m)], np.zeros(m), [np.r_[np.ones(n), 0]], [1], bounds
    )
    return solved.x[:-1], -solved.ineqlin.marginals


def _on_support(payoff, heats, row, col, is_normal_form=False):
    """Newton's method on the actions that a guess plays, and then a check. A warm player replies exactly."""
    (n, m), is_warm = payoff.shape[1:], [torch.is_tensor(heat) for heat in heats]
    heats = [heat if warm else payoff.new_ones(len(payoff)) for heat, warm in zip(heats, is_warm)]
    played = torch.cat([(own > 1e-8) & (not warm) for own, warm in zip((row, col), is_warm)], 1)

    def strategies(z, payoff, row_heat, col_heat):
        row = (payoff @ z[n : n + m] / row_heat).softmax(-1) if is_warm[0] else z[:n]
        return row, (-z[:n] @ payoff / col_heat).softmax(-1) if is_warm[1] else z[n : n + m]

    def regrets(z, payoff, *heats):
        row, col = strategies(z, payoff, *heats)
        return torch.cat([z[-2] - payoff @ col, row @ payoff - z[-1]])

    def residual(z, played, payoff, *heats):
        totals = [z[k - 2] if is_warm[k] else own.sum() - 1 for k, own in enumerate((z[:n], z[n : n + m]))]
        return torch.cat([torch.where(played, regrets(z, payoff, *heats), z[: n + m]), torch.stack(totals)])

    z, given = torch.nn.functional.pad(torch.cat([row, col], 1) * played, (0, 2)), (payoff, *heats)
    for _ in range(6):
        z = z.detach()
        with torch.no_grad():
            jacobian = torch.vmap(torch.func.jacrev(residual))(z, played, *given).nan_to_num(0.0, 0.0, 0.0)
        misfit = torch.vmap(residual)(z, played, *given).nan_to_num(1.0, 1.0, 1.0)
        z = z - (torch.linalg.pinv(jacobian, rtol=1e-14) @ misfit[..., None])[..., 0]
    is_cold = torch.tensor([not is_warm[0]] * n + [not is_warm[1]] * m)
    room = torch.where(played, z[:, :-2], torch.vmap(regrets)(z, *given)).masked_fill(~is_cold, 1.0)
    singular = torch.linalg.svdvals(jacobian)
    is_regular = ((singular > 1e-7) | ((singular < 1e-14 * singular[:, :1]) & is_normal_form)).all(-1)
    found = (misfit.abs().amax(-1) < 1e-11) & (room > 1e-8).all(-1) & is_regular
    row, col = torch.vmap(strategies)(z[:, :-2] * played, *given)
    value = (row[:, None] @ payoff @ col[..., None])[:, 0, 0]
    for sign, own, heat, warm in zip((-1, 1), (row, col), heats, is_warm):
        value = value + sign * heat * (own * (own + 1e-300).log()).sum(-1) if warm else value
    gains = (payoff @ col[..., None])[..., 0], -(row[:, None] @ payoff)[:, 0]
    logs = (
        (gain / heat[:, None]).log_softmax(-1) if warm else own.clamp(min=1e-300).log()
        for own, gain, heat, warm in zip((row, col), gains, heats, is_warm)
    )
    return Equilibrium(row, col, value, found, tuple(logs))


def _places(game, sequences):
    return [torch.tensor([own.index(leaf[k]) for leaf in game.leaves]) for k, own in enumerate(sequences)]


def sequence_form(game, payoffs, sequences):
    """Both players' equations, and the payoff matrices, with the sequences in the order given."""
    equations, (rows, cols) = [], _places(game, sequences)
    for k, own in enumerate(sequences):
        matrix, index = game.constraints(k)
        equations.append(torch.tensor(matrix.toarray()[:, [index[name] for name in own]]))
    chance = torch.tensor([float(leaf[2]) for leaf in game.leaves], dtype=torch.float64)
    n, m = map(len, sequences)
    return equations, payoffs.new_zeros(len(payoffs), n * m).index_add(
        1, rows * m + cols, chance * payoffs
    ).view(-1, n, m)


def best_values(losses, equations):
    """What each information set costs a player who minimises. A set comes after those above it."""
    values = losses.new_zeros(len(equations))
    for k in reversed(range(len(equations))):
        values[k] = (losses + values @ (equations == -1).double())[equations[k] == 1].min()
    return values


def tree_vertex(game, payoffs, sequences):
    """HiGHS's plans, as functions of the payoffs on their active sets, and the sequences of reached sets."""
    (equations, matrices), places = sequence_form(game, payoffs, sequences), _places(game, sequences)
    row = torch.stack([_guarantee(own, *equations) for own in matrices])
    col = torch.stack([_guarantee(-own.T, *equations[::-1]) for own in matrices])
    is_reached, counts = (row[:, places[0]] * col[:, places[1]] > 1e-9).double(), []
    for k, own in enumerate(equations):
        sets, parents = (own == 1).double(), (own == -1).double()
        below = payoffs.new_zeros(len(payoffs), own.shape[1]).index_add(1, places[k], is_reached)
        for _ in range(len(own)):
            below = (below + below @ sets.T @ parents).sign()
        counts.append(below @ sets.T @ sets > 0)
    value = (row[:, None] @ matrices @ col[..., None])[:, 0, 0]
    is_clear = (((row < 1e-11) | (row > 1e-6)).all(-1)) & (((col < 1e-11) | (col > 1e-6)).all(-1))
    return Equilibrium(row, col, value, is_clear), counts


def _guarantee(matrix, own, other):
    (n, m), q = matrix.shape, len(other)
    limits, equations = torch.cat([-matrix.T, other.T], 1), torch.nn.functional.pad(own, (0, q))
    options = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    bounds = [(0, None)] * n + [(None, None)] * q
    solved = optimize.linprog(
        -np.eye(n + q)[n],
        limits.detach(),
        np.zeros(m),
        equations,
        np.eye(len(own))[0],
        bounds,
        "highs-ds",
        options=options,
    )
    z, is_free = torch.tensor(solved.x), torch.tensor(np.r_[solved.x[:n] > 1e-10, np.ones(q, bool)])
    active = torch.cat([limits[solved.slack < 1e-10], equations]) * is_free
    return (z - torch.linalg.pinv(active.detach()) @ ((active - active.detach()) @ z))[:n]


def market(values):
    """The prices, the allocation, the value, and where they were found."""
    valuations, budgets, supplies = (values[name] for name in ("valuations", "budgets", "supplies"))
    if "smoothing" not in values:
        rough = market(
            {name: own.detach() for name, own in values.items()}
            | {"smoothing": budgets.new_full(budgets.shape[:1], 1e-5)}
        )[0]
        parts = zip(
            *map(_on_bids, (valuations * supplies[:, None]).log(), budgets, (rough * supplies).log().detach())
        )
        revenue, bids, value, found = map(torch.stack, parts)
        return revenue / supplies, bids * (supplies / revenue)[:, None], value, found
    smoothing, weight = values["smoothing"], values.get("penalty", 0 * budgets[:, 0].detach())[:, None]
    anchor = values.get("reference_prices", torch.ones_like(supplies)).log()
    low, high = (
        values.get(f"price_bounds[{k}]", torch.full_like(supplies, own)).log()
        for k, own in enumerate((1e-200, 1e200))
    )

    def update(logs, heat, smoothing, valuations, budgets, supplies, weight, anchor, low, high):
        heat = torch.maximum(heat * (1 - 1e-9), smoothing)
        demand, pull = budgets @ ((valuations.log() - logs) / heat).softmax(-1), weight * (logs - anchor)
        balance = (demand + weight + (-pull).relu() + 1e-300).log() - (
            supplies * logs.exp() + weight + pull.relu()
        ).log()
        return torch.minimum(torch.maximum(logs + heat / (1 + heat) * balance, low), high)

    given = smoothing, valuations, budgets, supplies, weight, anchor, low, high
    logs, found, _ = fixed_point(
        update,
        torch.zeros_like(supplies),
        smoothing.detach(),
        0 * smoothing.detach() + 4,
        *given,
        damped=False,
    )
    appeal, prices = (valuations.log() - logs[:, None]) / smoothing[:, None, None], logs.exp()
    terms = budgets * (smoothing[:, None] * appeal.logsumexp(-1) - 1 + budgets.log())
    value = (supplies * prices + weight * (logs - anchor).square() / 2).sum(-1) + terms.sum(-1)
    bids = budgets[..., None] * appeal.softmax(-1)
    paid = bids.sum(1) / supplies
    return prices, bids / torch.where(paid > prices * (1 - 1e-9), paid, prices)[:, None], value, found


def _on_bids(logs, budgets, rough):
    """Solved on the bids that a slightly smoothed market suggests, and then checked."""
    for width in (1e-4, 3e-4, 4e-5, 1e-3):
        if (found := _on_ties(logs, budgets, rough, width))[-1]:
            break
    return found


def _on_ties(logs, budgets, rough, width):
    (n, m), appeal = logs.shape, logs.detach() - rough
    buyers, goods = (appeal >= appeal.amax(-1, keepdim=True) - width).nonzero().T
    ends = torch.cat([torch.eye(n)[buyers], torch.eye(m)[goods]], 1).double()
    potentials, bids = torch.cat([appeal.amax(-1), rough]), torch.zeros(len(ends)).double()
    for _ in range(4):
        potentials, bids = potentials.detach().clamp(-200, 200), bids.detach()
        prices = potentials[n:].exp()
        residual = torch.cat(
            [bids @ ends - torch.cat([budgets, prices]), ends @ potentials - logs[buyers, goods]]
        )
        top = torch.cat([torch.cat([0 * budgets.detach(), -prices]).diag(), ends.T], 1)
        jacobian = torch.cat([top, torch.nn.functional.pad(ends, (0, len(ends)))])
        step = torch.linalg.pinv(jacobian, rtol=1e-15) @ residual
        potentials, bids = potentials - step[: n + m], bids - step[n + m :]
    optimal = (logs - potentials[:n, None] - potentials[n:] < 1e-11).all() & (bids > 0).all()
    value, spent = (
        budgets @ (potentials[:n] + budgets.log()),
        torch.zeros_like(logs).index_put((buyers, goods), bids),
    )
    return potentials[n:].exp(), spent, value, optimal & (residual.abs().max() < 1e-11)


def box_squares(matrix, target, alpha):
    """`min |matrix x - target|^2 / 2 + alpha |x|^2 / 2` in the unit box, on SciPy's free entries."""
    identity = torch.eye(matrix.shape[-1], dtype=torch.float64)
    tall = torch.cat([matrix, alpha.sqrt()[:, None, None] * identity], 1).detach()
    sides = torch.nn.functional.pad(target, (0, len(identity))).detach()
    x = torch.tensor(
        np.array(
            [optimize.lsq_linear(*own, (0, 1), "bvls", 1e-14).x for own in zip(tall.numpy(), sides.numpy())]
        )
    )
    is_free, hessian = (x > 1e-12) & (x < 1 - 1e-12), matrix.mT @ matrix + alpha[:, None, None] * identity
    pull = (target[:, None] @ matrix)[:, 0]
    x = torch.linalg.solve(
        torch.where(is_free[..., None], hessian, identity), torch.where(is_free, pull, x.round())
    )
    slope = (hessian @ x[..., None])[..., 0] - pull
    found = (torch.where(is_free, x * (1 - x), slope * (1 - 2 * x)) > 1e-7).all(-1)
    return x, _squares(matrix, target, x) + alpha * x.square().sum(-1) / 2, found


def simplex_squares(matrix, target, alpha):
    """The same on the simplex, with `alpha (log n + sum x log x)`."""

    def update(logits, heat, alpha, matrix, target):
        return (
            (target - matrix @ logits.softmax(-1)) @ matrix / torch.maximum(heat * (1 - 1e-9), alpha)
        ).log_softmax(-1)

    start, hottest = torch.zeros_like(matrix[:, 0]).detach(), matrix.detach().square().sum((1, 2))
    logits, found, _ = fixed_point(
        update, start, alpha.detach(), hottest, alpha, matrix, target, damped=False, in_logits=True
    )
    x = logits.softmax(-1)
    return (
        x,
        _squares(matrix, target, x) + alpha * (np.log(x.shape[-1]) + (x * logits.log_softmax(-1)).sum(-1)),
        found,
    )


def _squares(matrix, target, x):
    return ((matrix @ x[..., None])[..., 0] - target).square().sum(-1) / 2
