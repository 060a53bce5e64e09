"""References for correlated equilibria, from the definition."""

import itertools

import cvxpy as cp
import numpy as np
import torch


def deviations(payoffs, coarse):
    """`(deviations, profiles)` for one game, whose `payoffs` are tensors or arrays of any precision."""
    rows, stack = [], torch.stack if torch.is_tensor(payoffs[0]) else np.stack
    for player, own in enumerate(payoffs):
        count, before = own.shape[player], (slice(None),) * player
        told = np.indices(own.shape)[player].ravel()
        gains = [(own[(*before, slice(k, k + 1))] - own).reshape(-1) for k in range(count)]
        masks = [torch.tensor(told == k) if stack is torch.stack else told == k for k in range(count)]
        rows += gains if coarse else [gains[b] * masks[a] for a, b in itertools.permutations(range(count), 2)]
    return stack(rows)


def by_cvxpy(payoffs, coarse=False, epsilon=0.0, welfare=0.0):
    """The optimum, the distribution and the duals."""
    payoffs = [own.detach().cpu().double().numpy() for own in payoffs]
    joint = cp.Variable(payoffs[0].size)
    rows = deviations(payoffs, coarse) @ joint <= epsilon
    objective = cp.sum(cp.entr(joint)) + welfare * sum(payoffs).ravel() @ joint
    problem = cp.Problem(cp.Maximize(objective), [rows, cp.sum(joint) == 1])
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    return problem.solution.opt_val, joint.value, rows.dual_value


def differentiable(payoffs, coarse, epsilon, welfare):
    """The value and the distribution, by Newton steps on CVXPY's tight rows; and whether those are clear."""
    _, rough, duals = by_cvxpy(payoffs, coarse, float(epsilon.detach()), float(welfare.detach()))
    rough, rows = torch.tensor(rough), deviations(payoffs, coarse)
    slacks, is_played = (epsilon - rows @ rough).detach(), (rough > 1e-6) | (epsilon > 0)
    tight, bonus = rows[slacks < 1e-6][:, is_played], welfare * sum(payoffs).flatten()[is_played]
    duals = torch.tensor(duals)[slacks < 1e-6]
    for _ in range(8):
        duals = duals.detach()
        joint = (bonus - duals @ tight).softmax(0)
        hessian = (tight @ (joint.diag() - joint.outer(joint)) @ tight.T).detach()
        duals = duals + torch.linalg.pinv(hessian, rtol=1e-11, hermitian=True) @ (tight @ joint - epsilon)
    logs = (bonus - duals @ tight).log_softmax(0)
    joint = torch.zeros_like(rough).masked_scatter(is_played, logs.exp())
    is_clear = ((slacks < 1e-8) | (slacks > 1e-4)).all() & (
        (rough < 1e-8) | (rough > 1e-4) | (epsilon > 0)
    ).all()
    is_right = ((joint - rough).norm() < 1e-4) & ((rows @ joint - epsilon).max() < 1e-11)
    return logs.exp() @ (bonus - logs), joint.view(payoffs[0].shape), is_clear & is_right
