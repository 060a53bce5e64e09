"""Make a caller's guess into a feasible point with duals, by projections that carry its gradient."""

import torch
from torch import Tensor

from .intake import read_matrix
from .operation import SolveProgram
from .oracle import exact_solver, project
from .records import Inputs, Solution


def completed(operation: SolveProgram, inputs: Inputs) -> Inputs:
    """Without duals, it takes those of a projected gradient step. They are exact at the solution."""
    assert inputs.init is not None
    if inputs.row_count() == 0:
        return inputs._replace(init_duals=inputs.init[:, :0])
    guess = inputs.init.nan_to_num(0.0).clamp(-1e50, 1e50)
    x = _projection(operation, inputs._replace(entropy=None), guess).x
    x = torch.where(x.isfinite(), x, guess)
    if inputs.init_duals is not None:
        return inputs._replace(init=x)
    Q = read_matrix(inputs.Q, inputs.Q_places, x, x.shape[1])
    slope = inputs.q + (Q.times(x) + Q.transposed_times(x)) / 2
    curvature = Q.magnitudes().row_sums().amax(1, keepdim=True)
    size = x.norm(dim=1, keepdim=True)
    stiffness = torch.maximum(curvature, slope.norm(dim=1, keepdim=True) / (size + (size == 0))) + 1e-100
    step = inputs._replace(entropy=None if inputs.entropy is None else inputs.entropy / stiffness[:, 0])
    return inputs._replace(
        init=x, init_duals=stiffness * _projection(operation, step, x - slope / stiffness).duals
    )


def _projection(operation: SolveProgram, inputs: Inputs, point: Tensor) -> Solution:
    solver = exact_solver(operation.settings._replace(on_fail="ignore"), operation.static.precision)
    return project(
        solver, inputs._replace(tol=inputs.tol * torch.nan, init=None, init_duals=None), point
    ).solution
