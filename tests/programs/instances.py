"""Programs for the tests, as the layer's keyword arguments."""

import cvxpy as cp
import numpy as np
import scipy.sparse
import torch

from ..helpers import array

F64 = torch.float64


def dense(batch, n, inequalities, equalities):
    root, G, A = (torch.randn(batch, k, n, dtype=F64) for k in (n, inequalities, equalities))
    inside = torch.rand(batch, n, 1, dtype=F64) - 0.5
    return {
        "Q": root.mT @ root / n + 1e-2 * torch.eye(n),
        "q": torch.randn(batch, n, dtype=F64),
        "G": G,
        "h": (G @ inside)[..., 0] + torch.rand(batch, inequalities, dtype=F64),
        "A": A,
        "b": (A @ inside)[..., 0],
        "lo": -0.6 - torch.rand(batch, n, dtype=F64),
        "hi": 0.6 + torch.rand(batch, n, dtype=F64),
    }


def paths(batch, side):
    """A unit of flow across a grid. One of the equations is redundant."""
    nodes = torch.eye(side * side, dtype=F64).view(side, side, -1)
    A = torch.cat([-nodes.diff(dim=axis).flatten(0, 1) for axis in (0, 1)]).T
    costs = torch.rand(batch, A.shape[1], dtype=F64)
    return {"Q": None, "q": costs, "A": A, "b": nodes[0, 0] - nodes[-1, -1], "lo": 0.0, "hi": 1.0}


def smoothing(n):
    """A noisy ramp, fitted by a smooth sequence that never falls."""
    steps = scipy.sparse.diags_array([1.0, -1.0], offsets=[0, 1], shape=(n - 1, n))
    target = np.linspace(0, 1, n) + 0.1 * np.random.default_rng(0).normal(size=n)
    return {
        "Q": scipy.sparse.eye_array(n) + steps.T @ steps,
        "q": torch.tensor(-target),
        "G": steps,
        "h": 0.0,
    }


def instance(program, k):
    ranks = {"Q": 2, "G": 2, "A": 2}
    return {
        name: own[k] if torch.is_tensor(own) and own.dim() > ranks.get(name, 1) else own
        for name, own in program.items()
    }


def reference(program, entropy=0.0):
    """Clarabel's optimum, solution and duals for one instance."""
    own = {name: array(value) if torch.is_tensor(value) else value for name, value in program.items()}
    x = cp.Variable(len(own["q"]))
    objective = own["q"] @ x
    if own["Q"] is not None:
        objective += cp.quad_form(x, cp.psd_wrap((own["Q"] + own["Q"].T) / 2)) / 2
    rows = {"G": "G" in own and own["G"] @ x <= own["h"], "A": "A" in own and own["A"] @ x == own["b"]}
    distances = [sign * (x - own[name]) for name, sign in (("lo", 1), ("hi", -1)) if name in own]
    if entropy:
        objective -= entropy * sum(cp.sum(cp.entr(distance)) for distance in distances)
    rows = {name: row for name, row in rows.items() if name in own}
    problem = cp.Problem(cp.Minimize(objective), [*rows.values(), *(own >= 0 for own in distances)])
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    return problem.value, x.value, {name: row.dual_value for name, row in rows.items()}
